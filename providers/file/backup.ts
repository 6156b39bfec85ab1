// The backup format: one JSON document with a key's metadata and the file of each version.
import { createHash } from "node:crypto";
import { KeyhingeError } from "../../src/core/errors.js";
import { decodeText } from "../../src/core/text.js";
import { checkedRecord, type KeyRecord } from "./record.js";

const BACKUP_FORMAT = 1;

/** The most versions of the largest key that `create` makes take half of this. */
const MAX_BACKUP_BYTES = 64 * 1024 * 1024;

/** A key with all its versions. */
export interface Backup {
  readonly record: KeyRecord;
  /** By version, as in a key folder. */
  readonly files: ReadonlyMap<string, string>;
}

/** The bytes of a backup. */
export function writeBackup({ record, files }: Backup): Buffer {
  const content = sorted({ key: record, files: Object.fromEntries(files) });
  const document = { keyhingeBackup: BACKUP_FORMAT, ...content, sha256: checksum(content) };
  return withinLimit(Buffer.from(`${JSON.stringify(document, null, 2)}\n`));
}

/** Checks a backup's form and checksum. The files are not decoded. */
export function readBackup(bytes: Uint8Array): Backup {
  const { keyhingeBackup: format, key, files, sha256 } = parse(decodeText(withinLimit(bytes)));
  if (typeof format === "number" && format > BACKUP_FORMAT)
    throw new KeyhingeError("UNSUPPORTED", "The backup was made by a newer keyhinge. Upgrade this one.");
  if (format !== BACKUP_FORMAT || !hasChecksum({ key, files }, sha256)) throw notABackup();
  const record = checkedRecord(key, "The backup");
  const texts = Object.keys(record.versions).map((version): [string, string] => {
    const text: unknown = Object(files)[version];
    if (typeof text !== "string") throw notABackup();
    return [version, text];
  });
  return { record, files: new Map(texts) };
}

function parse(text: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(text));
  } catch {
    throw notABackup();
  }
}

/** Finds damage, not forgery: a changed byte of a secret key would otherwise restore as another key. */
function checksum(content: object): string {
  return createHash("sha256").update(JSON.stringify(content)).digest("hex");
}

/** Members are hashed in the order written. That is the sorted one, since databases and secret stores keep no order. */
function hasChecksum(content: object, expected: unknown): boolean {
  try {
    return checksum(content) === expected || checksum(sorted(content)) === expected;
  } catch {
    // Nested too deeply to be written out.
    return false;
  }
}

function sorted(content: object): object {
  return JSON.parse(JSON.stringify(content), (_, value: unknown) =>
    value && typeof value === "object" && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value,
  );
}

function withinLimit<Bytes extends Uint8Array>(bytes: Bytes): Bytes {
  if (bytes.length <= MAX_BACKUP_BYTES) return bytes;
  const message = `A backup holds at most ${MAX_BACKUP_BYTES} bytes. Copy the key's folder instead.`;
  throw new KeyhingeError("LIMIT_EXCEEDED", message);
}

function notABackup(): KeyhingeError {
  return new KeyhingeError(
    "INVALID_KEY_DATA",
    "The data is no backup of a file: or memory: key, or it is damaged. Restore a service's backup to that service; for a key file, use import.",
  );
}
