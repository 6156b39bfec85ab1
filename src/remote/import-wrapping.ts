import { createCipheriv, type KeyObject, publicEncrypt, randomBytes } from "node:crypto";

/** The initial value of AES key wrap with padding (RFC 5649). */
const KWP_IV = Buffer.from("a65959a6", "hex");

/**
 * A key as services take it for import, PKCS#11's `CKM_RSA_AES_KEY_WRAP`: a fresh AES-256 key under RSA-OAEP
 * with SHA-256, then the secret or the PKCS#8 under that key.
 */
export function wrapForImport(key: KeyObject, wrappingKey: KeyObject): Buffer {
  const material = key.type === "secret" ? key.export() : key.export({ type: "pkcs8", format: "der" });
  const transportKey = randomBytes(32);
  try {
    const cipher = createCipheriv("id-aes256-wrap-pad", transportKey, KWP_IV);
    const wrappedTransportKey = publicEncrypt({ key: wrappingKey, oaepHash: "sha256" }, transportKey);
    return Buffer.concat([wrappedTransportKey, cipher.update(material), cipher.final()]);
  } finally {
    material.fill(0);
    transportKey.fill(0);
  }
}
