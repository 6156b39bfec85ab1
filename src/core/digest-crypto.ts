// Signatures over a digest. `crypto.sign` always hashes its input, so these go by other routes.
import {
  constants,
  createPrivateKey,
  createPublicKey,
  type KeyObject,
  privateEncrypt,
  publicDecrypt,
  randomBytes,
} from "node:crypto";
import type { ECDSA } from "@noble/curves/abstract/weierstrass.js";
import type { BitString, OctetString, Sequence } from "asn1js";
import type { AlgorithmSpec, HashName } from "./algorithms.js";
import { ecdsaToDer, ecdsaToRaw } from "./ecdsa-encoding.js";
import { digestInfo, encodePss, matchesPss } from "./rsa-padding.js";

/** Signs a digest with an RSA or EC private key. ECDSA comes back in DER. */
export async function signDigest(key: KeyObject, spec: AlgorithmSpec, digest: Uint8Array): Promise<Buffer> {
  const hash = spec.hash as HashName;
  if (spec.scheme === "pkcs1") return privateEncrypt(key, digestInfo(hash, digest));
  if (spec.scheme === "pss") {
    const encoded = encodePss(hash, digest, randomBytes(digest.length), modulusBits(key)) as Buffer;
    return privateEncrypt({ key: await plainRsa(key), padding: constants.RSA_NO_PADDING }, encoded);
  }
  const curve = await loadCurve(spec.key);
  const secret = Buffer.from(key.export({ format: "jwk" }).d ?? "", "base64url");
  try {
    const raw = curve.sign(digest, secret, { prehash: false, extraEntropy: true });
    return ecdsaToDer(raw, spec.scalarBytes ?? 0) as Buffer;
  } finally {
    secret.fill(0);
  }
}

/** Verifies a signature over a digest. ECDSA is in DER. */
export async function verifyDigest(
  key: KeyObject,
  spec: AlgorithmSpec,
  digest: Uint8Array,
  signature: Uint8Array,
): Promise<boolean> {
  if (spec.scheme !== "ecdsa") return verifyRsaDigest(await plainRsa(key), spec, digest, signature);
  const raw = ecdsaToRaw(signature, spec.scalarBytes ?? 0);
  if (!raw) return false;
  const curve = await loadCurve(spec.key);
  const { x = "", y = "" } = key.export({ format: "jwk" });
  const point = Buffer.concat([Buffer.of(4), Buffer.from(x, "base64url"), Buffer.from(y, "base64url")]);
  try {
    // Services and tokens do not normalise S.
    return curve.verify(raw, digest, point, { prehash: false, lowS: false });
  } catch {
    return false;
  }
}

function verifyRsaDigest(
  key: KeyObject,
  spec: AlgorithmSpec,
  digest: Uint8Array,
  signature: Uint8Array,
): boolean {
  const hash = spec.hash as HashName;
  try {
    if (spec.scheme === "pkcs1") return publicDecrypt(key, signature).equals(digestInfo(hash, digest));
    const encoded = publicDecrypt({ key, padding: constants.RSA_NO_PADDING }, signature);
    return matchesPss(hash, digest, encoded, modulusBits(key));
  } catch {
    return false;
  }
}

/** OpenSSL refuses raw RSA to a key that is marked for PSS. The PKCS#1 key inside has no such mark. */
async function plainRsa(key: KeyObject): Promise<KeyObject> {
  if (key.asymmetricKeyType !== "rsa-pss") return key;
  const { fromBER } = await import("asn1js");
  const isPublic = key.type === "public";
  const { result } = fromBER(key.export({ type: isPublic ? "spki" : "pkcs8", format: "der" }));
  const inner = (result as Sequence).valueBlock.value[isPublic ? 1 : 2] as BitString | OctetString;
  const input = { key: Buffer.from(inner.valueBlock.valueHexView), format: "der", type: "pkcs1" } as const;
  return isPublic ? createPublicKey(input) : createPrivateKey(input);
}

/** The size of an RSA key. */
export function modulusBits(key: KeyObject): number {
  return key.asymmetricKeyDetails?.modulusLength ?? 0;
}

async function loadCurve(type: string): Promise<ECDSA> {
  if (type === "ec-secp256k1") return (await import("@noble/curves/secp256k1.js")).secp256k1;
  const { p256, p384, p521 } = await import("@noble/curves/nist.js");
  return type === "ec-p256" ? p256 : type === "ec-p384" ? p384 : p521;
}
