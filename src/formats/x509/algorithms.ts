// How X.509 and CMS name hashes and signature algorithms.
import { constants, type KeyObject, type VerifyKeyObjectInput, verify } from "node:crypto";
import { ALGORITHMS, DIGEST_BYTES, type HashName, type SignatureAlgorithm } from "../../core/algorithms.js";
import type { Value } from "../asn1/read.js";
import { constructedTag, explicit, integer, nullValue, oid, sequence } from "../asn1/write.js";

const HASHES: Readonly<Record<HashName, { digest: string; pkcs1: string; ecdsa: string }>> = {
  sha1: { digest: "1.3.14.3.2.26", pkcs1: "1.2.840.113549.1.1.5", ecdsa: "1.2.840.10045.4.1" },
  sha256: { digest: "2.16.840.1.101.3.4.2.1", pkcs1: "1.2.840.113549.1.1.11", ecdsa: "1.2.840.10045.4.3.2" },
  sha384: { digest: "2.16.840.1.101.3.4.2.2", pkcs1: "1.2.840.113549.1.1.12", ecdsa: "1.2.840.10045.4.3.3" },
  sha512: { digest: "2.16.840.1.101.3.4.2.3", pkcs1: "1.2.840.113549.1.1.13", ecdsa: "1.2.840.10045.4.3.4" },
};
const HASH_NAMES = Object.keys(HASHES) as HashName[];
const RSA_KEY = "1.2.840.113549.1.1.1";
const EC_KEY = "1.2.840.10045.2.1";
const RSA_PSS = "1.2.840.113549.1.1.10";
const MGF1 = "1.2.840.113549.1.1.8";
const ED25519 = "1.3.101.112";
const KEY_KINDS = { pkcs1: ["rsa"], pss: ["rsa", "rsa-pss"], ecdsa: ["ec"], eddsa: ["ed25519"] };

/** A signature algorithm as others use it: any hash with any curve, and any salt. */
export interface Scheme {
  kind: keyof typeof KEY_KINDS;
  hash: HashName;
  saltLength?: number;
}

/** The scheme of one of our algorithms. With Ed25519, CMS digests the content by SHA-512 (RFC 8419). */
export function schemeOf(algorithm: SignatureAlgorithm): Scheme {
  const { scheme, hash = "sha512" } = ALGORITHMS[algorithm];
  return { kind: scheme as Scheme["kind"], hash, saltLength: DIGEST_BYTES[hash] };
}

/** The `AlgorithmIdentifier` of a hash. Windows writes and expects the `NULL`; RFC 5754 leaves it out. */
export function hashIdentifier(hash: HashName, withNull = true): Buffer {
  return sequence(oid(HASHES[hash].digest), withNull && nullValue());
}

/** The `AlgorithmIdentifier` of a signature. */
export function signatureIdentifier({ kind, hash }: Scheme): Buffer {
  if (kind === "eddsa") return sequence(oid(ED25519));
  if (kind !== "pss") return sequence(oid(HASHES[hash][kind]), kind === "pkcs1" && nullValue());
  const parameters = sequence(
    explicit(0, hashIdentifier(hash)),
    explicit(1, sequence(oid(MGF1), hashIdentifier(hash))),
    explicit(2, integer(DIGEST_BYTES[hash])),
  );
  return sequence(oid(RSA_PSS), parameters);
}

/** The same for a CMS signer, where PKCS#1 v1.5 goes by the key's identifier (RFC 3370, 3.2). */
export function signerIdentifier(scheme: Scheme): Buffer {
  return scheme.kind === "pkcs1" ? sequence(oid(RSA_KEY), nullValue()) : signatureIdentifier(scheme);
}

/** The hash that an `AlgorithmIdentifier` names, if it is one of ours. */
export function readHash(identifier: Value): HashName | undefined {
  const id = identifier.fields().next().oid();
  return HASH_NAMES.find((hash) => HASHES[hash].digest === id);
}

/** The scheme that an `AlgorithmIdentifier` names, if it is known. CMS may name the hash apart. */
export function readScheme(identifier: Value, namedHash?: HashName): Scheme | undefined {
  const fields = identifier.fields();
  const id = fields.next().oid();
  if (id === ED25519) return { kind: "eddsa", hash: "sha512" };
  if (id === RSA_PSS) return readPss(fields.next());
  if (id === RSA_KEY || id === EC_KEY)
    return namedHash && { kind: id === RSA_KEY ? "pkcs1" : "ecdsa", hash: namedHash };
  for (const kind of ["pkcs1", "ecdsa"] as const) {
    const hash = HASH_NAMES.find((name) => HASHES[name][kind] === id);
    if (hash) return { kind, hash };
  }
  return undefined;
}

function readPss(parameters: Value): Scheme | undefined {
  const fields = parameters.fields();
  const [digest, mask, salt] = [0, 1, 2].map((number) => fields.optional(constructedTag(number))?.only());
  const hash = digest ? readHash(digest) : "sha1";
  const maskFields = mask?.fields();
  const maskHash = maskFields ? maskFields.next().oid() === MGF1 && readHash(maskFields.next()) : "sha1";
  const saltLength = Number(salt?.integer() ?? 20);
  return hash && hash === maskHash && saltLength >= 0 ? { kind: "pss", hash, saltLength } : undefined;
}

/** Runs a check by `node:crypto` with the key set up for the scheme. An unfit key or signature is false. */
export function checkWith(
  key: KeyObject,
  { kind, saltLength }: Scheme,
  check: (input: VerifyKeyObjectInput) => boolean,
): boolean {
  if (!KEY_KINDS[kind].includes(key.asymmetricKeyType ?? "")) return false;
  try {
    return check(kind === "pss" ? { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength } : { key });
  } catch {
    return false;
  }
}

/** Whether `signature` is this key's, over `message`. */
export function verifies(
  key: KeyObject,
  scheme: Scheme,
  message: Uint8Array,
  signature: Uint8Array,
): boolean {
  const hash = scheme.kind === "eddsa" ? null : scheme.hash;
  return checkWith(key, scheme, (input) => verify(hash, message, input, signature));
}

/** The three fields that a certificate, a request and a revocation list share. */
export interface Signed {
  body: Value;
  algorithm: Value;
  scheme: Scheme | undefined;
  signature: Buffer;
}

/** Splits a certificate, a request or a revocation list. */
export function readSigned(value: Value): Signed {
  const fields = value.fields();
  const [body, algorithm, signature] = [fields.next(), fields.next(), fields.next()];
  // Nothing signs the count of unused bits, so any other would give one certificate many thumbprints.
  const scheme = signature.content[0] === 0 ? readScheme(algorithm) : undefined;
  return { body, algorithm, scheme, signature: signature.bits() };
}

/** Whether this key signed it. */
export function isSignedBy({ body, scheme, signature }: Signed, key: KeyObject): boolean {
  return !!scheme && verifies(key, scheme, body.encoded, signature);
}
