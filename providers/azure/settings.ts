// keyhinge's settings and key material in Key Vault's terms.
import { createPrivateKey, type KeyObject } from "node:crypto";
import type * as Keys from "@azure/keyvault-keys";
import type { BackendChanges, ImportedKey, NewKey } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import type { KeySettings } from "../../src/core/types.js";
import { hasMorePrimes } from "../../src/keydata/rsa-primes.js";
import { CURVES, NO_DATE } from "./descriptions.js";

const MAX_TAGS = 15;
const MAX_TAG_LENGTH = 256;
const FAMILIES: Readonly<Record<string, string>> = { rsa: "RSA", ec: "EC", aes: "oct", hmac: "oct" };
const BY_USAGE = { sign: ["sign", "verify"], encrypt: ["encrypt", "decrypt", "wrap", "unwrap"] } as const;

/** Refuses tags that the service would, before anything is changed. */
export function checkTags(tags: Readonly<Record<string, string>> = {}): void {
  const entries = Object.entries(tags);
  const fits = ([name, value]: [string, string]): boolean =>
    name.length <= MAX_TAG_LENGTH && value.length <= MAX_TAG_LENGTH;
  if (entries.length <= MAX_TAGS && entries.every(fits)) return;
  throw new KeyhingeError(
    "LIMIT_EXCEEDED",
    `Key Vault keeps ${MAX_TAGS} tags, with names and values of up to ${MAX_TAG_LENGTH} characters. Give fewer or shorter ones.`,
  );
}

/** The dates as the service takes them. The SDK's own conversion overflows in 2038. */
export function dateAttributes({
  notBefore,
  expiresAt,
}: Pick<BackendChanges, "notBefore" | "expiresAt">): Record<string, number> {
  const attributes: Record<string, number> = {};
  for (const [field, date] of [
    ["nbf", notBefore],
    ["exp", expiresAt],
  ] as const) {
    if (date === undefined) continue;
    const seconds = date === null ? NO_DATE[field] : Math.floor(date.getTime() / 1000);
    if (date && (seconds <= NO_DATE.nbf || seconds > NO_DATE.exp))
      throw new KeyhingeError(
        "INVALID_ARGUMENT",
        "Key Vault keeps dates after 1970 and before the year 10000. Check the date.",
      );
    attributes[field] = seconds;
  }
  return attributes;
}

/** A JWK's `key_ops`. */
export function keyOperations(operations: Readonly<NonNullable<KeySettings["operations"]>>): string[] {
  if (operations.length === 0)
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "operations is empty. Name at least one, or disable the key instead.",
    );
  return [...new Set(operations)].map((operation) =>
    operation.endsWith("wrap") ? `${operation}Key` : operation,
  );
}

/** The type, size and operations of a new key. */
export function shapeOf(
  key: NewKey | ImportedKey,
  managedHsm: boolean,
): { kty: string; keyOps: string[]; curve: string | undefined; keySize: number | undefined } {
  const [family = "", size] = key.type.split("-");
  const both = family === "rsa" && "usageChosen" in key && !key.usageChosen;
  const usual = both ? [...BY_USAGE.sign, ...BY_USAGE.encrypt] : BY_USAGE[key.usage];
  const unfit =
    family !== "rsa" &&
    key.operations?.find((operation) => !(usual as readonly string[]).includes(operation));
  if (unfit) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `A key of type ${key.type} cannot ${unfit}. Choose operations from: ${usual.join(", ")}.`,
    );
  }
  return {
    kty: `${FAMILIES[family]}${key.hsm || managedHsm ? "-HSM" : ""}`,
    keyOps: keyOperations(key.operations ?? usual),
    curve: CURVES[key.type]?.crv,
    keySize: family === "ec" ? undefined : Number(size),
  };
}

/** The numbers of a private or secret key, as the SDK takes them. */
export function materialOf(key: KeyObject): Keys.JsonWebKey {
  if (key.type === "secret") return { k: key.export() };
  if (key.asymmetricKeyType === "rsa-pss")
    throw new KeyhingeError(
      "UNSUPPORTED",
      "Key Vault cannot hold an RSA key that is restricted to PSS. Import a plain RSA key.",
    );
  // A copy, because exporting a freshly generated key as a JWK can deadlock Node 20.
  const der = { format: "der", type: "pkcs8" } as const;
  const {
    kty: _type,
    crv: _curve,
    ...numbers
  } = createPrivateKey({ ...der, key: key.export(der) }).export({ format: "jwk" });
  const material = Object.fromEntries(
    Object.entries(numbers).map(([name, value]) => [name, Buffer.from(String(value), "base64url")]),
  );
  const { n, p, q } = material;
  if (n && p && q && hasMorePrimes(n, p, q))
    throw new KeyhingeError(
      "UNSUPPORTED",
      "Key Vault holds no RSA key of more than two primes. Use another key.",
    );
  return material;
}
