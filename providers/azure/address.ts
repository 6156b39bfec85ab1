import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { isLoopback } from "../../src/core/loopback.js";
import { quote } from "../../src/core/text.js";
import type { Audience } from "../../src/remote/entra.js";
import { providerQuery } from "../../src/remote/provider-query.js";

const NAME = /^[0-9a-z-]{1,127}$/i;
const VERSION = /^[0-9a-z]{32}$/i;
const FORM = "Write it as azurekms://VAULT.vault.azure.net/NAME[/VERSION].";

/** The sign-in host of each sovereign cloud, by the end of its vaults' names. */
const AUTHORITIES: Readonly<Record<string, string>> = {
  ".azure.cn": "https://login.chinacloudapi.cn",
  ".usgovcloudapi.net": "https://login.microsoftonline.us",
};

/** One vault or Managed HSM. */
export interface Address extends Audience {
  /** Its own origin, as in its keys' ids. */
  readonly vaultUrl: string;
  /** Where requests go. */
  readonly origin: string;
  readonly managedHsm: boolean;
  /** Its URI, or that of one of its keys. */
  uri(name?: string): string;
}

/** Reads cosign's form of the URI, and the portal's with `/keys/` or `/certificates/` in it. */
export function parseAddress({
  path,
  parameters,
  endpoint,
}: Pick<OpenContext, "path" | "parameters" | "endpoint">): {
  address: Address;
  name?: string;
  version?: string;
} {
  const [, host = "", rest = ""] = /^\/\/([\w.:[\]-]+)(?:\/(.*))?$/.exec(path) ?? [];
  if (!URL.canParse(`https://${host}/`) || !host) throw invalid(`The URI names no vault. ${FORM}`);
  const url = new URL(`https://${host}`);
  if (!url.hostname.includes(".") && !isLoopback(url))
    throw invalid(`${quote(host)} is not a vault's full host name. ${FORM}`);

  const segments = rest.replace(/\/$/, "").split("/");
  if (segments.length > 1 && /^(keys|certificates)$/.test(segments[0] ?? "")) segments.shift();
  const [name, version, ...extra] = segments;
  const wellFormed = name
    ? NAME.test(name) && (version === undefined || VERSION.test(version))
    : version === undefined;
  if (!wellFormed || extra.length > 0)
    throw invalid(`The URI's path is not a key's name, with or without a version of 32 characters. ${FORM}`);

  const query = providerQuery(parameters);
  const address: Address = {
    vaultUrl: url.origin,
    origin: (endpoint ?? url).origin,
    managedHsm: url.hostname.includes(".managedhsm."),
    resource: `https://${domainOf(url)}`,
    authorityHost: Object.entries(AUTHORITIES).find(([suffix]) => url.hostname.endsWith(suffix))?.[1],
    uri: (key) => `azurekms://${url.host}${key === undefined ? "" : `/${checkName(key)}`}${query}`,
  };
  return { address, name: name || undefined, version: version?.toLowerCase() };
}

/** A token is asked for the host's own domain, so a mistyped or hostile host never gets one that opens a vault. */
function domainOf(url: URL): string {
  if (isLoopback(url)) return "vault.azure.net";
  return /\.((?:vault|managedhsm)\..+)/.exec(url.hostname)?.[1] ?? url.hostname.replace(/^[^.]*\./, "");
}

function checkName(name: string): string {
  if (NAME.test(name)) return name;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    "A Key Vault name has 1 to 127 letters, digits and hyphens. Choose such a name.",
  );
}

/** A version, fit for a path. Any other word there, such as `versions`, would name another operation. */
export function checkVersion(version: string | undefined): string | undefined {
  if (version === undefined || VERSION.test(version)) return version;
  throw new KeyhingeError(
    "NOT_FOUND",
    `There is no version ${quote(version)}: those of Key Vault have 32 characters. List the key's versions.`,
  );
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
