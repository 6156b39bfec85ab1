/** These concern one key, and the core adds them where they apply. */
const KEY_PARAMETERS = ["certificate", "algorithm", "version"];

/** The `?…` that opens the same provider again, or nothing. Colons and slashes stay readable. */
export function providerQuery(parameters: Readonly<Record<string, string | undefined>>): string {
  const pairs = Object.entries(parameters)
    .filter(([name, value]) => value !== undefined && !KEY_PARAMETERS.includes(name))
    .map(
      ([name, value = ""]) => `${name}=${encodeURIComponent(value).replace(/%3A|%2F/g, decodeURIComponent)}`,
    );
  return pairs.length > 0 ? `?${pairs.join("&")}` : "";
}
