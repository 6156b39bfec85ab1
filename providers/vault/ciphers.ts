// Encryption. Ciphertext is Vault's own `vault:vN:` text.
import { ALGORITHMS, type EncryptionAlgorithm } from "../../src/core/algorithms.js";
import type { Call, CipherRequest } from "../../src/core/backend.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { decodeText } from "../../src/core/text.js";
import { NO_SUCH_TYPE, strangeReply, undecryptable } from "./errors.js";
import { CIPHERS, versionNumber, versionsOf } from "./keys.js";
import type { Transit } from "./transit.js";
import { base64, frame, unframe } from "./wire.js";

/** How many versions are tried, a request each, for ciphertext that does not name its own. */
const MAX_TRIED_VERSIONS = 100;

const TAG_BYTES = 16;

/** Encrypts at the server. */
export async function encrypt(
  transit: Transit,
  request: CipherRequest,
  plaintext: Uint8Array,
  call: Call,
): Promise<{ ciphertext: Uint8Array; version: string }> {
  const { name, version, algorithm } = request;
  checkCipher(algorithm);
  const { ciphertext } = await transit.post(call, `encrypt/${name}`, {
    ...bindings(transit, request),
    plaintext: base64(plaintext),
    key_version: version && versionNumber(version),
    type: NO_SUCH_TYPE,
  });
  const made = unframe(ciphertext);
  if (!made) throw strangeReply();
  if (!hasLengthOf(algorithm, plaintext.length, made.bytes.length)) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `The key is not of the type that ${algorithm} needs. Pass the algorithm that fits the key.`,
    );
  }
  return { ciphertext: Buffer.from(ciphertext as string), version: made.version };
}

/** Decrypts Vault's text, or bare bytes: what OpenSSL made with the public key, or a key made before its import. */
export async function decrypt(
  transit: Transit,
  request: CipherRequest,
  ciphertext: Uint8Array,
  call: Call,
): Promise<Uint8Array> {
  checkCipher(request.algorithm);
  const pinned = request.version && versionNumber(request.version);
  const open = async (bytes: Uint8Array, version: string | number): Promise<Uint8Array> => {
    const body = { ...bindings(transit, request), ciphertext: frame(bytes, version) };
    const { plaintext } = await transit.post(call, `decrypt/${request.name}`, body);
    if (typeof plaintext !== "string") throw strangeReply();
    return Buffer.from(plaintext, "base64");
  };

  // A shell or an editor adds a line end, and perhaps another encoding.
  const text = decodeText(ciphertext).trim();
  const framed = unframe(text);
  if (framed) {
    if (pinned && pinned !== Number(framed.version))
      throw undecryptable(`It names version ${framed.version}, not ${pinned}.`);
    return open(framed.bytes, framed.version);
  }
  if (text.startsWith("vault:")) throw undecryptable("Its text is damaged.");
  if (pinned) return open(ciphertext, pinned);

  const key = await transit.read(call, request.name).catch((error: unknown) => {
    if (!hasCode(error, "PERMISSION_DENIED")) throw error;
    throw undecryptable('It does not start with "vault:v", and the key may not be read, so pass version.');
  });
  for (const version of versionsOf(key).slice(0, MAX_TRIED_VERSIONS)) {
    if (Number(version) < (key.min_decryption_version ?? 0)) break;
    try {
      return await open(ciphertext, version);
    } catch (error) {
      if (!hasCode(error, "DECRYPTION_FAILED")) throw error;
    }
  }
  throw undecryptable(`It does not start with "vault:v", and none of the newest versions opens its bytes.`);
}

function bindings({ context }: Transit, { aad }: CipherRequest): object {
  return { context, associated_data: aad && base64(aad.bytes) };
}

function checkCipher(algorithm: EncryptionAlgorithm): void {
  if (CIPHERS.includes(algorithm)) return;
  throw new KeyhingeError("UNSUPPORTED", `Transit has no ${algorithm}. Use one of: ${CIPHERS.join(", ")}.`);
}

/** All that a ciphertext shows of its cipher, for an identity that may not read the key. */
function hasLengthOf(algorithm: EncryptionAlgorithm, plaintextBytes: number, bytes: number): boolean {
  // OAEP with SHA-256 adds at least 66 bytes.
  if (ALGORITHMS[algorithm].asymmetric) return bytes >= plaintextBytes + 66;
  return bytes === (algorithm === "XC20P" ? 24 : 12) + plaintextBytes + TAG_BYTES;
}
