// AWS KMS's cryptographic operations, after its API reference.
import * as crypto from "node:crypto";
import { signDigest, verifyDigest } from "../keys.js";
import { Exception, KeyStore } from "./key-store.js";

const SIGNING: Record<string, RegExp> = {
  ECC_NIST_P256: /^ECDSA_SHA_256$/,
  ECC_SECG_P256K1: /^ECDSA_SHA_256$/,
  ECC_NIST_P384: /^ECDSA_SHA_384$/,
  ECC_NIST_P521: /^ECDSA_SHA_512$/,
  ECC_NIST_EDWARDS25519: /^ED25519_SHA_512$/,
};

const text = (bytes: Buffer) => bytes.toString("base64");

function blob(encoded: string | undefined, field: string, maxBytes: number) {
  const bytes = Buffer.from(encoded ?? "", "base64");
  if (bytes.length > 0 && bytes.length <= maxBytes) return bytes;
  throw new Exception("Validation", `Value '${encoded}' at '${field}' failed to satisfy constraint`);
}

/** The whole service. */
export class KmsModel extends KeyStore {
  Sign(request: any) {
    const { KeyId, key, toSign } = this.#signing(request);
    return { KeyId, Signature: text(signDigest(key, ...toSign)) };
  }

  Verify(request: any) {
    const { KeyId, key, toSign } = this.#signing(request);
    if (!verifyDigest(key, blob(request.Signature, "signature", 6144), ...toSign))
      throw new Exception("KMSInvalidSignature");
    return { KeyId, SignatureValid: true };
  }

  GenerateMac({ KeyId, MacAlgorithm, Message }: any) {
    const { metadata, material } = this.usable(KeyId, "GENERATE_VERIFY_MAC");
    const bits = metadata.KeySpec.slice(5);
    if (MacAlgorithm !== `HMAC_SHA_${bits}`) throw new Exception("InvalidKeyUsage");
    const mac = crypto.createHmac(`sha${bits}`, material[0]!).update(blob(Message, "message", 4096));
    return { KeyId: metadata.Arn, Mac: mac.digest("base64") };
  }

  VerifyMac(request: any) {
    const { KeyId, Mac } = this.GenerateMac(request);
    if (Mac !== request.Mac) throw new Exception("KMSInvalidMac");
    return { KeyId, MacValid: true };
  }

  Encrypt(request: any) {
    const { KeyId, material, oaepHash, header, aad } = this.#cipher(request);
    const plaintext = blob(request.Plaintext, "plaintext", 4096);
    if (oaepHash)
      return {
        KeyId,
        CiphertextBlob: text(crypto.publicEncrypt({ key: material[0]!, oaepHash }, plaintext)),
      };
    const nonce = crypto.randomBytes(12);
    const cipher = crypto.createCipheriv("aes-256-gcm", material.at(-1)!, nonce).setAAD(aad);
    const parts = [
      header,
      Buffer.of(material.length - 1),
      nonce,
      cipher.update(plaintext),
      cipher.final(),
      cipher.getAuthTag(),
    ];
    return { KeyId, CiphertextBlob: text(Buffer.concat(parts)) };
  }

  Decrypt(request: any) {
    const { KeyId, material, oaepHash, header, aad } = this.#cipher(request);
    const data = blob(request.CiphertextBlob, "ciphertextBlob", 6144);
    if (!oaepHash && !data.subarray(0, 36).equals(header)) throw new Exception("IncorrectKey");
    try {
      if (oaepHash)
        return { KeyId, Plaintext: text(crypto.privateDecrypt({ key: material[0]!, oaepHash }, data)) };
      const cipher = crypto.createDecipheriv("aes-256-gcm", material[data[36]!]!, data.subarray(37, 49));
      cipher.setAAD(aad).setAuthTag(data.subarray(-16));
      return {
        KeyId,
        Plaintext: text(Buffer.concat([cipher.update(data.subarray(49, -16)), cipher.final()])),
      };
    } catch {
      throw new Exception("InvalidCiphertext");
    }
  }

  #signing({ KeyId, SigningAlgorithm: algorithm, Message, MessageType = "RAW" }: any) {
    const { metadata, material } = this.usable(KeyId, "SIGN_VERIFY");
    if (!(SIGNING[metadata.KeySpec] ?? /^RSASSA_/).test(algorithm))
      throw new Exception(
        "InvalidKeyUsage",
        `Algorithm ${algorithm} is incompatible with key spec ${metadata.KeySpec}.`,
      );
    const message = blob(Message, "message", 4096);
    const bits = algorithm.slice(-3);
    const pure = algorithm.startsWith("ED");
    if (MessageType === "DIGEST" && (pure || message.length * 8 !== Number(bits)))
      throw new Exception("Validation", "Digest is invalid");
    const digest = pure || MessageType === "DIGEST" ? message : crypto.hash(`sha${bits}`, message, "buffer");
    return {
      KeyId: metadata.Arn,
      key: material[0]!,
      toSign: [digest, `${algorithm.includes("PSS") ? "PS" : "RS"}${bits}`] as const,
    };
  }

  #cipher({ KeyId, EncryptionAlgorithm = "SYMMETRIC_DEFAULT", EncryptionContext = {} }: any) {
    const { metadata, material } = this.usable(KeyId, "ENCRYPT_DECRYPT");
    const oaepHash = { RSAES_OAEP_SHA_1: "sha1", RSAES_OAEP_SHA_256: "sha256" }[
      EncryptionAlgorithm as string
    ];
    if (!!oaepHash !== metadata.KeySpec.startsWith("RSA")) throw new Exception("InvalidKeyUsage");
    const aad = Buffer.from(JSON.stringify(Object.entries(EncryptionContext).sort()));
    return { KeyId: metadata.Arn, material, oaepHash, header: Buffer.from(metadata.KeyId), aad };
  }
}
