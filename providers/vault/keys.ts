// Transit's record of a key, and what it says of each version.
import { createPublicKey, type KeyObject } from "node:crypto";
import { type Algorithm, algorithmsFor } from "../../src/core/algorithms.js";
import type { KeyDescription } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";
import type { KeyState } from "../../src/core/types.js";
import { strangeReply } from "./errors.js";

/** The data of `GET keys/NAME`. */
export interface TransitKey {
  type: string;
  latest_version: number;
  min_available_version?: number;
  min_decryption_version?: number;
  min_encryption_version?: number;
  key_size?: number;
  auto_rotate_period?: number;
  derived?: boolean;
  exportable?: boolean;
  imported_key?: boolean;
  soft_deleted?: boolean;
  /** By version: seconds since the epoch for a secret key. HMAC keys may have none. */
  keys?: Record<string, number | { public_key?: string; creation_time?: string; certificate_chain?: string }>;
}

/** Transit's name for each key type, but for HMAC keys, which have a size. */
export const TRANSIT_TYPES: Readonly<Record<string, string>> = {
  "rsa-2048": "rsa-2048",
  "rsa-3072": "rsa-3072",
  "rsa-4096": "rsa-4096",
  "ec-p256": "ecdsa-p256",
  "ec-p384": "ecdsa-p384",
  "ec-p521": "ecdsa-p521",
  ed25519: "ed25519",
  "aes-128": "aes128-gcm96",
  "aes-256": "aes256-gcm96",
  chacha20: "chacha20-poly1305",
  xchacha20: "xchacha20-poly1305",
};

/** The ciphers that Transit has. Each key type has one, and no request can choose another. */
export const CIPHERS: readonly Algorithm[] = ["RSA-OAEP-256", "A256GCM", "A128GCM", "C20P", "XC20P"];

/** The key in a reply's data. */
export function transitKey(data: Record<string, unknown>): TransitKey {
  if (typeof data.type !== "string" || !Number.isSafeInteger(data.latest_version)) throw strangeReply();
  return data as unknown as TransitKey;
}

/** A version as Transit takes it. */
export function versionNumber(version: string): number {
  if (/^[1-9]\d{0,8}$/.test(version)) return Number(version);
  throw new KeyhingeError("NOT_FOUND", `There is no version ${quote(version)}. Transit counts from 1.`);
}

/** One version of a key; by default the latest. */
export function describeVersion(key: TransitKey, version?: string, withPublicKey = true): KeyDescription {
  const number = version === undefined ? key.latest_version : versionNumber(version);
  if (number > key.latest_version) {
    throw new KeyhingeError(
      "NOT_FOUND",
      `There is no version ${number}. The latest is ${key.latest_version}.`,
    );
  }
  const { type, algorithms } = kindOf(key);
  const entry = key.keys?.[number];
  const { public_key: encoded, creation_time: created } = typeof entry === "object" ? entry : {};
  const createdAt = typeof entry === "number" ? entry * 1000 : created;
  return {
    type,
    version: String(number),
    state: stateOf(key, number),
    algorithms,
    createdAt: createdAt ? new Date(createdAt) : undefined,
    rotationPeriod: key.auto_rotate_period || undefined,
    publicKey: withPublicKey && encoded && algorithms.length > 0 ? publicKeyOf(type, encoded) : undefined,
    details: {
      transitType: key.type,
      ...(key.derived && { derived: "true" }),
      ...(key.exportable && { exportable: "true" }),
      ...(key.imported_key && { imported: "true" }),
      ...(number < (key.min_encryption_version ?? 0) && {
        minEncryptionVersion: `${key.min_encryption_version}`,
      }),
    },
  };
}

/** The versions that have not been trimmed away, newest first. */
export function versionsOf(key: TransitKey): string[] {
  const count = key.latest_version - Math.max(1, key.min_available_version ?? 0) + 1;
  return Array.from({ length: count }, (_, index) => String(key.latest_version - index));
}

function kindOf(key: TransitKey): Pick<KeyDescription, "type" | "algorithms"> {
  const type =
    key.type === "hmac"
      ? `hmac-${8 * (key.key_size ?? 32)}`
      : Object.keys(TRANSIT_TYPES).find((name) => TRANSIT_TYPES[name] === key.type);
  if (!type) return { type: key.type, algorithms: [] };
  const ciphers = algorithmsFor(type, "encrypt").filter((name) => CIPHERS.includes(name));
  return { type, algorithms: [...algorithmsFor(type, "sign"), ...ciphers] };
}

function stateOf(key: TransitKey, version: number): KeyState {
  if (version < (key.min_available_version ?? 0)) return "destroyed";
  if (key.soft_deleted) return "deleted";
  return version < (key.min_decryption_version ?? 0) ? "disabled" : "enabled";
}

function publicKeyOf(type: string, encoded: string): KeyObject {
  try {
    if (type !== "ed25519") return createPublicKey(encoded);
    const x = Buffer.from(encoded, "base64").toString("base64url");
    return createPublicKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x } });
  } catch {
    throw strangeReply();
  }
}
