// The cryptography of Azure's fakes. Padding comes from node-forge, so that it shares nothing with the product.
import {
  constants,
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  generatePrimeSync,
  type KeyObject,
  privateDecrypt,
  privateEncrypt,
  publicDecrypt,
  publicEncrypt,
} from "node:crypto";
import { p256, p384, p521 } from "@noble/curves/nist.js";
import { secp256k1 } from "@noble/curves/secp256k1.js";
import forge from "node-forge";

/** By Key Vault's name for the curve. */
export const CURVES = {
  "P-256": { jose: "P-256", algorithm: "ES256", ecdsa: p256 },
  "P-384": { jose: "P-384", algorithm: "ES384", ecdsa: p384 },
  "P-521": { jose: "P-521", algorithm: "ES512", ecdsa: p521 },
  "P-256K": { jose: "secp256k1", algorithm: "ES256K", ecdsa: secp256k1 },
};

export const SIGNATURE_ALGORITHM = /^([RPE]S(256|384|512)|ES256K)$/;
export const digestBytes = (algorithm: string) => Number(algorithm.slice(2, 5)) / 8;

const EXPONENT = 65537n;
const pools = new Map<number, { primes: bigint[]; keys: KeyObject[] }>();

/** A source of RSA keys that differ. They share primes, which makes hundreds cheap and none of them safe. */
export function rsaKeySource() {
  const taken = new Map<number, number>();
  return (bits: number) => {
    const pool = pools.get(bits) ?? { primes: [], keys: [] };
    pools.set(bits, pool);
    const index = taken.get(bits) ?? 0;
    taken.set(bits, index + 1);
    while (pool.keys.length <= index) {
      const prime = generatePrimeSync(bits / 2, { bigint: true });
      if (prime % EXPONENT === 1n) continue;
      pool.keys.push(...pool.primes.map((other) => rsaKeyOf(prime, other)));
      pool.primes.push(prime);
    }
    return pool.keys[index];
  };
}

function rsaKeyOf(p: bigint, q: bigint) {
  const d = inverse(EXPONENT, (p - 1n) * (q - 1n));
  const numbers = { n: p * q, e: EXPONENT, d, p, q, dp: d % (p - 1n), dq: d % (q - 1n), qi: inverse(q, p) };
  const fields = Object.entries(numbers).map(([name, value]) => {
    const hex = value.toString(16);
    return [name, Buffer.from(hex.length % 2 ? `0${hex}` : hex, "hex").toString("base64url")];
  });
  return createPrivateKey({ format: "jwk", key: { kty: "RSA", ...Object.fromEntries(fields) } });
}

function inverse(value: bigint, modulus: bigint) {
  let [a, b, x, y] = [value, modulus, 1n, 0n];
  while (b !== 0n) [a, b, x, y] = [b, a % b, y, x - (a / b) * y];
  return (x + modulus) % modulus;
}

export const newEcKey = (curve: string) =>
  generateKeyPairSync("ec", { namedCurve: CURVES[curve].jose }).privateKey;

const jwks = new WeakMap<KeyObject, any>();

/** Goes through DER, because exporting a freshly generated key as a JWK can deadlock Node 20. */
function jwkOf(key: KeyObject) {
  if (!jwks.has(key)) {
    const der = { format: "der", type: "pkcs8" } as const;
    jwks.set(key, createPrivateKey({ ...der, key: key.export(der) }).export({ format: "jwk" }));
  }
  return jwks.get(key);
}

export const curveOf = (key: KeyObject) =>
  Object.keys(CURVES).find((name) => CURVES[name].jose === jwkOf(key).crv);

/** The public fields of a JWK, as Key Vault spells them. */
export function publicFields(key: KeyObject) {
  if (key.type === "secret") return {};
  const { n, e, x, y } = jwkOf(key);
  return n ? { n, e } : { crv: curveOf(key), x, y };
}

