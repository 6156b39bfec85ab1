// Encryption with a key that is in this process.
import { createCipheriv, createDecipheriv, type KeyObject, privateDecrypt, randomBytes } from "node:crypto";
import { ALGORITHMS } from "../../src/core/algorithms.js";
import type { CipherRequest } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { rsaCipherInput } from "../../src/core/local-crypto.js";
import { unwrapAes, wrapAes } from "../../src/keydata/aes-key-wrap.js";

const IV_BYTES = 12;
const TAG_BYTES = 16;

/** AES key wrap, or AES-GCM as `iv ‖ data ‖ tag`. RSA never comes here: the core has the public key. */
export function encryptWith(
  key: KeyObject,
  { algorithm, aad }: CipherRequest,
  plaintext: Uint8Array,
): Buffer {
  if (ALGORITHMS[algorithm].scheme === "key-wrap") return wrapAes(key, plaintext);
  const iv = randomBytes(IV_BYTES);
  const cipher = createCipheriv(gcmFor(key), key, iv);
  if (aad) cipher.setAAD(aad.bytes);
  return Buffer.concat([iv, cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
}

/** Every failure is the same error with no cause, which leaves no oracle for RSA's padding. */
export function decryptWith(
  key: KeyObject,
  { algorithm, aad }: CipherRequest,
  ciphertext: Uint8Array,
): Buffer {
  const { scheme } = ALGORITHMS[algorithm];
  try {
    if (scheme === "oaep") return privateDecrypt(rsaCipherInput(key, algorithm), ciphertext);
    if (scheme === "key-wrap") return unwrapAes(key, ciphertext);
    if (ciphertext.length >= IV_BYTES + TAG_BYTES) {
      const decipher = createDecipheriv(gcmFor(key), key, ciphertext.subarray(0, IV_BYTES));
      decipher.setAuthTag(ciphertext.subarray(-TAG_BYTES));
      if (aad) decipher.setAAD(aad.bytes);
      const plaintext = decipher.update(ciphertext.subarray(IV_BYTES, -TAG_BYTES));
      decipher.final();
      return plaintext;
    }
  } catch {
    // Reported below.
  }
  throw new KeyhingeError(
    "DECRYPTION_FAILED",
    "The ciphertext cannot be decrypted. Check the key, the version, the algorithm and the aad, and that the data is whole.",
  );
}

function gcmFor(key: KeyObject): "aes-256-gcm" {
  return `aes-${8 * (key.symmetricKeySize ?? 0)}-gcm` as "aes-256-gcm";
}
