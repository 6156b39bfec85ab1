// age's own recipients and identities: age1… and AGE-SECRET-KEY-1….
import { createPrivateKey, createPublicKey, diffieHellman, type KeyObject, randomBytes } from "node:crypto";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { listOf } from "../key-arguments.js";
import { damaged } from "./damage.js";
import { deriveKey, FILE_KEY_BYTES, fromBase64, seal, TAG_BYTES, toBase64, unseal } from "./primitives.js";
import type { Stanza } from "./stanza.js";

const TYPE = "X25519";
const KEY_BYTES = 32;
const ZERO_NONCE = new Uint8Array(12);

/** What RFC 8410 puts before a raw private key. */
const PKCS8_PREFIX = "302e020100300506032b656e04220420";

/** A private key with its public one. */
export interface Identity {
  readonly privateKey: KeyObject;
  readonly recipient: Buffer;
}

const KINDS = {
  recipients: { prefix: "age", looks: '"age1" and 58 more characters', make: "age-keygen -y" },
  identities: {
    prefix: "age-secret-key-",
    looks: '"AGE-SECRET-KEY-1" and 58 more characters',
    make: "age-keygen",
  },
};

/** The raw public keys in the `recipients` option. */
export function parseRecipients(given: unknown): Promise<Buffer[]> {
  return parseKeys(given, "recipients");
}

/** The keys in the `identities` option. */
export async function parseIdentities(given: unknown): Promise<Identity[]> {
  return (await parseKeys(given, "identities")).map(identityOf);
}

/** Each text is one key, or a file of them with comments. None is ever quoted, as it may be a secret. */
async function parseKeys(given: unknown, option: keyof typeof KINDS): Promise<Buffer[]> {
  const { prefix, looks, make } = KINDS[option];
  const keys = new Map<string, Buffer>();
  for (const [index, text] of listOf(given).entries()) {
    if (typeof text !== "string") throw wrongType(`Each of the ${option}`, "a string", text);
    const { bech32 } = await import("@scure/base");
    const lines = text.split(/\r\n|\r|\n/).map((line) => line.trim());
    const isKeyLine = (line: string): boolean => line !== "" && !line.startsWith("#");
    const entry = `entry ${index + 1} of the ${option}`;
    if (!lines.some(isKeyLine))
      throw new KeyhingeError(
        "INVALID_ARGUMENT",
        `There is no key in ${entry}. Give what \`${make}\` writes.`,
      );
    for (const [number, line] of lines.entries()) {
      if (!isKeyLine(line)) continue;
      const place = lines.length > 1 ? `line ${number + 1} of ${entry}` : entry;
      if (
        /^(age1[a-z0-9.+_-]+1|AGE-PLUGIN-|AGE-SECRET-KEY-PQ-|ssh-|-----BEGIN)/.test(line) &&
        line.length !== 62
      ) {
        const message = `The key in ${place} is not a plain X25519 key. Use \`age\` itself for plugin, SSH, post-quantum and passphrase-protected keys.`;
        throw new KeyhingeError("UNSUPPORTED", message);
      }
      const decoded = bech32.decodeUnsafe(line);
      const key = decoded?.prefix === prefix ? bech32.fromWordsUnsafe(decoded.words) : undefined;
      if (key?.length !== KEY_BYTES) {
        const message = `The key in ${place} is mistyped or of the wrong kind. It must be ${looks}, as \`${make}\` writes.`;
        throw new KeyhingeError("INVALID_ARGUMENT", message);
      }
      keys.set(line.toLowerCase(), Buffer.from(key));
    }
  }
  return [...keys.values()];
}

function identityOf(secret: Buffer): Identity {
  const key = Buffer.concat([Buffer.from(PKCS8_PREFIX, "hex"), secret]);
  const privateKey = createPrivateKey({ key, format: "der", type: "pkcs8" });
  const { x } = createPublicKey(privateKey).export({ format: "jwk" });
  return { privateKey, recipient: Buffer.from(x as string, "base64url") };
}

/** Undefined for a point of low order, whose shared secret is all zeros: OpenSSL refuses those. */
function wrapKey(privateKey: KeyObject, peer: Buffer, share: Buffer, recipient: Buffer): Buffer | undefined {
  try {
    const key = { kty: "OKP", crv: "X25519", x: peer.toString("base64url") };
    const secret = diffieHellman({ privateKey, publicKey: createPublicKey({ key, format: "jwk" }) });
    return deriveKey(secret, Buffer.concat([share, recipient]), "age-encryption.org/v1/X25519");
  } catch {
    return undefined;
  }
}

/** Wraps a file key for one recipient. */
export function wrapForRecipient(recipient: Buffer, fileKey: Uint8Array): Stanza {
  const { privateKey, recipient: share } = identityOf(randomBytes(KEY_BYTES));
  const key = wrapKey(privateKey, recipient, share, recipient);
  if (!key)
    throw new KeyhingeError("INVALID_ARGUMENT", "A recipient is no usable key. Make one with `age-keygen`.");
  return { type: TYPE, args: [toBase64(share)], body: Buffer.concat(seal(key, ZERO_NONCE, fileKey)) };
}

/** The file key, if a stanza is for one of these identities. */
export function unwrapWithIdentities(
  identities: readonly Identity[],
  stanzas: readonly Stanza[],
): Buffer | undefined {
  for (const { privateKey, recipient } of identities) {
    for (const { type, args, body } of stanzas) {
      if (type !== TYPE) continue;
      const share = args.length === 1 ? fromBase64(args[0] as string) : undefined;
      const wellFormed = share?.length === KEY_BYTES && body.length === FILE_KEY_BYTES + TAG_BYTES;
      const key = wellFormed && wrapKey(privateKey, share, share, recipient);
      if (!key) throw damaged("header", "an X25519 stanza is malformed");
      const fileKey = unseal(key, ZERO_NONCE, body);
      if (fileKey) return fileKey;
    }
  }
  return undefined;
}
