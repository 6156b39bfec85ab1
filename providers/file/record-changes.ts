// How each operation changes a key's metadata. Nothing here touches a store.
import { randomUUID } from "node:crypto";
import type { KeyUsage } from "../../src/core/algorithms.js";
import type { BackendChanges } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import type { KeySettings } from "../../src/core/types.js";
import {
  checkedTags,
  type KeyRecord,
  live,
  MAX_VERSIONS,
  newestVersion,
  RECORD_FORMAT,
  type VersionRecord,
  versionOf,
} from "./record.js";

/** The metadata of a new key. */
export function firstRecord(key: KeySettings & { type: string }, usage: KeyUsage | undefined): KeyRecord {
  if (key.exportable === false)
    throw unsupported("A local key can always be copied. Leave exportable out, or use a KMS or a token.");
  if (key.algorithm === "RSA1_5") throw unsupported("Node does not decrypt RSA1_5. Use RSA-OAEP-256.");
  const now = new Date().toISOString();
  return {
    format: RECORD_FORMAT,
    id: randomUUID(),
    type: key.type,
    usage,
    algorithm: key.algorithm,
    enabled: true,
    primary: "1",
    updatedAt: now,
    tags: checkedTags(key.tags),
    versions: { 1: withDates({ createdAt: now, enabled: true }, key) },
  };
}

/** Throws unless the key may have another version. */
export function checkRotatable(record: KeyRecord): void {
  if (!record.enabled) throw new KeyhingeError("KEY_DISABLED", "The key is disabled. Enable it first.");
  if (Object.keys(record.versions).length < MAX_VERSIONS) return;
  throw new KeyhingeError(
    "LIMIT_EXCEEDED",
    `A key has at most ${MAX_VERSIONS} versions. Create another key.`,
  );
}

/** Enters a version of the key with this `id`. Of rotations that race, the highest number ends up primary. */
export function withVersion(record: KeyRecord, id: string, version: string): KeyRecord {
  if (record.id !== id) {
    const message =
      "The key was purged and made anew during the rotation. Rotate the new key if it needs it.";
    throw new KeyhingeError("NOT_FOUND", message);
  }
  checkRotatable(live(record));
  const now = new Date().toISOString();
  return {
    ...record,
    primary: Number(version) > Number(newestVersion(record)) ? version : record.primary,
    updatedAt: now,
    versions: { ...record.versions, [version]: { createdAt: now, enabled: true } },
  };
}

/** Applies an `update`. Without a version, `enabled` is the whole key's and the dates are the primary version's. */
export function withChanges(
  record: KeyRecord,
  version: string | undefined,
  changes: BackendChanges,
): KeyRecord {
  const { enabled, tags, primaryVersion } = changes;
  if (tags && version !== undefined)
    throw unsupported("Tags belong to the whole key, not to a version. Leave version out.");
  const primary = primaryVersion ?? record.primary;
  const target = version ?? primary;
  const before = versionOf(record, target);
  const entry = {
    ...withDates(before, changes),
    enabled: version === undefined ? before.enabled : (enabled ?? before.enabled),
  };
  const changed: KeyRecord = {
    ...record,
    enabled: version === undefined ? (enabled ?? record.enabled) : record.enabled,
    primary,
    tags: tags ? checkedTags(tags) : record.tags,
    versions: { ...record.versions, [target]: entry },
  };
  if (primaryVersion !== undefined && !versionOf(changed, primary).enabled)
    throw new KeyhingeError(
      "KEY_DISABLED",
      `Version ${primary} is disabled. Enable it before making it primary.`,
    );
  return changed;
}

function withDates(
  entry: VersionRecord,
  dates: Pick<BackendChanges, "notBefore" | "expiresAt">,
): VersionRecord {
  const notBefore = dates.notBefore === undefined ? entry.notBefore : dates.notBefore?.toISOString();
  const expiresAt = dates.expiresAt === undefined ? entry.expiresAt : dates.expiresAt?.toISOString();
  if (notBefore && expiresAt && Date.parse(notBefore) >= Date.parse(expiresAt)) {
    const message = `The version would expire (${expiresAt}) before it is valid (${notBefore}). Change both dates.`;
    throw new KeyhingeError("INVALID_ARGUMENT", message);
  }
  return { ...entry, notBefore, expiresAt };
}

function unsupported(message: string): KeyhingeError {
  return new KeyhingeError("UNSUPPORTED", message);
}
