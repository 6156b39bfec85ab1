// Cloud KMS's algorithms, read from their names, and the key material behind each.
import {
  createDecipheriv,
  createHash,
  createPrivateKey,
  createSecretKey,
  generateKeyPairSync,
  type KeyObject,
  privateDecrypt,
  randomBytes,
} from "node:crypto";
import { p256, p384 } from "@noble/curves/nist.js";
import { secp256k1 } from "@noble/curves/secp256k1.js";
import { rsaKeySource, signDigest as signAs } from "../azure/cryptography.js";

const CURVES = {
  P256: { namedCurve: "prime256v1", ecdsa: p256 },
  P384: { namedCurve: "secp384r1", ecdsa: p384 },
  SECP256K1: { namedCurve: "secp256k1", ecdsa: secp256k1 },
};
const PURPOSES = {
  ENCRYPT_DECRYPT: /^GOOGLE_SYMMETRIC/,
  ASYMMETRIC_SIGN: /^(RSA|EC)_SIGN_/,
  ASYMMETRIC_DECRYPT: /^RSA_DECRYPT_/,
  MAC: /^HMAC_/,
  RAW_ENCRYPT_DECRYPT: /^AES_256_GCM/,
};

/** An RSA key of this size that no fake of this process has had before. */
export const freshRsaKey = rsaKeySource();

export const purposeOf = (algorithm: string) =>
  Object.entries(PURPOSES).find(([, pattern]) => pattern.test(algorithm))?.[0];
export const hashOf = (algorithm: string) => /SHA\d+$/.exec(algorithm)?.[0].toLowerCase();
export const digestBytes = (hash: string) => createHash(hash).digest().length;
const modulusOf = (algorithm: string) => Number(/^RSA_.*_(\d{4})/.exec(algorithm)?.[1]);
const curveOf = (algorithm: string) => CURVES[algorithm.split("_")[2] as keyof typeof CURVES];
const secretBytes = (algorithm: string) => digestBytes(hashOf(algorithm) ?? "sha256");

export function generate(algorithm: string): KeyObject {
  if (modulusOf(algorithm)) return freshRsaKey(modulusOf(algorithm));
  if (algorithm === "EC_SIGN_ED25519") return generateKeyPairSync("ed25519").privateKey;
  return generateKeyPairSync("ec", { namedCurve: curveOf(algorithm).namedCurve }).privateKey;
}

export const generateSecret = (algorithm: string) => createSecretKey(randomBytes(secretBytes(algorithm)));

/** Undoes CKM_RSA_AES_KEY_WRAP. Throws unless the result is a key for `algorithm`. */
export function unwrap(wrappingKey: KeyObject, oaepHash: string, wrapped: Buffer, algorithm: string) {
  const split = wrappingKey.asymmetricKeyDetails!.modulusLength! / 8;
  const ephemeral = privateDecrypt({ key: wrappingKey, oaepHash }, wrapped.subarray(0, split));
  const decipher = createDecipheriv("id-aes256-wrap-pad", ephemeral, Buffer.from("a65959a6", "hex"));
  const bytes = Buffer.concat([decipher.update(wrapped.subarray(split)), decipher.final()]);
  if (!purposeOf(algorithm)?.startsWith("ASYMMETRIC")) {
    if (bytes.length !== secretBytes(algorithm)) throw new Error("wrong length");
    return createSecretKey(bytes);
  }
  const key = createPrivateKey({ key: bytes, format: "der", type: "pkcs8" });
  const { modulusLength, namedCurve } = key.asymmetricKeyDetails!;
  const wanted = modulusOf(algorithm) || curveOf(algorithm)?.namedCurve || "ed25519";
  if ((modulusLength ?? namedCurve ?? key.asymmetricKeyType) !== wanted) throw new Error("wrong type");
  return key;
}

/** ECDSA comes out in DER. */
export function signDigest(key: KeyObject, algorithm: string, digest: Buffer) {
  const scheme = algorithm.startsWith("EC_") ? "ES" : algorithm.includes("PKCS1") ? "RS" : "PS";
  const signature = signAs(key, `${scheme}${digest.length * 8}`, digest);
  return scheme === "ES"
    ? Buffer.from(curveOf(algorithm).ecdsa.Signature.fromBytes(signature).toBytes("der"))
    : signature;
}
