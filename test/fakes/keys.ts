// Key material and signatures as the fakes of Vault and AWS KMS need them: DER for ECDSA, and Ed25519.
import * as crypto from "node:crypto";
import * as base from "./azure/cryptography.js";

const nextRsaKey = base.rsaKeySource();

/** A key of a kind such as `rsa-2048`, `P-256`, `P-256K`, `ed25519`, or any other name with its bits. */
export function generateKey(kind: string): crypto.KeyObject {
  if (kind.startsWith("P-")) return base.newEcKey(kind);
  if (kind === "ed25519") return crypto.generateKeyPairSync("ed25519").privateKey;
  const bits = Number(kind.split("-")[1]);
  return kind.startsWith("rsa") ? nextRsaKey(bits)! : crypto.createSecretKey(crypto.randomBytes(bits / 8));
}

const signatures = (key: crypto.KeyObject) => base.CURVES[base.curveOf(key)!].ecdsa.Signature;

/** Signs by the key's type. `rsaAlgorithm` is a JOSE name. Ed25519 takes `digest` as its message. */
export function signDigest(key: crypto.KeyObject, digest: Buffer, rsaAlgorithm: string) {
  if (key.asymmetricKeyType === "ed25519") return crypto.sign(null, digest, key);
  if (key.asymmetricKeyType === "rsa") return base.signDigest(key, rsaAlgorithm, digest);
  return Buffer.from(
    signatures(key)
      .fromBytes(base.signDigest(key, "ES", digest))
      .toBytes("der"),
  );
}

/** Checks what {@link signDigest} makes. */
export function verifyDigest(key: crypto.KeyObject, signature: Buffer, digest: Buffer, rsaAlgorithm: string) {
  if (key.asymmetricKeyType === "ed25519") return crypto.verify(null, digest, key, signature);
  if (key.asymmetricKeyType === "rsa") return base.verifyDigest(key, rsaAlgorithm, digest, signature);
  try {
    const raw = signatures(key).fromBytes(signature, "der").toBytes();
    return base.verifyDigest(key, "ES", digest, Buffer.from(raw));
  } catch {
    return false;
  }
}

/** Undoes RSA-OAEP with SHA-256, and AES key wrap with padding if more than one RSA block is there. */
export function unwrapImport(key: crypto.KeyObject, wrapped: Buffer) {
  const blockBytes = key.asymmetricKeyDetails!.modulusLength! / 8;
  const first = base.rsaDecrypt(key, "RSA-OAEP-256", wrapped.subarray(0, blockBytes));
  if (wrapped.length === blockBytes) return first;
  const cipher = crypto.createDecipheriv("id-aes256-wrap-pad", first, Buffer.from("A65959A6", "hex"));
  return Buffer.concat([cipher.update(wrapped.subarray(blockBytes)), cipher.final()]);
}
