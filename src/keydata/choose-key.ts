import { KeyhingeError } from "../core/errors.js";
import { quote } from "../core/text.js";
import type { FoundKey } from "./contents.js";

const MAX_LISTED = 20;

/**
 * The key that `alias` names, by a name in any case or by its position from 1. Without an alias, the only
 * private key, or else the only public one. Undefined if there is no key and none was asked for.
 */
export function chooseKey(keys: readonly FoundKey[], alias: string | undefined): FoundKey | undefined {
  const matches = alias === undefined ? keys : named(keys, alias);
  const secret = matches.filter((key) => !key.isPublic);
  const candidates = secret.length > 0 ? secret : matches;
  if (candidates.length > 1) {
    const holds = `The data holds ${candidates.length} keys${alias === undefined ? "" : ` named ${quote(alias)}`}`;
    const advice = "Choose one by name or number: add ?alias=NAME to the URI, or pass alias to import.";
    throw new KeyhingeError("INVALID_ARGUMENT", `${holds}: ${listed(candidates, keys)}. ${advice}`);
  }
  if (candidates.length === 1 || alias === undefined) return candidates[0];
  const advice = keys.length > 0 ? `Choose from: ${listed(keys, keys)}.` : "Leave alias out.";
  throw new KeyhingeError("NOT_FOUND", `The data holds no key named ${quote(alias)}. ${advice}`);
}

function named(keys: readonly FoundKey[], given: string): FoundKey[] {
  const alias = String(given);
  // keytool puts every alias into lower case.
  const folded = (name: string | undefined): string | undefined => name?.normalize().toLowerCase();
  const rules = [
    (key: FoundKey) => key.names?.includes(alias),
    (key: FoundKey) => key.names?.some((name) => folded(name) === folded(alias)),
    (_: FoundKey, index: number) => String(index + 1) === alias,
  ];
  return rules.map((rule) => keys.filter(rule)).find((found) => found.length > 0) ?? [];
}

function listed(shown: readonly FoundKey[], all: readonly FoundKey[]): string {
  const labels = shown.slice(0, MAX_LISTED).map((key) => {
    const name = key.names?.find(Boolean);
    return `${all.indexOf(key) + 1} ${name ? quote(name) : "(no name)"}`;
  });
  return labels.join(", ") + (shown.length > MAX_LISTED ? ", …" : "");
}
