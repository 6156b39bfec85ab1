// Which mechanism stands for each algorithm, and which algorithms a key's attributes allow.
import {
  ALGORITHMS,
  type Algorithm,
  type AlgorithmSpec,
  algorithmsFor,
  DIGEST_BYTES,
  type HashName,
} from "../../src/core/algorithms.js";
import { CKA, CKM, CKO, type Mechanism } from "./cryptoki.js";
import type { TokenKey } from "./keys.js";
import { isKey } from "./objects.js";

/** pkcs11js's names for the structures of parameters. Its older form for GCM leaves a field unset. */
const STRUCTURE = { RSA_OAEP: 4, RSA_PSS: 5, AES_GCM_V240: 7 };
const CKZ_DATA_SPECIFIED = 1;

const HASHES: Readonly<Record<HashName, { hashAlg: number; mgf: number }>> = {
  sha1: { hashAlg: CKM.SHA_1, mgf: 1 },
  sha256: { hashAlg: CKM.SHA256, mgf: 2 },
  sha384: { hashAlg: CKM.SHA384, mgf: 3 },
  sha512: { hashAlg: CKM.SHA512, mgf: 4 },
};
const HMACS: Readonly<Record<string, number>> = {
  sha256: CKM.SHA256_HMAC,
  sha384: CKM.SHA384_HMAC,
  sha512: CKM.SHA512_HMAC,
};

/** The sizes of an AES-GCM frame's parts. */
export const GCM = { ivBytes: 12, tagBytes: 16 } as const;

/** The mechanism for an algorithm. AES-GCM needs {@link gcmMechanism} instead, to run. */
export function mechanismFor(algorithm: Algorithm): Mechanism {
  const { scheme, hash = "sha256" } = ALGORITHMS[algorithm];
  switch (scheme) {
    case "pkcs1":
    case "pkcs1-encrypt":
      return { mechanism: CKM.RSA_PKCS };
    case "pss":
      return {
        mechanism: CKM.RSA_PKCS_PSS,
        parameter: { type: STRUCTURE.RSA_PSS, ...HASHES[hash], saltLen: DIGEST_BYTES[hash] },
      };
    case "oaep":
      return {
        mechanism: CKM.RSA_PKCS_OAEP,
        parameter: { type: STRUCTURE.RSA_OAEP, ...HASHES[hash], source: CKZ_DATA_SPECIFIED },
      };
    case "ecdsa":
      return { mechanism: CKM.ECDSA };
    case "eddsa":
      return { mechanism: CKM.EDDSA };
    case "hmac":
      return { mechanism: HMACS[hash] as number };
    case "aead":
      return { mechanism: CKM.AES_GCM };
    case "key-wrap":
      return { mechanism: CKM.AES_KEY_WRAP };
  }
}

/** AES-GCM with its parameters. */
export function gcmMechanism(iv: Buffer, aad: Buffer | undefined): Mechanism {
  const sizes = { ivBits: 8 * GCM.ivBytes, tagBits: 8 * GCM.tagBytes };
  return {
    mechanism: CKM.AES_GCM,
    parameter: { type: STRUCTURE.AES_GCM_V240, iv, ...sizes, ...(aad && { aad }) },
  };
}

/** The size in a key type such as `rsa-2048`, in bytes. */
export function keyBytes(type: string): number {
  return Math.ceil(Number(/-(\d+)$/.exec(type)?.[1]) / 8);
}

/** The algorithms that the key's attributes and the token's list of mechanisms allow. */
export function declaredAlgorithms(key: TokenKey, mechanisms: ReadonlySet<number>): Algorithm[] {
  return algorithmsFor(key.type).filter((algorithm) => {
    const spec = ALGORITHMS[algorithm];
    if (!isLongEnough(key, spec)) return false;
    // Verifying happens here, not on the token. Nothing is encrypted to a key whose private half is not there.
    if (!isKey(key)) return spec.usage === "sign" && key.uses.has(CKA.VERIFY);
    const { mechanism } = mechanismFor(algorithm);
    return (
      mechanisms.has(mechanism) && (key.allowedMechanisms?.includes(mechanism) ?? true) && permits(key, spec)
    );
  });
}

function permits({ uses, objectClass }: TokenKey, { usage, scheme }: AlgorithmSpec): boolean {
  if (usage === "sign") return uses.has(CKA.SIGN);
  if (objectClass === CKO.PRIVATE_KEY) return uses.has(CKA.DECRYPT) || uses.has(CKA.UNWRAP);
  return uses.has(scheme === "aead" ? CKA.DECRYPT : CKA.UNWRAP);
}

function isLongEnough({ type }: TokenKey, { scheme, hash = "sha256" }: AlgorithmSpec): boolean {
  if (scheme === "pss" || scheme === "oaep") return keyBytes(type) >= 2 * DIGEST_BYTES[hash] + 2;
  // Tokens, like RFC 7518, want a key as long as the hash. For the shortest hash, the token decides.
  return scheme !== "hmac" || hash === "sha256" || keyBytes(type) >= DIGEST_BYTES[hash];
}
