// The metadata of a key that has versions: the content of a key folder's one JSON file.
import { type Algorithm, algorithmsFor, type KeyUsage } from "../../src/core/algorithms.js";
import type { KeyDescription } from "../../src/core/backend.js";
import { isStringRecord } from "../../src/core/bytes.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";

/** The version of the metadata's layout. */
export const RECORD_FORMAT = 1;

/** As many as the core tries for bare bytes, so that no version is ever out of reach. */
export const MAX_VERSIONS = 10_000;

/** Room for the most versions, each with all its dates, and for tags. */
export const MAX_RECORD_BYTES = 4 * 1024 * 1024;
const MAX_TAGS_LENGTH = 64 * 1024;

/** One version. Dates are in ISO 8601. */
export interface VersionRecord {
  readonly createdAt: string;
  readonly enabled: boolean;
  readonly notBefore?: string | undefined;
  readonly expiresAt?: string | undefined;
}

/** One key. It holds no key material. */
export interface KeyRecord {
  readonly format: typeof RECORD_FORMAT;
  /** Tells this key from an earlier one that had its name. */
  readonly id: string;
  readonly type: string;
  /** Absent for an imported RSA key that may do both. */
  readonly usage?: KeyUsage | undefined;
  readonly algorithm?: Algorithm | undefined;
  readonly enabled: boolean;
  readonly primary: string;
  readonly updatedAt: string;
  readonly deletedAt?: string | undefined;
  /** Set before the first file is removed, so that a half purged key cannot be recovered. */
  readonly purging?: true | undefined;
  readonly tags: Readonly<Record<string, string>>;
  /** By version number. JavaScript keeps such names in ascending order. */
  readonly versions: Readonly<Record<string, VersionRecord>>;
}

const VERSION_NUMBER = /^[1-9]\d{0,8}$/;
const KEY_TYPE = /^((rsa|aes|hmac)-\d{1,8}|ec-\w{4,9}|ed25519)$/;

/** Whether a key's versions are JWKs rather than PEM. */
export function isSecretType(type: string): boolean {
  return /^(aes|hmac)-/.test(type);
}

/** The highest version number. */
export function newestVersion(record: KeyRecord): string {
  return Object.keys(record.versions).at(-1) as string;
}

/** The algorithms of a private or secret key. Node refuses to decrypt `RSA1_5`, so nothing is encrypted with it. */
export function privateAlgorithms(type: string, usage?: KeyUsage): Algorithm[] {
  return algorithmsFor(type, usage).filter((algorithm) => algorithm !== "RSA1_5");
}

/** One version's entry, or `NOT_FOUND`. */
export function versionOf(record: KeyRecord, version: string): VersionRecord {
  if (Object.hasOwn(record.versions, version)) return record.versions[version] as VersionRecord;
  const message = `The key has no version ${quote(version)}; its newest is ${newestVersion(record)}. List its versions.`;
  throw new KeyhingeError("NOT_FOUND", message);
}

/** `record`, unless the key is deleted. */
export function live(record: KeyRecord): KeyRecord {
  if (!record.deletedAt) return record;
  const message = record.purging
    ? "The key is partly purged. Purge it again."
    : "The key is deleted. Recover it to use it, or purge it to free its name.";
  throw new KeyhingeError("NOT_FOUND", message);
}

/** All that the metadata says of a version, which takes no password. */
export function describeVersion(record: KeyRecord, version: string = record.primary): KeyDescription {
  const { createdAt, enabled, notBefore, expiresAt } = versionOf(record, version);
  const usable = enabled && record.enabled ? "enabled" : "disabled";
  return {
    type: record.type,
    version,
    state: record.purging ? "destroyed" : record.deletedAt ? "deleted" : usable,
    algorithms: record.algorithm ? [record.algorithm] : privateAlgorithms(record.type, record.usage),
    tags: record.tags,
    createdAt: new Date(createdAt),
    updatedAt: new Date(record.updatedAt),
    notBefore: notBefore ? new Date(notBefore) : undefined,
    expiresAt: expiresAt ? new Date(expiresAt) : undefined,
  };
}

/** A copy of a caller's tags, which must leave the metadata small enough to be read back. */
export function checkedTags(tags: Record<string, string> = {}): Record<string, string> {
  if (JSON.stringify(tags).length <= MAX_TAGS_LENGTH) return { ...tags };
  throw new KeyhingeError("LIMIT_EXCEEDED", `The tags are over ${MAX_TAGS_LENGTH} characters. Shorten them.`);
}

/** Checks parsed metadata. `what` names its source, and starts a sentence. Unknown members are kept. */
export function checkedRecord(json: unknown, what: string): KeyRecord {
  const record = Object(json) as KeyRecord;
  if (typeof record.format === "number" && record.format > RECORD_FORMAT) {
    throw new KeyhingeError("UNSUPPORTED", `${what} was written by a newer keyhinge. Upgrade this one.`);
  }
  const versions = Object.entries(Object(record.versions) as KeyRecord["versions"]);
  const valid =
    record.format === RECORD_FORMAT &&
    typeof record.id === "string" &&
    typeof record.type === "string" &&
    KEY_TYPE.test(record.type) &&
    [undefined, "sign", "encrypt"].includes(record.usage) &&
    (record.algorithm === undefined || privateAlgorithms(record.type).includes(record.algorithm)) &&
    typeof record.enabled === "boolean" &&
    isDate(record.updatedAt) &&
    isOptionalDate(record.deletedAt) &&
    isStringRecord(record.tags) &&
    versions.length <= MAX_VERSIONS &&
    versions.some(([version]) => version === record.primary) &&
    versions.every(([version, entry]) => VERSION_NUMBER.test(version) && isVersionRecord(Object(entry)));
  if (valid) return record;
  throw new KeyhingeError("INVALID_KEY_DATA", `${what} is damaged. Restore it from a copy.`);
}

function isVersionRecord({ createdAt, enabled, notBefore, expiresAt }: VersionRecord): boolean {
  return (
    typeof enabled === "boolean" &&
    isDate(createdAt) &&
    isOptionalDate(notBefore) &&
    isOptionalDate(expiresAt)
  );
}

function isDate(value: unknown): boolean {
  return typeof value === "string" && !Number.isNaN(Date.parse(value));
}

function isOptionalDate(value: unknown): boolean {
  return value === undefined || isDate(value);
}
