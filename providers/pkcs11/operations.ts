// Signing, encrypting and decrypting with a key that has been found.
import { randomBytes } from "node:crypto";
import {
  ALGORITHMS,
  DIGEST_BYTES,
  type EncryptionAlgorithm,
  type SignatureAlgorithm,
} from "../../src/core/algorithms.js";
import type { SignData } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { digestInfo } from "../../src/core/rsa-padding.js";
import { CKA, CKK, CKO, type Handle, type Mechanism } from "./cryptoki.js";
import type { TokenKey } from "./keys.js";
import { GCM, gcmMechanism, keyBytes, mechanismFor } from "./mechanisms.js";
import { ownCopy, type Session } from "./session.js";

/** Enough for ECDSA on P-521, Ed25519 and every HMAC. */
const MAX_SHORT_SIGNATURE = 2 * 66;
const KEY_WRAP_OVERHEAD = 8;

/** PKCS#11 wraps and unwraps only objects, so bytes pass through one that lives no longer than the call. */
const CARRIER = {
  [CKA.CLASS]: CKO.SECRET_KEY,
  [CKA.KEY_TYPE]: CKK.GENERIC_SECRET,
  [CKA.TOKEN]: false,
  [CKA.SENSITIVE]: false,
  [CKA.EXTRACTABLE]: true,
};

/** Signs. ECDSA comes back as `r` and `s`. */
export async function sign(
  session: Session,
  key: TokenKey,
  algorithm: SignatureAlgorithm,
  data: SignData,
): Promise<Buffer> {
  const { scheme, prehashed, hash = "sha256", key: family } = ALGORITHMS[algorithm];
  const signed = prehashed ? data.digest : (data.message as Uint8Array);
  const input = scheme === "pkcs1" ? digestInfo(hash, signed) : signed;
  const room = family === "rsa" ? keyBytes(key.type) : MAX_SHORT_SIGNATURE;
  const signature = await session.operate("Sign", mechanismFor(algorithm), key, input, room);
  if (scheme === "hmac" && signature.length !== DIGEST_BYTES[hash]) {
    throw new KeyhingeError("INTEGRITY", `The token's reply is no ${algorithm} MAC. Check the module.`);
  }
  // Some cards treat an RSA signature as a number, and drop its leading zeros.
  const missing = family === "rsa" ? room - signature.length : 0;
  return missing > 0 ? Buffer.concat([Buffer.alloc(missing), signature]) : signature;
}

/** Encrypts with AES-GCM, or wraps with AES key wrap. */
export async function encrypt(
  session: Session,
  key: TokenKey,
  algorithm: EncryptionAlgorithm,
  plaintext: Uint8Array,
  aad: Uint8Array | undefined,
): Promise<Buffer> {
  if (ALGORITHMS[algorithm].scheme === "key-wrap") {
    const value = ownCopy(plaintext);
    const carrier = await session.create({ ...CARRIER, [CKA.VALUE]: value }).finally(() => value.fill(0));
    const room = plaintext.length + KEY_WRAP_OVERHEAD;
    return thenDestroy(session, carrier, session.wrap(mechanismFor(algorithm), key.handle, carrier, room));
  }
  const iv = randomBytes(GCM.ivBytes);
  const mechanism = gcmMechanism(iv, aad && ownCopy(aad));
  // Some HSMs choose the IV and write it over ours, so it is read afterwards. Others append theirs.
  const sealed = await session.operate(
    "Encrypt",
    mechanism,
    key,
    plaintext,
    plaintext.length + 2 * GCM.tagBytes,
  );
  if (sealed.length === plaintext.length + GCM.tagBytes) return Buffer.concat([iv, sealed]);
  throw new KeyhingeError(
    "UNSUPPORTED",
    `The token frames ${algorithm} in a way of its own. Use AES key wrap.`,
  );
}

/** Decrypts or unwraps. Undefined if the ciphertext has a length that this key never makes. */
export async function decrypt(
  session: Session,
  key: TokenKey,
  algorithm: EncryptionAlgorithm,
  ciphertext: Uint8Array,
  aad: Uint8Array | undefined,
): Promise<Buffer | undefined> {
  const { scheme } = ALGORITHMS[algorithm];
  const { length } = ciphertext;
  if (scheme === "aead") {
    if (length < GCM.ivBytes + GCM.tagBytes) return undefined;
    const mechanism = gcmMechanism(ownCopy(ciphertext.subarray(0, GCM.ivBytes)), aad && ownCopy(aad));
    return session.operate("Decrypt", mechanism, key, ciphertext.subarray(GCM.ivBytes), length);
  }
  const isKeyWrap = scheme === "key-wrap";
  if (isKeyWrap ? length < 3 * KEY_WRAP_OVERHEAD || length % 8 !== 0 : length !== keyBytes(key.type))
    return undefined;
  return isKeyWrap || !key.uses.has(CKA.DECRYPT)
    ? unwrap(session, key, mechanismFor(algorithm), ciphertext)
    : session.operate("Decrypt", mechanismFor(algorithm), key, ciphertext, length);
}

async function unwrap(
  session: Session,
  key: TokenKey,
  mechanism: Mechanism,
  data: Uint8Array,
): Promise<Buffer> {
  const carrier = await session.unwrap(mechanism, key.handle, data, CARRIER);
  const value = (await thenDestroy(session, carrier, session.read(carrier, [CKA.VALUE]))).get(CKA.VALUE);
  if (value) return value;
  throw new KeyhingeError(
    "UNSUPPORTED",
    "The token does not give out keys that it has unwrapped. Use AES-GCM.",
  );
}

async function thenDestroy<T>(session: Session, carrier: Handle, work: Promise<T>): Promise<T> {
  try {
    return await work;
  } finally {
    await session.destroy(carrier);
  }
}