export function canSign(key: KeyObject, algorithm: string) {
  if (key.asymmetricKeyType === "rsa") return /^[RP]S/.test(algorithm);
  return key.asymmetricKeyType === "ec" && CURVES[curveOf(key)!].algorithm === algorithm;
}

function pss(algorithm: string) {
  const hash = forge.md[`sha${algorithm.slice(2)}`];
  const mgf = forge.mgf.mgf1.create(hash.create());
  return forge.pss.create({ md: hash.create(), mgf, saltLength: digestBytes(algorithm) });
}

function digestInfo(algorithm: string, digest: Buffer) {
  const { create, Class, Type, oidToDer, toDer } = forge.asn1;
  const node = (type, value) => create(Class.UNIVERSAL, type, Array.isArray(value), value);
  const oid = oidToDer(forge.pki.oids[`sha${algorithm.slice(2)}`]).getBytes();
  const info = node(Type.SEQUENCE, [
    node(Type.SEQUENCE, [node(Type.OID, oid), node(Type.NULL, "")]),
    node(Type.OCTETSTRING, digest.toString("binary")),
  ]);
  return Buffer.from(toDer(info).getBytes(), "binary");
}

const bare = (key: KeyObject) => ({ key, padding: constants.RSA_NO_PADDING });
const bitsOf = (key: KeyObject) => key.asymmetricKeyDetails!.modulusLength!;
// The service does not normalise S.
const AS_GIVEN = { prehash: false, lowS: false };

/** ECDSA comes out as `r ‖ s`. */
export function signDigest(key: KeyObject, algorithm: string, digest: Buffer): Buffer {
  if (algorithm.startsWith("RS")) return privateEncrypt(key, digestInfo(algorithm, digest));
  if (algorithm.startsWith("PS")) {
    const hashed = { digest: () => forge.util.createBuffer(digest.toString("binary")) };
    return privateEncrypt(bare(key), Buffer.from(pss(algorithm).encode(hashed, bitsOf(key)), "binary"));
  }
  const secret = Buffer.from(jwkOf(key).d, "base64url");
  return Buffer.from(CURVES[curveOf(key)!].ecdsa.sign(digest, secret, { ...AS_GIVEN, extraEntropy: true }));
}

export function verifyDigest(key: KeyObject, algorithm: string, digest: Buffer, signature: Buffer): boolean {
  try {
    if (algorithm.startsWith("RS"))
      return publicDecrypt(key, signature).equals(digestInfo(algorithm, digest));
    if (algorithm.startsWith("PS")) {
      const encoded = publicDecrypt(bare(key), signature).toString("binary");
      return pss(algorithm).verify(digest.toString("binary"), encoded, bitsOf(key));
    }
    const { x, y } = jwkOf(key);
    const point = Buffer.concat([Buffer.of(4), Buffer.from(x, "base64url"), Buffer.from(y, "base64url")]);
    return CURVES[curveOf(key)!].ecdsa.verify(signature, digest, point, AS_GIVEN);
  } catch {
    return false;
  }
}

export const RSA_PADDINGS = {
  "RSA-OAEP": { padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: "sha1" },
  "RSA-OAEP-256": { padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: "sha256" },
  RSA1_5: { padding: constants.RSA_PKCS1_PADDING },
};

export const rsaEncrypt = (key: KeyObject, algorithm: string, plaintext: Buffer) =>
  publicEncrypt({ key: createPublicKey(key), ...RSA_PADDINGS[algorithm] }, plaintext);

export function rsaDecrypt(key: KeyObject, algorithm: string, ciphertext: Buffer) {
  if (algorithm !== "RSA1_5") return privateDecrypt({ key, ...RSA_PADDINGS[algorithm] }, ciphertext);
  // Node refuses to remove this padding itself.
  const block = privateDecrypt(bare(key), ciphertext);
  const separator = block.indexOf(0, 2);
  if (block.readUInt16BE() !== 2 || separator < 10) throw new Error("Bad padding");
  return block.subarray(separator + 1);
}
