// The methods that use key material.
import {
  createCipheriv,
  createDecipheriv,
  createHash,
  createHmac,
  createPublicKey,
  privateDecrypt,
  privateEncrypt,
  randomBytes,
  sign,
} from "node:crypto";
import { digestBytes, hashOf, purposeOf, signDigest } from "./material.js";
import { requireState, type Store } from "./resources.js";
import { checksum, invalid, only, unready, verified } from "./rules.js";

const MAX_BYTES = 65_536;
const MAX_HSM_BYTES = 8192;
const AAD = "additionalAuthenticatedData";
const UNDECRYPTABLE = "Decryption failed: the ciphertext is invalid.";

function required(request: any, field: string, maxBytes = MAX_BYTES): Buffer {
  const data = request[field];
  if (!data?.length) throw invalid(`The field ${field} is required.`);
  if (data.length > maxBytes) throw invalid(`The field ${field} must be no larger than ${maxBytes} bytes.`);
  return data;
}

function requirePurpose(name: string, purpose: string | undefined, wanted: string) {
  if (!purpose?.startsWith(wanted))
    throw unready(`Operation requested for Key ${name} has incorrect key purpose: ${purpose}.`);
}

export function operationMethods(store: Store) {
  function usable(name: string, purpose: string) {
    const { algorithm, protectionLevel } = requireState(store.get("CryptoKeyVersion", name), "ENABLED");
    requirePurpose(name, purposeOf(algorithm), purpose);
    return { algorithm, protectionLevel, key: store.materials.get(name)!, hash: hashOf(algorithm)! };
  }

  function symmetricKey(name: string) {
    const key = store.get("CryptoKey", name);
    requirePurpose(name, key.purpose, "ENCRYPT_DECRYPT");
    return key;
  }

  function macOf(request: any) {
    const { key, hash, protectionLevel } = usable(request.name, "MAC");
    const mac = createHmac(hash, key).update(required(request, "data")).digest();
    return {
      mac,
      reply: { name: request.name, protectionLevel, verifiedDataCrc32c: verified(request, "data") },
    };
  }

  return {
    GetPublicKey(request: any) {
      only(request, "name");
      const { key, algorithm, protectionLevel } = usable(request.name, "ASYMMETRIC");
      const pem = createPublicKey(key).export({ type: "spki", format: "pem" });
      return { name: request.name, algorithm, protectionLevel, pem, pemCrc32c: checksum(Buffer.from(pem)) };
    },

    AsymmetricSign(request: any) {
      const { key, algorithm, hash, protectionLevel } = usable(request.name, "ASYMMETRIC_SIGN");
      if ((request.digest || request.digestCrc32c) && (request.data?.length || request.dataCrc32c))
        throw invalid("Only one of digest and data may be set.");
      const data = request.digest && hash ? undefined : required(request, "data");
      const digest = hash && (data ? createHash(hash).update(data).digest() : request.digest[hash]);
      if (hash && digest?.length !== digestBytes(hash))
        throw invalid(`The requested digest type or length is not valid for algorithm ${algorithm}.`);
      const flags = {
        verifiedDataCrc32c: verified(request, "data"),
        verifiedDigestCrc32c: verified(request, "digest", digest),
      };
      const signWhole = () =>
        algorithm.includes("_RAW_") ? privateEncrypt(key, data!) : sign(null, data!, key);
      const signature = hash ? signDigest(key, algorithm, digest) : signWhole();
      return {
        ...flags,
        name: request.name,
        protectionLevel,
        signature,
        signatureCrc32c: checksum(signature),
      };
    },

    AsymmetricDecrypt(request: any) {
      const { key, hash, protectionLevel } = usable(request.name, "ASYMMETRIC_DECRYPT");
      const ciphertext = required(request, "ciphertext");
      const verifiedCiphertextCrc32c = verified(request, "ciphertext");
      try {
        const plaintext = privateDecrypt({ key, oaepHash: hash }, ciphertext);
        return { plaintext, plaintextCrc32c: checksum(plaintext), verifiedCiphertextCrc32c, protectionLevel };
      } catch {
        throw invalid(UNDECRYPTABLE);
      }
    },

    MacSign(request: any) {
      const { mac, reply } = macOf(request);
      return { ...reply, mac, macCrc32c: checksum(mac) };
    },

    MacVerify(request: any) {
      const { mac, reply } = macOf(request);
      if (required(request, "mac").length !== mac.length)
        throw invalid(`The mac must have ${mac.length} bytes.`);
      const success = mac.equals(request.mac);
      return {
        ...reply,
        success,
        verifiedSuccessIntegrity: success,
        verifiedMacCrc32c: verified(request, "mac"),
      };
    },

    // The real format is opaque. Like it, this one names its version: 4 bytes, then IV, data and tag.
    Encrypt(request: any) {
      const name = request.name?.includes("/cryptoKeyVersions/")
        ? request.name
        : symmetricKey(request.name).primary?.name;
      if (!name) throw unready(`${request.name} has no primary version.`);
      const { key, protectionLevel } = usable(name, "ENCRYPT_DECRYPT");
      const aad = request[AAD]?.length ? required(request, AAD) : Buffer.alloc(0);
      const plaintext = required(
        request,
        "plaintext",
        protectionLevel === "HSM" ? MAX_HSM_BYTES - aad.length : MAX_BYTES,
      );
      const head = randomBytes(16);
      head.writeUInt32BE(Number(name.split("/").at(-1)));
      const cipher = createCipheriv("aes-256-gcm", key, head.subarray(4)).setAAD(aad);
      const ciphertext = Buffer.concat([head, cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
      return {
        name,
        protectionLevel,
        ciphertext,
        ciphertextCrc32c: checksum(ciphertext),
        verifiedPlaintextCrc32c: verified(request, "plaintext"),
        verifiedAdditionalAuthenticatedDataCrc32c: verified(request, AAD),
      };
    },

    Decrypt(request: any) {
      const { primary } = symmetricKey(request.name);
      const ciphertext = required(request, "ciphertext", 2 * MAX_BYTES);
      verified(request, "ciphertext");
      verified(request, AAD);
      const name = `${request.name}/cryptoKeyVersions/${ciphertext.length > 32 && ciphertext.readUInt32BE()}`;
      if (!store.materials.has(name)) throw invalid(UNDECRYPTABLE);
      const { key, protectionLevel } = usable(name, "ENCRYPT_DECRYPT");
      const decipher = createDecipheriv("aes-256-gcm", key, ciphertext.subarray(4, 16));
      decipher.setAAD(request[AAD] ?? Buffer.alloc(0)).setAuthTag(ciphertext.subarray(-16));
      try {
        const plaintext = Buffer.concat([decipher.update(ciphertext.subarray(16, -16)), decipher.final()]);
        return {
          plaintext,
          plaintextCrc32c: checksum(plaintext),
          usedPrimary: name === primary?.name,
          protectionLevel,
        };
      } catch {
        throw invalid(UNDECRYPTABLE);
      }
    },
  };
}
