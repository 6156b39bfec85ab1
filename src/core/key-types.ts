import { createPublicKey, type KeyObject } from "node:crypto";
import { KeyhingeError } from "./errors.js";

/** The key types that `create` makes. */
export const KEY_TYPES = [
  "rsa-2048",
  "rsa-3072",
  "rsa-4096",
  "ec-p256",
  "ec-p384",
  "ec-p521",
  "ec-secp256k1",
  "ed25519",
  "aes-256",
  "hmac-256",
] as const;

/** A key type that `create` makes. */
export type KeyType = (typeof KEY_TYPES)[number];

/** The type of an existing key, which may have another size, such as `rsa-1024` or `aes-128`. */
export type AnyKeyType = KeyType | (string & {});

/** OpenSSL's name for the curve of each elliptic key type. */
export const CURVES: Readonly<Record<string, string>> = {
  "ec-p256": "prime256v1",
  "ec-p384": "secp384r1",
  "ec-p521": "secp521r1",
  "ec-secp256k1": "secp256k1",
};

/** The type of a public or private key. */
export function keyTypeOf(key: KeyObject): AnyKeyType {
  if (key.asymmetricKeyType === "ec" && !isSoundEcKey(key))
    throw new KeyhingeError(
      "INVALID_KEY_DATA",
      "The elliptic curve key is damaged. Copy or export it again.",
    );
  const { modulusLength, namedCurve } = key.asymmetricKeyDetails ?? {};
  if (key.asymmetricKeyType === "rsa" || key.asymmetricKeyType === "rsa-pss") return `rsa-${modulusLength}`;
  if (key.asymmetricKeyType === "ed25519") return "ed25519";
  const type = Object.keys(CURVES).find((candidate) => CURVES[candidate] === namedCurve);
  if (type) return type;
  throw new KeyhingeError(
    "UNSUPPORTED",
    `Keys of type ${namedCurve ?? key.asymmetricKeyType} are not supported. Use RSA, P-256, P-384, P-521, secp256k1 or Ed25519.`,
  );
}

/**
 * OpenSSL loads a key with too long a scalar, or with the point at infinity, and Node then aborts the process
 * when asked for its details. Exporting such a key only throws, or shows the empty point.
 */
export function isSoundEcKey(key: KeyObject): boolean {
  try {
    if (key.type === "private") key.export({ type: "sec1", format: "der" });
    const spki = (key.type === "public" ? key : createPublicKey(key)).export({ type: "spki", format: "der" });
    return spki.length > 40 && !spki.toString("hex").endsWith("02010103020000");
  } catch {
    return false;
  }
}
