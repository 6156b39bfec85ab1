// Between JOSE's names and WebCrypto's dictionaries.
import type { KeyObject } from "node:crypto";
import { ALGORITHMS, type Algorithm, DIGEST_BYTES, type HashName } from "../../core/algorithms.js";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";

const SCHEME_NAMES: Readonly<Record<string, string>> = {
  pkcs1: "RSASSA-PKCS1-v1_5",
  pss: "RSA-PSS",
  ecdsa: "ECDSA",
  eddsa: "Ed25519",
  hmac: "HMAC",
  oaep: "RSA-OAEP",
};

const CURVE_NAMES: Readonly<Record<string, string>> = {
  "ec-p256": "P-256",
  "ec-p384": "P-384",
  "ec-p521": "P-521",
  "ec-secp256k1": "K-256",
};

/** A `CryptoKey`'s `algorithm`. */
export interface KeyAlgorithm {
  name: string;
  hash?: { name: string };
  namedCurve?: string;
  modulusLength?: number;
  publicExponent?: Uint8Array;
}

/** What WebCrypto says of a key that is used with this algorithm. */
export function keyAlgorithmOf(algorithm: Algorithm, publicKey: KeyObject | undefined): KeyAlgorithm {
  const { scheme, key, hash } = ALGORITHMS[algorithm];
  const name = SCHEME_NAMES[scheme];
  if (!name) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `${algorithm} has no WebCrypto form that a backend can serve. Use a signing key or RSA-OAEP, or the key's own methods.`,
    );
  }
  if (scheme === "ecdsa") return { name, namedCurve: CURVE_NAMES[key] };
  if (!hash) return { name };
  const { modulusLength, publicExponent } = publicKey?.asymmetricKeyDetails ?? {};
  const hex = publicExponent?.toString(16);
  const rsa = hex && {
    modulusLength,
    publicExponent: Uint8Array.from(Buffer.from(hex.length % 2 ? `0${hex}` : hex, "hex")),
  };
  return { name, hash: { name: hashName(hash) }, ...rsa };
}

/** Refuses a call's parameters unless the key's algorithm does exactly what they ask. */
export function checkParameters(algorithm: Algorithm, parameters: unknown): void {
  const { scheme, hash } = ALGORITHMS[algorithm];
  const { hash: askedHash, saltLength, label } = Object(parameters) as Record<string, unknown>;
  const refuse = (fault: string): never => {
    throw new KeyhingeError("UNSUPPORTED", `This CryptoKey is for ${algorithm}, which ${fault}.`);
  };
  const wayOut = "Ask for that, or give toWebCrypto another algorithm";
  const name = SCHEME_NAMES[scheme] as string;
  if (nameOf(parameters) !== name.toUpperCase())
    refuse(`is ${name}, not ${quote(nameOf(parameters))}. ${wayOut}`);
  // WebCrypto takes an RSA or HMAC hash from the key, but a library that names one will write it in its output.
  if (hash && (askedHash !== undefined || scheme === "ecdsa") && nameOf(askedHash) !== hashName(hash))
    refuse(`hashes with ${hashName(hash)}, not ${quote(nameOf(askedHash))}. ${wayOut}`);
  if (scheme === "pss" && saltLength !== DIGEST_BYTES[hash as HashName])
    refuse(`has a saltLength of ${DIGEST_BYTES[hash as HashName]}. Ask for that`);
  if (scheme === "oaep" && (label as ArrayBuffer | undefined)?.byteLength)
    refuse("has no label. Leave it out");
}

function hashName(hash: HashName): string {
  return hash.replace("sha", "SHA-");
}

function nameOf(identifier: unknown): string {
  const name =
    typeof identifier === "string" ? identifier : (identifier as { name?: unknown } | undefined)?.name;
  return String(name ?? "").toUpperCase();
}
