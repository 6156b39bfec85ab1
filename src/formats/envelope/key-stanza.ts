// Our stanza, as docs/envelope.md specifies it. Stored files depend on every detail.
import { ALGORITHMS, type EncryptionAlgorithm, findAlgorithm } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { asBuffer } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import type { CallOptions } from "../../core/types.js";
import { type Context, contextTag, isContextTag } from "./context.js";
import { damaged } from "./damage.js";
import type { Stanza } from "./stanza.js";

const TYPE = "keyhinge/v1";

/** How many of ours are written to a file, and how many a key is asked to open, at a request each. */
export const MAX_KEY_STANZAS = 64;
const MAX_BODY_BYTES = 6144;
const MAX_VERSION_LENGTH = 1024;

/** The one framing in a body that names a version. Inside it are the algorithm's standard bytes. */
const TRANSIT_FRAME = /^vault:v\d+:([A-Za-z0-9+/]+={0,2})$/;

/** One of our stanzas, decoded. */
export interface KeyStanza {
  readonly stanza: Stanza;
  /** Only ever compared and shown, never opened. */
  readonly uri: string;
  readonly version: string;
  /** Undefined for one that this release does not use in files. */
  readonly algorithm: EncryptionAlgorithm | undefined;
  readonly contextTag: string;
}

/** Whom a stanza is for, as far as the file says. */
export interface Recipient {
  /** The stanza's type, such as `keyhinge/v1` or `X25519`. */
  type: string;
  /** The URI that the key had. Only in our stanzas, like `version` and `algorithm`. */
  key?: string;
  version?: string;
  algorithm?: string;
}

/** Wraps a file key under the current version of a key. */
export async function wrapForKey(
  key: Key,
  fileKey: Uint8Array,
  context: Context | undefined,
  call: CallOptions,
): Promise<Stanza> {
  // A backend that cannot wrap is not asked anything: `wrap` refuses at once.
  const mustChoose = context && key.capabilities.operations.includes("wrap");
  const chosen = mustChoose
    ? ((await key.resolve({ ...call, usage: "encrypt" })).algorithm as EncryptionAlgorithm)
    : undefined;
  const options = { ...call, algorithm: chosen, aad: chosen && aadFor(chosen, context) };
  const { ciphertext, algorithm, version } = await key.wrap(fileKey, options);
  if (!usableAlgorithm(algorithm)) {
    const message = `${printable(key.uri)} wraps with ${algorithm}, which is not safe for files. Use RSA-OAEP-256 or an AES key.`;
    throw new KeyhingeError("UNSUPPORTED", message);
  }
  const args = [encodeArgument(key.uri), encodeArgument(version), algorithm, contextTag(fileKey, context)];
  const stanza = { type: TYPE, args, body: asBuffer(ciphertext) };
  if (decode(stanza)) return stanza;
  const message = `${printable(key.uri)} gives a longer ciphertext or version than a file can hold. Use another key.`;
  throw new KeyhingeError("UNSUPPORTED", message);
}

/** Has a key unwrap a stanza, with the version that it names if the key has that. */
export function unwrapWithKey(
  key: Key,
  { stanza, algorithm, version }: KeyStanza,
  context: Context | undefined,
  call: CallOptions,
): Promise<Uint8Array> {
  const wrapped = { ciphertext: stanza.body, algorithm, version: version || undefined };
  return key.unwrap(wrapped, { ...call, aad: algorithm && aadFor(algorithm, context) });
}

/** The stanza for a key that was imported or restored elsewhere, where its versions have other numbers. */
export function withoutVersion(ours: KeyStanza): KeyStanza {
  const [, framed] = TRANSIT_FRAME.exec(ours.stanza.body.toString("latin1")) ?? [];
  const body = framed ? Buffer.from(framed, "base64") : ours.stanza.body;
  return { ...ours, version: "", stanza: { ...ours.stanza, body } };
}

/** Our stanzas among those of a header. */
export function keyStanzasOf(stanzas: readonly Stanza[]): KeyStanza[] {
  return stanzas.filter(({ type }) => type === TYPE).map(parse);
}

/** Refuses more keys than one file may have. */
export function checkKeyCount(count: number): void {
  if (count <= MAX_KEY_STANZAS) return;
  throw new KeyhingeError(
    "LIMIT_EXCEEDED",
    `A file may be encrypted to at most ${MAX_KEY_STANZAS} keys, not ${count}. Use fewer, or age recipients.`,
  );
}

/** What a stanza says of its recipient. */
export function recipientOf(stanza: Stanza): Recipient {
  if (stanza.type !== TYPE) return { type: stanza.type };
  const { uri, version } = parse(stanza);
  return { type: TYPE, key: uri, version, algorithm: stanza.args[2] };
}

function parse(stanza: Stanza): KeyStanza {
  const ours = decode(stanza);
  if (ours) return ours;
  throw damaged("header", `a ${TYPE} stanza is malformed`);
}

function decode(stanza: Stanza): KeyStanza | undefined {
  const [uri, version] = stanza.args.slice(0, 2).map(decodeArgument);
  const [, , algorithm, tag = ""] = stanza.args;
  const fits = stanza.args.length === 4 && stanza.body.length <= MAX_BODY_BYTES && isContextTag(tag);
  if (!fits || uri === undefined || version === undefined || version.length > MAX_VERSION_LENGTH)
    return undefined;
  return { stanza, uri, version, algorithm: usableAlgorithm(algorithm), contextTag: tag };
}

/** A file that could ask for `RSA1_5` would turn whoever decrypts it into a padding oracle. */
function usableAlgorithm(name: unknown): EncryptionAlgorithm | undefined {
  const algorithm = findAlgorithm(name);
  const usable = algorithm && ALGORITHMS[algorithm].usage === "encrypt" && algorithm !== "RSA1_5";
  return usable ? (algorithm as EncryptionAlgorithm) : undefined;
}

function aadFor(algorithm: EncryptionAlgorithm, context: Context | undefined): Context | undefined {
  return ALGORITHMS[algorithm].scheme === "aead" ? context : undefined;
}

/** An argument is visible ASCII and never empty. The rest is kept legible, for whoever must find the key. */
function encodeArgument(text: string): string {
  const percent = (run: string): string =>
    Buffer.from(run).toString("hex").toUpperCase().replace(/../g, "%$&");
  return text.replace(/[^!-$&-~]+/g, percent) || "%";
}

function decodeArgument(argument: string): string | undefined {
  try {
    return argument === "%" ? "" : decodeURIComponent(argument);
  } catch {
    return undefined;
  }
}
