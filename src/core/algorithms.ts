import { KeyhingeError } from "./errors.js";
import { quote, suggest } from "./text.js";

/** A hash, as `node:crypto` names it. */
export type HashName = "sha1" | "sha256" | "sha384" | "sha512";

/** A signature or MAC algorithm, by its JOSE name. */
export type SignatureAlgorithm = `${"RS" | "PS" | "ES" | "HS"}${256 | 384 | 512}` | "ES256K" | "Ed25519";

/** An encryption or key wrap algorithm, by its JOSE name. `C20P` and `XC20P` are (X)ChaCha20-Poly1305. */
export type EncryptionAlgorithm =
  | "RSA-OAEP"
  | "RSA-OAEP-256"
  | "RSA-OAEP-512"
  | "RSA1_5"
  | `A${128 | 192 | 256}${"GCM" | "KW"}`
  | "C20P"
  | "XC20P";

/** Any algorithm. */
export type Algorithm = SignatureAlgorithm | EncryptionAlgorithm;

/** What a key or an algorithm is for. `"sign"` covers verify; `"encrypt"` covers decrypt, wrap and unwrap. */
export type KeyUsage = "sign" | "encrypt";

/** One row of the algorithm table. */
export interface AlgorithmSpec {
  readonly usage: KeyUsage;
  readonly scheme:
    | "pkcs1"
    | "pss"
    | "ecdsa"
    | "eddsa"
    | "hmac"
    | "oaep"
    | "pkcs1-encrypt"
    | "aead"
    | "key-wrap";
  /** A key type, or a family of them such as `rsa`. */
  readonly key: string;
  readonly hash?: HashName;
  /** Signs a digest of the message, so that only the digest need travel. */
  readonly prehashed?: true;
  /** Needs no secret to verify or encrypt. */
  readonly asymmetric?: true;
  /** ECDSA: the length of `r` and of `s`. */
  readonly scalarBytes?: number;
}

const rsaSignature = (scheme: "pkcs1" | "pss", hash: HashName): AlgorithmSpec => ({
  usage: "sign",
  scheme,
  key: "rsa",
  hash,
  prehashed: true,
  asymmetric: true,
});
const ecdsa = (key: string, hash: HashName, scalarBytes: number): AlgorithmSpec => ({
  usage: "sign",
  scheme: "ecdsa",
  key,
  hash,
  prehashed: true,
  asymmetric: true,
  scalarBytes,
});

/** Every algorithm. Of those that a key allows, the first here is its default. */
export const ALGORITHMS: Readonly<Record<Algorithm, AlgorithmSpec>> = {
  RS256: rsaSignature("pkcs1", "sha256"),
  RS384: rsaSignature("pkcs1", "sha384"),
  RS512: rsaSignature("pkcs1", "sha512"),
  PS256: rsaSignature("pss", "sha256"),
  PS384: rsaSignature("pss", "sha384"),
  PS512: rsaSignature("pss", "sha512"),
  ES256: ecdsa("ec-p256", "sha256", 32),
  ES384: ecdsa("ec-p384", "sha384", 48),
  ES512: ecdsa("ec-p521", "sha512", 66),
  ES256K: ecdsa("ec-secp256k1", "sha256", 32),
  Ed25519: { usage: "sign", scheme: "eddsa", key: "ed25519", asymmetric: true },
  HS256: { usage: "sign", scheme: "hmac", key: "hmac", hash: "sha256" },
  HS384: { usage: "sign", scheme: "hmac", key: "hmac", hash: "sha384" },
  HS512: { usage: "sign", scheme: "hmac", key: "hmac", hash: "sha512" },
  "RSA-OAEP-256": { usage: "encrypt", scheme: "oaep", key: "rsa", hash: "sha256", asymmetric: true },
  "RSA-OAEP-512": { usage: "encrypt", scheme: "oaep", key: "rsa", hash: "sha512", asymmetric: true },
  "RSA-OAEP": { usage: "encrypt", scheme: "oaep", key: "rsa", hash: "sha1", asymmetric: true },
  RSA1_5: { usage: "encrypt", scheme: "pkcs1-encrypt", key: "rsa", asymmetric: true },
  A256GCM: { usage: "encrypt", scheme: "aead", key: "aes-256" },
  A192GCM: { usage: "encrypt", scheme: "aead", key: "aes-192" },
  A128GCM: { usage: "encrypt", scheme: "aead", key: "aes-128" },
  A256KW: { usage: "encrypt", scheme: "key-wrap", key: "aes-256" },
  A192KW: { usage: "encrypt", scheme: "key-wrap", key: "aes-192" },
  A128KW: { usage: "encrypt", scheme: "key-wrap", key: "aes-128" },
  C20P: { usage: "encrypt", scheme: "aead", key: "chacha20" },
  XC20P: { usage: "encrypt", scheme: "aead", key: "xchacha20" },
};

/** The length of each hash's digest. */
export const DIGEST_BYTES: Readonly<Record<HashName, number>> = {
  sha1: 20,
  sha256: 32,
  sha384: 48,
  sha512: 64,
};

const NAMES = Object.keys(ALGORITHMS) as Algorithm[];

/** The algorithm with this name, or undefined. `EdDSA` is `Ed25519`. */
export function findAlgorithm(name: unknown): Algorithm | undefined {
  if (name === "EdDSA") return "Ed25519";
  return typeof name === "string" && Object.hasOwn(ALGORITHMS, name) ? (name as Algorithm) : undefined;
}

/** Like {@link findAlgorithm}, but an unknown name is an error. */
export function parseAlgorithm(name: unknown): Algorithm {
  const algorithm = findAlgorithm(name);
  if (algorithm) return algorithm;
  const text = String(name);
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `There is no algorithm ${quote(text)}. ${suggest(text, NAMES)}`,
  );
}

/** The algorithms that fit a key type such as `rsa-2048`, for one usage or both. */
export function algorithmsFor(type: string, usage?: KeyUsage): Algorithm[] {
  return NAMES.filter((name) => {
    const spec = ALGORITHMS[name];
    return (type === spec.key || type.startsWith(`${spec.key}-`)) && (!usage || spec.usage === usage);
  });
}

/** The default among a key's algorithms. `RSA1_5` is open to padding oracles, so it must be asked for. */
export function defaultAlgorithm(allowed: readonly Algorithm[], usage: KeyUsage): Algorithm | undefined {
  return NAMES.find(
    (name) => ALGORITHMS[name].usage === usage && name !== "RSA1_5" && allowed.includes(name),
  );
}
