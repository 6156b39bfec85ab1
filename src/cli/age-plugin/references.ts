// Plugin recipients and identities: Bech32 around a version byte and a little JSON that names a key.
import { pathToFileURL } from "node:url";
import { bech32 } from "@scure/base";
import { anchorParameter, resolveIn } from "../../config/paths.js";
import { parseUri } from "../../config/uri.js";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { type Context, parseContext } from "../../formats/envelope/context.js";

const VERSION = 1;
const PREFIXES = { recipient: "age1keyhinge", identity: "age-plugin-keyhinge-" } as const;

/**
 * People paste recipients from strangers, and cannot read them. Other parameters could send a token to a
 * stranger's address, or load a stranger's PKCS#11 module.
 */
const HARMLESS_PARAMETERS = ["algorithm", "version", "region", "mount", "namespace", "alias"];

/** Likewise for the host, in the schemes whose path can name one. */
const HARMLESS_PATHS: Readonly<Record<string, RegExp>> = {
  awskms: /^(?!\/\/[^/])/,
  azurekms: /^\/\/[\w.-]+\.(vault|managedhsm)\.(azure\.net|azure\.cn|usgovcloudapi\.net)\//i,
  file: /^(\/\/\/|\/)?(?![/\\]|%2f|%5c)/i,
};

/** Which of the two a string is. */
export type Kind = keyof typeof PREFIXES;

/** What a recipient or an identity says. */
export interface Reference {
  key: string;
  context: Context | undefined;
}

/** A recipient in lower case, or an identity in upper case. */
export function encodeReference(kind: Kind, reference: Reference): string {
  if (kind === "recipient") checkHarmless(reference.key);
  const data = Buffer.concat([Buffer.of(VERSION), Buffer.from(JSON.stringify(reference))]);
  const text = bech32.encode(PREFIXES[kind], bech32.toWords(data), false);
  return kind === "identity" ? text.toUpperCase() : text;
}

/** Undoes {@link encodeReference}. The empty identity, which `age -j keyhinge` sends, is `KEYHINGE_KEY`. */
export function decodeReference(kind: Kind, text: string): Reference {
  const decoded = bech32.decodeUnsafe(text, false);
  const data = decoded?.prefix === PREFIXES[kind] ? bech32.fromWordsUnsafe(decoded.words) : undefined;
  if (kind === "identity" && data?.length === 0)
    return { key: process.env.KEYHINGE_KEY ?? "", context: undefined };
  const reference = data?.[0] === VERSION ? parseReference(data.subarray(1)) : undefined;
  if (!reference) {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `The ${kind} is damaged, or from a later release. Make it again with \`age-plugin-keyhinge --${kind} KEY\`.`,
    );
  }
  if (kind === "recipient") checkHarmless(reference.key);
  return reference;
}

function parseReference(json: Uint8Array): Reference | undefined {
  try {
    const { key, context } = JSON.parse(Buffer.from(json).toString());
    return typeof key === "string" ? { key, context: parseContext(context) } : undefined;
  } catch {
    return undefined;
  }
}

function checkHarmless(uri: string): void {
  const { scheme, path, parameters } = parseUri(uri);
  const risky = Object.keys(parameters).find((name) => !HARMLESS_PARAMETERS.includes(name));
  if (risky === undefined && (!Object.hasOwn(HARMLESS_PATHS, scheme) || HARMLESS_PATHS[scheme]?.test(path)))
    return;
  throw new KeyhingeError(
    "UNSUPPORTED",
    `A recipient may come from anybody, so it cannot set ${risky === undefined ? "that host" : quote(risky)}. Set that in the environment or behind config:NAME, or encrypt to an identity: age --encrypt -i FILE.`,
  );
}

/** A URI that means the same in any working folder, and holds no secret. */
export function independentUri(uri: string): string {
  const { scheme, path, parameters } = parseUri(uri);
  if ("pin-value" in parameters || /pin-value=/i.test(path))
    throw new KeyhingeError(
      "INVALID_CONFIG",
      "An identity holds no secret. Use pin-source, or type the PIN when age asks.",
    );
  const query = Object.entries(parameters).map(
    ([name, value]) => `${name}=${encodeURIComponent(anchorParameter(".", name, value))}`,
  );
  const relativeFile = scheme === "file" && !path.startsWith("//");
  const head = relativeFile
    ? pathToFileURL(resolveIn(".", decodeURIComponent(path))).href
    : `${scheme}:${path}`;
  return query.length > 0 ? `${head}?${query.join("&")}` : head;
}
