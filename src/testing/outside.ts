// `node:crypto` as the outside party. Nothing here reads the algorithm table, so a slip there shows too.
import * as crypto from "node:crypto";
import { promisify } from "node:util";
import type { DsaEncoding, EncryptionAlgorithm, SignatureAlgorithm } from "../index.js";

const CURVES: Readonly<Record<string, string>> = {
  "ec-p256": "prime256v1",
  "ec-p384": "secp384r1",
  "ec-p521": "secp521r1",
  "ec-secp256k1": "secp256k1",
};
const generateKeyPair = promisify(crypto.generateKeyPair);

/** The hash of a signature or MAC algorithm; null for Ed25519. */
export function hashOf(algorithm: SignatureAlgorithm): string | null {
  return algorithm === "Ed25519" ? null : `sha${algorithm.slice(2, 5)}`;
}

/** The digest of a message, or undefined if the algorithm does not sign digests. */
export function digestFor(algorithm: SignatureAlgorithm, message: Uint8Array): Buffer | undefined {
  const hash = hashOf(algorithm);
  return hash && !algorithm.startsWith("HS") ? crypto.createHash(hash).update(message).digest() : undefined;
}

function paddingOf(algorithm: SignatureAlgorithm): crypto.SigningOptions {
  const { RSA_PKCS1_PSS_PADDING: padding, RSA_PSS_SALTLEN_DIGEST: saltLength } = crypto.constants;
  return algorithm.startsWith("PS") ? { padding, saltLength } : {};
}

/** Whether a signature verifies. A PSS salt must be as long as the digest. */
export function verifies(
  key: crypto.KeyObject,
  algorithm: SignatureAlgorithm,
  message: Uint8Array,
  signature: Uint8Array,
  dsaEncoding: DsaEncoding = "der",
): boolean {
  return crypto.verify(hashOf(algorithm), message, { key, dsaEncoding, ...paddingOf(algorithm) }, signature);
}

/** A signature, or under a secret key a MAC. */
export function sign(key: crypto.KeyObject, algorithm: SignatureAlgorithm, message: Uint8Array): Buffer {
  const hash = hashOf(algorithm);
  if (hash && key.type === "secret") return crypto.createHmac(hash, key).update(message).digest();
  return crypto.sign(hash, message, { key, ...paddingOf(algorithm) });
}

function rsaPaddingOf(algorithm: EncryptionAlgorithm): { padding: number; oaepHash?: string } {
  if (algorithm === "RSA1_5") return { padding: crypto.constants.RSA_PKCS1_PADDING };
  const oaepHash = `sha${algorithm.split("-")[2] ?? 1}`;
  return { padding: crypto.constants.RSA_PKCS1_OAEP_PADDING, oaepHash };
}

/** One RSA block. */
export function encryptTo(key: crypto.KeyObject, algorithm: EncryptionAlgorithm, data: Uint8Array): Buffer {
  return crypto.publicEncrypt({ key, ...rsaPaddingOf(algorithm) }, data);
}

/** The length of an RSA key's blocks. */
export function blockBytes(key: crypto.KeyObject): number {
  return Math.ceil((key.asymmetricKeyDetails?.modulusLength ?? 0) / 8);
}

/** The most that one RSA block holds. */
export function blockCapacity(key: crypto.KeyObject, algorithm: EncryptionAlgorithm): number {
  const { oaepHash } = rsaPaddingOf(algorithm);
  return blockBytes(key) - (oaepHash ? 2 * crypto.createHash(oaepHash).digest().length + 2 : 11);
}

/** Opens an OAEP block, an RFC 3394 wrapped key, or AES-GCM as `iv(12) ‖ data ‖ tag(16)`. */
export function decrypt(key: crypto.KeyObject, algorithm: EncryptionAlgorithm, data: Uint8Array): Buffer {
  if (key.type === "private") return crypto.privateDecrypt({ key, ...rsaPaddingOf(algorithm) }, data);
  if (algorithm === "A256KW") {
    const unwrapper = crypto.createDecipheriv("id-aes256-wrap", key, Buffer.alloc(8, 0xa6));
    return Buffer.concat([unwrapper.update(data), unwrapper.final()]);
  }
  const decipher = crypto.createDecipheriv("aes-256-gcm", key, data.subarray(0, 12));
  decipher.setAuthTag(data.subarray(-16));
  return Buffer.concat([decipher.update(data.subarray(12, -16)), decipher.final()]);
}

/** A private or secret key that no backend has seen. */
export async function generate(type: string): Promise<crypto.KeyObject> {
  const namedCurve = CURVES[type];
  if (namedCurve) return (await generateKeyPair("ec", { namedCurve })).privateKey;
  if (type === "ed25519") return (await generateKeyPair("ed25519")).privateKey;
  const bits = Number(type.split("-")[1]);
  if (type.startsWith("rsa-")) return (await generateKeyPair("rsa", { modulusLength: bits })).privateKey;
  return crypto.createSecretKey(crypto.randomBytes(bits / 8));
}

/** The key type of a public key. */
export function typeOf(key: crypto.KeyObject): string | undefined {
  const { modulusLength, namedCurve } = key.asymmetricKeyDetails ?? {};
  if (modulusLength) return `rsa-${modulusLength}`;
  return Object.keys(CURVES).find((type) => CURVES[type] === namedCurve) ?? key.asymmetricKeyType;
}

/** A public key in a form that can be compared. */
export function fingerprint(key: crypto.KeyObject): string {
  const publicKey = key.type === "private" ? crypto.createPublicKey(key) : key;
  const spki = publicKey.export({ type: "spki", format: "der" });
  return crypto.createHash("sha256").update(spki).digest("hex");
}
