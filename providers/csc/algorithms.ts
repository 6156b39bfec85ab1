// Algorithms as the API names them, by OID.
import {
  ALGORITHMS,
  algorithmsFor,
  DIGEST_BYTES,
  type SignatureAlgorithm,
} from "../../src/core/algorithms.js";

const RSA = "1.2.840.113549.1.1.1";
const PSS = "1.2.840.113549.1.1.10";
const EC_PUBLIC_KEY = "1.2.840.10045.2.1";

/** `arc` ends the hash's own OID, which is 2.16.840.1.101.3.4.2.arc. */
const HASHES = {
  sha256: { arc: 1, pkcs1: "1.2.840.113549.1.1.11", ecdsa: "1.2.840.10045.4.3.2" },
  sha384: { arc: 2, pkcs1: "1.2.840.113549.1.1.12", ecdsa: "1.2.840.10045.4.3.3" },
  sha512: { arc: 3, pkcs1: "1.2.840.113549.1.1.13", ecdsa: "1.2.840.10045.4.3.4" },
} as const;

const hashOf = (algorithm: SignatureAlgorithm): keyof typeof HASHES =>
  ALGORITHMS[algorithm].hash as keyof typeof HASHES;

/** The OID of an algorithm's hash. */
export function hashOidOf(algorithm: SignatureAlgorithm): string {
  return `2.16.840.1.101.3.4.2.${HASHES[hashOf(algorithm)].arc}`;
}

/** The `signAlgo` of each algorithm that a key of this type can use, given the OIDs that its credential lists. */
export function signAlgosFor(type: string, listed: readonly string[]): Map<SignatureAlgorithm, string> {
  const found = new Map<SignatureAlgorithm, string>();
  for (const algorithm of algorithmsFor(type, "sign") as SignatureAlgorithm[]) {
    const { scheme, prehashed } = ALGORITHMS[algorithm];
    if (!prehashed) continue;
    const { pkcs1, ecdsa } = HASHES[hashOf(algorithm)];
    const candidates = scheme === "pss" ? [PSS] : scheme === "pkcs1" ? [pkcs1, RSA] : [ecdsa, EC_PUBLIC_KEY];
    const oid = candidates.find((candidate) => listed.includes(candidate));
    if (oid) found.set(algorithm, oid);
  }
  return found;
}

/** For PSS, the DER of RSASSA-PSS-params in base64: the hash, MGF1 with the same, and a salt of its length. */
export function signAlgoParamsOf(algorithm: SignatureAlgorithm): string | undefined {
  if (ALGORITHMS[algorithm].scheme !== "pss") return undefined;
  const hash = hashOf(algorithm);
  const identifier = `300d060960864801650304020${HASHES[hash].arc}0500`;
  const fields = [
    `a00f${identifier}`,
    `a11c301a06092a864886f70d010108${identifier}`,
    `a2030201${DIGEST_BYTES[hash].toString(16)}`,
  ];
  return Buffer.from(`3034${fields.join("")}`, "hex").toString("base64");
}
