// Public keys and curves, as PKCS#11 writes them.
import { createPublicKey, ECDH, type JsonWebKey, type KeyObject } from "node:crypto";
import { CURVES } from "../../src/core/key-types.js";
import { CKA } from "./cryptoki.js";
import type { AttributeValues } from "./session.js";

interface Curve {
  /** `CKA_EC_PARAMS` in hexadecimal: the OID, then any other form that tokens use. */
  readonly parameters: readonly [string, ...string[]];
  readonly jwkName: string;
  readonly coordinateBytes: number;
}

/** The curves, by key type. */
export const TOKEN_CURVES: Readonly<Record<string, Curve>> = {
  "ec-p256": { parameters: ["06082a8648ce3d030107"], jwkName: "P-256", coordinateBytes: 32 },
  "ec-p384": { parameters: ["06052b81040022"], jwkName: "P-384", coordinateBytes: 48 },
  "ec-p521": { parameters: ["06052b81040023"], jwkName: "P-521", coordinateBytes: 66 },
  "ec-secp256k1": { parameters: ["06052b8104000a"], jwkName: "secp256k1", coordinateBytes: 32 },
  ed25519: {
    // RFC 8410's OID, the name "edwards25519", and GnuPG's OID.
    parameters: ["06032b6570", "130c656477617264733235353139", "06092b06010401da470f01"],
    jwkName: "Ed25519",
    coordinateBytes: 32,
  },
};

/** The key type for `CKA_EC_PARAMS`, if it is a curve that we know. */
export function curveType(parameters: Buffer | undefined): string | undefined {
  const hex = parameters?.toString("hex") ?? "";
  return Object.keys(TOKEN_CURVES).find((type) => TOKEN_CURVES[type]?.parameters.includes(hex));
}

/** The key in `CKA_MODULUS` and `CKA_PUBLIC_EXPONENT`, if both are there. */
export function rsaPublicKey(values: AttributeValues): KeyObject | undefined {
  const [n, e] = [CKA.MODULUS, CKA.PUBLIC_EXPONENT].map((type) => values.get(type)?.toString("base64url"));
  return n && e ? fromJwk(() => ({ kty: "RSA", n, e })) : undefined;
}

/** The key in a `CKA_EC_POINT`. The standard wraps the point in an OCTET STRING; some tokens do not. */
export function curvePublicKey(type: string, value: Buffer | undefined): KeyObject | undefined {
  const curve = TOKEN_CURVES[type];
  if (!curve || !value) return undefined;
  const { jwkName: crv, coordinateBytes: size } = curve;
  const lengths = type === "ed25519" ? [size] : [1 + 2 * size, 1 + size];
  const point = lengths
    .map((length) => value.subarray(-length))
    .find(
      (tail, index) =>
        tail.length === lengths[index] && (tail.equals(value) || wrapPoint(tail).equals(value)),
    );
  if (!point) return undefined;
  return fromJwk(() => {
    if (type === "ed25519") return { kty: "OKP", crv, x: point.toString("base64url") };
    const full = ECDH.convertKey(point, CURVES[type] as string) as Buffer;
    const [x, y] = [full.subarray(1, 1 + size), full.subarray(1 + size)];
    return { kty: "EC", crv, x: x.toString("base64url"), y: y.toString("base64url") };
  });
}

/** A point as `CKA_EC_POINT`. */
export function wrapPoint(point: Buffer): Buffer {
  return Buffer.concat([Buffer.of(4, ...(point.length > 127 ? [0x81] : []), point.length), point]);
}

/** A certificate's key, unless Node cannot read it. */
export function publicKeyOf(certificate: { publicKey: KeyObject } | undefined): KeyObject | undefined {
  try {
    return certificate?.publicKey;
  } catch {
    return undefined;
  }
}

function fromJwk(jwk: () => JsonWebKey): KeyObject | undefined {
  try {
    return createPublicKey({ key: jwk(), format: "jwk" });
  } catch {
    return undefined;
  }
}
