// AES key wrap (RFC 3394).
import { createCipheriv, createDecipheriv, type KeyObject } from "node:crypto";

const DEFAULT_IV = "a6".repeat(8);
const MIN_WRAPPED_BYTES = 24;

const cipherFor = (key: KeyObject): string => `id-aes${8 * (key.symmetricKeySize ?? 0)}-wrap`;

/** Wraps a multiple of 8 bytes, 16 or more. */
export function wrapAes(key: KeyObject, plaintext: Uint8Array): Buffer {
  const cipher = createCipheriv(cipherFor(key), key, Buffer.from(DEFAULT_IV, "hex"));
  return Buffer.concat([cipher.update(plaintext), cipher.final()]);
}

/** Throws a plain error unless this key wrapped the bytes. */
export function unwrapAes(key: KeyObject, wrapped: Uint8Array): Buffer {
  // OpenSSL unwraps nothing to nothing, under any key.
  if (wrapped.length < MIN_WRAPPED_BYTES) throw new RangeError("Too short for a wrapped key.");
  const decipher = createDecipheriv(cipherFor(key), key, Buffer.from(DEFAULT_IV, "hex"));
  return Buffer.concat([decipher.update(wrapped), decipher.final()]);
}
