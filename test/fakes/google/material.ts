// Cloud KMS's algorithms, read from their names, and the key material behind each.
import {
  constants,
  createDecipheriv,
  createHash,
  createPrivateKey,
  createSecretKey,
  generateKeyPairSync,
  type KeyObject,
  privateDecrypt,
  privateEncrypt,
  randomBytes,
} from "node:crypto";
import { p256, p384 } from "@noble/curves/nist.js";
import { secp256k1 } from "@noble/curves/secp256k1.js";
import { freshRsaKey } from "./rsa-keys.js";

const CURVES = {
  P256: { namedCurve: "prime256v1", signer: p256 },
  P384: { namedCurve: "secp384r1", signer: p384 },
  SECP256K1: { namedCurve: "secp256k1", signer: secp256k1 },
};
const DIGEST_INFO: Record<string, string> = {
  sha256: "3031300d060960864801650304020105000420",
  sha512: "3051300d060960864801650304020305000440",
};
const PURPOSES = {
  ENCRYPT_DECRYPT: /^GOOGLE_SYMMETRIC/,
  ASYMMETRIC_SIGN: /^(RSA|EC)_SIGN_/,
  ASYMMETRIC_DECRYPT: /^RSA_DECRYPT_/,
  MAC: /^HMAC_/,
  RAW_ENCRYPT_DECRYPT: /^AES_256_GCM/,
};

export const purposeOf = (algorithm: string) =>
  Object.entries(PURPOSES).find(([, pattern]) => pattern.test(algorithm))?.[0];
export const hashOf = (algorithm: string) => /SHA\d+$/.exec(algorithm)?.[0].toLowerCase();
export const digestBytes = (hash: string) => createHash(hash).digest().length;
const modulusOf = (algorithm: string) => Number(/^RSA_.*_(\d{4})/.exec(algorithm)?.[1]);
const curveOf = (algorithm: string) => CURVES[algorithm.split("_")[2] as keyof typeof CURVES];
const secretBytes = (algorithm: string) => digestBytes(hashOf(algorithm) ?? "sha256");

export async function generate(algorithm: string): Promise<KeyObject> {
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

/** `node:crypto` signs only messages, so the paddings of RFC 8017 are spelled out here. */
export function signDigest(key: KeyObject, algorithm: string, digest: Buffer) {
  const hash = hashOf(algorithm)!;
  if (algorithm.startsWith("EC_")) {
    const scalar = Buffer.from(key.export({ format: "jwk" }).d!, "base64url");
    return Buffer.from(curveOf(algorithm).signer.sign(digest, scalar, { prehash: false, format: "der" }));
  }
  if (algorithm.includes("PKCS1"))
    return privateEncrypt(key, Buffer.concat([Buffer.from(DIGEST_INFO[hash]!, "hex"), digest]));

  const hashAll = (...parts: Buffer[]) => createHash(hash).update(Buffer.concat(parts)).digest();
  const salt = randomBytes(digest.length);
  const seed = hashAll(Buffer.alloc(8), digest, salt);
  const zeros = Buffer.alloc(modulusOf(algorithm) / 8 - 2 * digest.length - 2);
  const block = Buffer.concat([zeros, Buffer.of(1), salt]);
  const mask = Buffer.concat(
    Array.from({ length: 16 }, (_, count) => hashAll(seed, Buffer.of(0, 0, 0, count))),
  );
  const masked = block.map((byte, index) => (byte ^ mask[index]!) & (index === 0 ? 0x7f : 0xff));
  return privateEncrypt(
    { key, padding: constants.RSA_NO_PADDING },
    Buffer.concat([masked, seed, Buffer.of(0xbc)]),
  );
}
