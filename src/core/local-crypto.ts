import {
  constants,
  createHmac,
  type KeyObject,
  publicEncrypt,
  type SignKeyObjectInput,
  sign,
  timingSafeEqual,
  verify,
} from "node:crypto";
import {
  ALGORITHMS,
  type AlgorithmSpec,
  DIGEST_BYTES,
  type EncryptionAlgorithm,
  type HashName,
  type SignatureAlgorithm,
} from "./algorithms.js";
import type { SignData } from "./backend.js";
import { modulusBits, signDigest, verifyDigest } from "./digest-crypto.js";
import { KeyhingeError } from "./errors.js";
import { type Cost, place } from "./placement.js";
import type { DsaEncoding } from "./types.js";

/** Signs with a private or HMAC key that fits the algorithm. ECDSA comes back in DER. */
export function signLocally(key: KeyObject, algorithm: SignatureAlgorithm, data: SignData): Promise<Buffer> {
  const spec = ALGORITHMS[algorithm];
  const { message } = data;
  if (spec.scheme === "pss" && modulusBits(key) - 1 <= 8 * (2 * DIGEST_BYTES[spec.hash as HashName] + 1)) {
    const advice = `This key is too short for ${algorithm}. Use PS256 or a longer key.`;
    return Promise.reject(new KeyhingeError("UNSUPPORTED", advice));
  }
  if (!message) return signDigest(key, spec, data.digest);
  if (spec.scheme === "hmac") return mac(key, spec.hash as HashName, message);
  const input = keyInput(key, spec, "der");
  return place<Buffer>(signingCost(key, spec), message, (done) =>
    done ? void sign(spec.hash, message, input, done) : sign(spec.hash, message, input),
  );
}

async function mac(key: KeyObject, hash: HashName, message: Uint8Array): Promise<Buffer> {
  return createHmac(hash, key).update(message).digest();
}

/**
 * Verifies with a public key that fits the algorithm. A malformed signature is false. `dsaEncoding` other
 * than DER needs `data.message`.
 */
export async function verifyLocally(
  key: KeyObject,
  algorithm: SignatureAlgorithm,
  data: SignData,
  signature: Uint8Array,
  dsaEncoding: DsaEncoding = "der",
): Promise<boolean> {
  const spec = ALGORITHMS[algorithm];
  const { message } = data;
  // OpenSSL would accept some RSA signatures with their leading zeros cut off.
  if (spec.key === "rsa" && signature.length !== Math.ceil(modulusBits(key) / 8)) return false;
  if (!message) return verifyDigest(key, spec, data.digest, signature);
  const input = keyInput(key, spec, dsaEncoding);
  try {
    return await place<boolean>("quick", message, (done) =>
      done
        ? void verify(spec.hash, message, input, signature, done)
        : verify(spec.hash, message, input, signature),
    );
  } catch {
    return false;
  }
}

function signingCost(key: KeyObject, spec: AlgorithmSpec): Cost {
  if (spec.key === "ec-p256" || spec.key === "ed25519") return "quick";
  return spec.key === "rsa" && modulusBits(key) <= 2048 ? "moderate" : "slow";
}

function keyInput(
  key: KeyObject,
  spec: AlgorithmSpec,
  dsaEncoding: DsaEncoding,
): KeyObject | SignKeyObjectInput {
  if (spec.scheme === "pss") {
    return { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
  }
  return dsaEncoding === "der" ? key : { key, dsaEncoding };
}

/** Compares MACs in constant time. */
export function sameMac(expected: Uint8Array, given: Uint8Array): boolean {
  return expected.length === given.length && timingSafeEqual(expected, given);
}

/** The options that `publicEncrypt` and `privateDecrypt` take for an RSA algorithm. */
export function rsaCipherInput(
  key: KeyObject,
  algorithm: EncryptionAlgorithm,
): { key: KeyObject; padding: number; oaepHash?: string } {
  const { hash } = ALGORITHMS[algorithm];
  if (!hash) return { key, padding: constants.RSA_PKCS1_PADDING };
  return { key, padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: hash };
}

/** Encrypts one block to an RSA public key. */
export function encryptLocally(
  key: KeyObject,
  algorithm: EncryptionAlgorithm,
  plaintext: Uint8Array,
): Buffer {
  const { hash } = ALGORITHMS[algorithm];
  const capacity = Math.ceil(modulusBits(key) / 8) - (hash ? 2 * DIGEST_BYTES[hash] + 2 : 11);
  if (plaintext.length > capacity) {
    throw new KeyhingeError(
      "LIMIT_EXCEEDED",
      `${algorithm} with this key takes at most ${Math.max(0, capacity)} bytes, and the plaintext has ${plaintext.length}. For any size, use keyhinge/envelope.`,
    );
  }
  return publicEncrypt(rsaCipherInput(key, algorithm), plaintext);
}
