// Key Vault's keys and properties in keyhinge's terms.
import { createPublicKey, type KeyObject } from "node:crypto";
import type * as Keys from "@azure/keyvault-keys";
import { ALGORITHMS, type Algorithm, algorithmsFor } from "../../src/core/algorithms.js";
import type { KeyDescription } from "../../src/core/backend.js";
import { asBuffer } from "../../src/core/bytes.js";
import { keyTypeOf } from "../../src/core/key-types.js";
import { printable } from "../../src/core/text.js";
import { malformedReply } from "./refusals.js";

/** The service cannot take a date off a version, so these two, in seconds, stand for none. */
export const NO_DATE = { nbf: 0, exp: 253_402_300_799 } as const;

/** Key Vault's name for each curve, and the size of a coordinate. */
export const CURVES: Readonly<
  Record<string, { readonly crv: string; readonly jose: string; readonly bytes: number }>
> = {
  "ec-p256": { crv: "P-256", jose: "P-256", bytes: 32 },
  "ec-p384": { crv: "P-384", jose: "P-384", bytes: 48 },
  "ec-p521": { crv: "P-521", jose: "P-521", bytes: 66 },
  "ec-secp256k1": { crv: "P-256K", jose: "secp256k1", bytes: 32 },
};

const SIGNING = ["sign", "verify"];
const ENCRYPTING = ["encrypt", "decrypt"];
const WRAPPING = ["wrapKey", "unwrapKey"];

/** What a listing tells of a key or a version. */
export function describeProperties(
  properties: Keys.KeyProperties,
): Partial<KeyDescription> & Pick<KeyDescription, "state"> {
  const { enabled, tags, createdOn, updatedOn, notBefore, expiresOn, scheduledPurgeDate, recoveryId } =
    properties as Keys.DeletedKey["properties"];
  const { id, managed, recoveryLevel } = properties;
  return {
    state: recoveryId ? "deleted" : enabled === false ? "disabled" : "enabled",
    tags: tags ?? {},
    createdAt: createdOn || undefined,
    updatedAt: updatedOn || undefined,
    notBefore: notBefore || undefined,
    expiresAt: expiresOn && expiresOn.getTime() < NO_DATE.exp * 1000 ? expiresOn : undefined,
    purgeAt: scheduledPurgeDate || undefined,
    details: {
      ...(id && { id }),
      ...(recoveryLevel && { recoveryLevel }),
      ...(managed && { managed: "true" }),
    },
  };
}

/** One version. `reply` is the JSON that the SDK made `key` from. */
export function describeKey(
  { key = {}, properties }: Keys.KeyVaultKey,
  reply: Record<string, unknown>,
): KeyDescription {
  const { version } = properties;
  const { kty, keyOps } = key;
  if (!version || !kty) throw malformedReply();
  const listed = describeProperties(properties);
  const publicKey = publicKeyOf(key);
  const type = publicKey ? keyTypeOf(publicKey) : otherType(key, Object(reply.attributes).key_size);
  return {
    ...listed,
    type,
    version,
    algorithms: allowedAlgorithms(type, keyOps),
    hsm: kty.endsWith("-HSM"),
    publicKey: listed.state === "enabled" ? publicKey : undefined,
    details: { ...listed.details, ...(keyOps && { operations: keyOps.join(" ") }) },
  };
}

/** The service does not say how long an AES key is before API 2026, so one that is called 256 may be shorter. */
export function withEveryAesSize(description: KeyDescription): KeyDescription {
  if (description.type !== "aes-256") return description;
  const algorithms = ["aes-256", "aes-192", "aes-128"].flatMap(
    (type) => withType(description, type).algorithms,
  );
  return { ...description, algorithms: [...new Set(algorithms)] };
}

/** The description of a secret key whose size is known from elsewhere. */
export function withType(description: KeyDescription, type: string): KeyDescription {
  return {
    ...description,
    type,
    algorithms: allowedAlgorithms(type, description.details?.operations?.split(" ")),
  };
}

/** Only its operations tell an HMAC key from an AES key. */
function otherType({ kty = "", crv, keyOps = [] }: Keys.JsonWebKey, size: unknown): string {
  if (!kty.startsWith("oct")) return printable([kty, crv].filter(Boolean).join("-").toLowerCase());
  const macOnly = allowsAny(keyOps, SIGNING) && !allowsAny(keyOps, [...ENCRYPTING, ...WRAPPING]);
  return `${macOnly ? "hmac" : "aes"}-${Number.isInteger(size) ? size : 256}`;
}

function allowsAny(operations: readonly string[] | undefined, wanted: readonly string[]): boolean {
  return wanted.some((operation) => operations?.includes(operation) ?? true);
}

function allowedAlgorithms(type: string, operations: readonly string[] | undefined): Algorithm[] {
  // A Managed HSM's secret keys both encrypt and sign, unless they were made with fewer operations.
  const macs = type.startsWith("aes-") && operations ? algorithmsFor("hmac") : [];
  return [...algorithmsFor(type), ...macs].filter((algorithm) => {
    const { usage, scheme } = ALGORITHMS[algorithm];
    const needs =
      usage === "sign"
        ? SIGNING
        : scheme === "aead"
          ? ENCRYPTING
          : scheme === "key-wrap"
            ? WRAPPING
            : [...ENCRYPTING, ...WRAPPING];
    return algorithm !== "RSA-OAEP-512" && allowsAny(operations, needs);
  });
}

/** The type decides which fields count: an imported RSA key can carry a stray `crv`. */
function publicKeyOf({ kty = "", n, e, crv, x, y }: Keys.JsonWebKey): KeyObject | undefined {
  if (kty.startsWith("RSA"))
    return createPublicKey({ format: "jwk", key: { kty: "RSA", n: encode(n), e: encode(e) } });
  const curve =
    kty.startsWith("EC") &&
    Object.values(CURVES).find((entry) => entry.crv === crv || entry.jose === crv?.toLowerCase());
  if (!curve) return undefined;
  return createPublicKey({
    format: "jwk",
    key: { kty: "EC", crv: curve.jose, x: encode(x, curve.bytes), y: encode(y, curve.bytes) },
  });
}

function encode(number: Uint8Array | undefined, length = 0): string {
  if (!number) throw malformedReply();
  return Buffer.concat([Buffer.alloc(Math.max(0, length - number.length)), asBuffer(number)]).toString(
    "base64url",
  );
}
