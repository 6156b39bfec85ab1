import { wrongType } from "../../src/core/bytes.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { isLoopback } from "../../src/core/loopback.js";
import { quote } from "../../src/core/text.js";
import type { EntraSource } from "../../src/remote/entra-options.js";
import { providerQuery } from "../../src/remote/provider-query.js";
import type { ArtifactSigningOptions } from "./options.js";

const NAME = /^[0-9a-z-]{1,100}$/i;
const FORM =
  "Write it as artifactsigning://REGION.codesigning.azure.net/ACCOUNT/PROFILE, or artifactsigning:metadata.json.";

/** What a URI's path or a `metadata.json` says. */
export interface Target {
  readonly url: URL;
  readonly account: string;
  readonly profile: string | undefined;
  readonly correlationId?: string | undefined;
  readonly sources?: readonly EntraSource[] | undefined;
  readonly accessToken?: string | undefined;
}

/** One signing account. */
export interface Account {
  /** Where requests go. */
  readonly origin: string;
  readonly correlationId: string | undefined;
  /** The path of one of its certificate profiles. */
  path(profile: string): string;
  /** Its URI, or that of one of its profiles. */
  uri(profile?: string): string;
}

/** Reads `//HOST/ACCOUNT[/PROFILE]`. */
export function parseTarget(path: string): Target {
  const [, host, account, profile] = /^\/\/([\w.:[\]-]+)\/([^/]+)(?:\/([^/]+))?\/?$/.exec(path) ?? [];
  if (!account || !URL.canParse(`https://${host}`))
    throw new KeyhingeError("INVALID_CONFIG", `The URI does not name a signing account. ${FORM}`);
  return { url: new URL(`https://${host}`), account, profile };
}

/** Checks a target, and joins it with the URI's parameters and the options. */
export function accountOf(
  { url, account, profile, ...target }: Target,
  {
    parameters,
    endpoint,
    options,
  }: Pick<OpenContext<ArtifactSigningOptions>, "parameters" | "endpoint" | "options">,
): Account {
  // One token signs for every account of the tenant, so no other host gets it by a slip or from a file.
  if (!url.hostname.endsWith(".codesigning.azure.net") && !isLoopback(url)) {
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `${quote(url.host)} is not a host of Artifact Signing. Use REGION.codesigning.azure.net; to send requests elsewhere, add endpoint=URL.`,
    );
  }
  const misnamed = [account, profile ?? account].find((name) => !NAME.test(name));
  if (misnamed !== undefined) {
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `${quote(misnamed)} cannot name an account or a profile, which have only letters, digits and hyphens. Check the spelling.`,
    );
  }
  const correlationId = options.correlationId ?? parameters["correlation-id"] ?? target.correlationId;
  if (correlationId !== undefined && typeof correlationId !== "string")
    throw wrongType("correlationId", "a string", correlationId);
  if (/[^ -~]/.test(correlationId ?? ""))
    throw new KeyhingeError(
      "INVALID_CONFIG",
      "The correlation id travels in a header. Write it in printable ASCII.",
    );

  const { origin } = endpoint ?? url;
  const query = providerQuery({
    ...parameters,
    endpoint: origin === `https://${url.host}` ? undefined : origin,
    "correlation-id": correlationId || undefined,
  });
  return {
    origin,
    correlationId,
    path: (name) => `/codesigningaccounts/${account}/certificateprofiles/${name}`,
    uri: (name) =>
      `artifactsigning://${url.host}/${account}${name === undefined ? "" : `/${checkProfile(name)}`}${query}`,
  };
}

function checkProfile(name: string): string {
  if (NAME.test(name)) return name;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    "A certificate profile's name has up to 100 letters, digits and hyphens. Check the name.",
  );
}
