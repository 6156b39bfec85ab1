// Cloud KMS fixes size, padding and hash together, under one name for each version.
import { ALGORITHMS, type Algorithm } from "../../src/core/algorithms.js";
import type { NewKey } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import type { CryptoKey, Version } from "./methods.js";

type Row = readonly [name: string, type: string, algorithm: Algorithm];

const rsa = (bits: number): Row[] => [
  [`RSA_SIGN_PKCS1_${bits}_SHA256`, `rsa-${bits}`, "RS256"],
  [`RSA_SIGN_PSS_${bits}_SHA256`, `rsa-${bits}`, "PS256"],
  [`RSA_DECRYPT_OAEP_${bits}_SHA256`, `rsa-${bits}`, "RSA-OAEP-256"],
  [`RSA_DECRYPT_OAEP_${bits}_SHA1`, `rsa-${bits}`, "RSA-OAEP"],
];

/** Of a type's rows for one usage, the first is its default. */
const ROWS: readonly Row[] = [
  ...[2048, 3072, 4096].flatMap(rsa),
  ["RSA_SIGN_PKCS1_4096_SHA512", "rsa-4096", "RS512"],
  ["RSA_SIGN_PSS_4096_SHA512", "rsa-4096", "PS512"],
  ["RSA_DECRYPT_OAEP_4096_SHA512", "rsa-4096", "RSA-OAEP-512"],
  ["EC_SIGN_P256_SHA256", "ec-p256", "ES256"],
  ["EC_SIGN_P384_SHA384", "ec-p384", "ES384"],
  ["EC_SIGN_SECP256K1_SHA256", "ec-secp256k1", "ES256K"],
  ["EC_SIGN_ED25519", "ed25519", "Ed25519"],
  ["HMAC_SHA256", "hmac-256", "HS256"],
  ["HMAC_SHA384", "hmac-384", "HS384"],
  ["HMAC_SHA512", "hmac-512", "HS512"],
  ["GOOGLE_SYMMETRIC_ENCRYPTION", "aes-256", "A256GCM"],
  ["EXTERNAL_SYMMETRIC_ENCRYPTION", "aes-256", "A256GCM"],
];

/** The key type and algorithms behind Google's name. One that keyhinge lacks keeps its name, and allows none. */
export function readAlgorithm(name: unknown): { type: string; algorithms: Algorithm[] } {
  const row = ROWS.find(([known]) => known === name);
  if (row) return { type: row[1], algorithms: [row[2]] };
  return { type: String(name).toLowerCase().replaceAll("_", "-"), algorithms: [] };
}

/** Whether versions of this algorithm belong to a key with a primary version. */
export function hasPrimary(name: unknown): boolean {
  return String(name).endsWith("_SYMMETRIC_ENCRYPTION");
}

/** Google's name for a key of this type under `algorithm`, or under its default for `usage`. */
export function algorithmName({
  type,
  usage,
  algorithm,
}: Pick<NewKey<string>, "type" | "usage" | "algorithm">): string {
  const rows = ROWS.filter((row) => row[1] === type && ALGORITHMS[row[2]].usage === usage);
  const row = rows.find((candidate) => candidate[2] === (algorithm ?? candidate[2]));
  if (row) return row[0];
  const types = [...new Set(ROWS.filter((row) => row[2] === (algorithm ?? row[2])).map((row) => row[1]))];
  const ways = [
    rows.length > 0 && `the algorithm ${rows.map((row) => row[2]).join(" or ")}`,
    types.length > 0 && `a key of type ${types.join(" or ")}`,
  ];
  throw new KeyhingeError(
    "UNSUPPORTED",
    `Cloud KMS has no ${type} key${algorithm ? ` for ${algorithm}` : ""}. Use ${ways.filter(Boolean).join(", or ") || "another backend"}.`,
  );
}

/** The purpose and version template of a new key. */
export function templateFor(key: NewKey<string>): Pick<CryptoKey, "purpose" | "versionTemplate"> {
  const { type, usage, hsm = type === "ec-secp256k1" } = key;
  if (type === (hsm ? "ed25519" : "ec-secp256k1")) {
    const message = `Cloud KMS holds ${type} keys only in ${hsm ? "software" : "an HSM"}. Leave hsm out.`;
    throw new KeyhingeError("UNSUPPORTED", message);
  }
  const asymmetric = usage === "sign" ? "ASYMMETRIC_SIGN" : "ASYMMETRIC_DECRYPT";
  const secret = usage === "sign" ? "MAC" : "ENCRYPT_DECRYPT";
  return {
    purpose: /^(aes|hmac)-/.test(type) ? secret : asymmetric,
    versionTemplate: {
      algorithm: algorithmName(key) as Version["algorithm"],
      protectionLevel: hsm ? "HSM" : "SOFTWARE",
    },
  };
}
