// Changes a key folder's metadata among processes, with no lock that a killed one could leave behind.
//
// A writer makes a draft file, removes every other draft, reads the metadata, fills its draft, and renames it
// into place. Of two writers that overlap, the later one removes the earlier one's draft before it reads. So
// the earlier rename either came before that read, or fails and is tried again: no change is ever lost.
import { randomBytes } from "node:crypto";
import { type FileHandle, open, readdir, rename, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Call } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { fileError, readBounded, systemCodeOf } from "../../src/core/files.js";
import { decodeText, quote } from "../../src/core/text.js";
import { RECORD_FILE, TEMPORARY_PREFIX } from "./names.js";
import { checkedRecord, type KeyRecord, MAX_RECORD_BYTES } from "./record.js";

const DRAFT_PREFIX = `${TEMPORARY_PREFIX}draft-`;

/** How long another writer's draft is waited for, in milliseconds. Removing a live one only costs its writer a retry. */
const PATIENCE = 1000;
const MAX_ATTEMPTS = 50;

/** The text of a metadata file. */
export function formatRecord(record: KeyRecord): string {
  return `${JSON.stringify(record, null, 2)}\n`;
}

/** The metadata in the file at `path`. */
export function parseRecord(bytes: Uint8Array, path: string): KeyRecord {
  let json: unknown;
  try {
    json = JSON.parse(decodeText(bytes));
  } catch {
    // Reported as any other damage is.
  }
  return checkedRecord(json, quote(path));
}

/** Replaces the metadata in `folder`. If this throws, nothing was changed. The caller syncs the folder. */
export async function editRecord(
  folder: string,
  change: (record: KeyRecord) => KeyRecord,
  call: Call,
): Promise<KeyRecord> {
  try {
    for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
      await waitForOthers(folder, attempt * PATIENCE, call);
      const record = await tryEdit(folder, change, call);
      if (record) return record;
      await sleep(Math.random() * 10 * attempt);
    }
  } catch (error) {
    throw fileError(error, "write", join(folder, RECORD_FILE));
  }
  throw new KeyhingeError(
    "UNAVAILABLE",
    "Other processes keep changing the key, or hold its files open. Try again.",
  );
}

async function draftsIn(folder: string): Promise<string[]> {
  return (await readdir(folder)).filter((name) => name.startsWith(DRAFT_PREFIX));
}

async function waitForOthers(folder: string, patience: number, call: Call): Promise<void> {
  const waited = new Map<string, number>();
  for (;;) {
    call.signal.throwIfAborted();
    const drafts = await draftsIn(folder);
    if (drafts.every((draft) => (waited.get(draft) ?? 0) >= patience)) return;
    const pause = 5 + Math.random() * 20;
    await sleep(pause);
    for (const draft of drafts) waited.set(draft, (waited.get(draft) ?? 0) + pause);
  }
}

/** Undefined if another writer came between. */
async function tryEdit(
  folder: string,
  change: (record: KeyRecord) => KeyRecord,
  call: Call,
): Promise<KeyRecord | undefined> {
  const path = join(folder, RECORD_FILE);
  const name = `${DRAFT_PREFIX}${randomBytes(8).toString("hex")}`;
  const draftPath = join(folder, name);
  const draft = await open(draftPath, "wx", 0o600);
  try {
    let record: KeyRecord;
    try {
      for (const other of await draftsIn(folder))
        if (other !== name) await rm(join(folder, other), { force: true });
      record = change(parseRecord(await readBounded(path, MAX_RECORD_BYTES), path));
      await draft.writeFile(formatRecord(record));
      const access = await accessIn(folder);
      await access.own(draft);
      await draft.chmod(access.mode).catch(() => {});
      await draft.sync();
    } finally {
      await draft.close();
    }
    call.signal.throwIfAborted();
    await rename(draftPath, path);
    return record;
  } catch (error) {
    await rm(draftPath, { force: true }).catch(() => {});
    if (wasInterrupted(error)) return undefined;
    throw error;
  }
}

function wasInterrupted(error: unknown): boolean {
  // Windows refuses to replace or remove a file while a scanner or another writer has it open.
  const passing = process.platform === "win32" ? ["ENOENT", "EPERM", "EBUSY"] : ["ENOENT", "ESTALE"];
  return passing.includes(systemCodeOf(error) ?? "");
}

/** The owner and mode of a key's files. */
export interface Access {
  readonly mode: number;
  /** Gives a new file to the owner. */
  own(file: FileHandle): Promise<void>;
}

/** New files follow the metadata's, so that a change made by root does not lock the key's own user out. */
export async function accessIn(folder: string): Promise<Access> {
  const { uid, gid, mode } = await stat(join(folder, RECORD_FILE));
  // A group that alone may read was let in on purpose. What everybody may read has only been through a copy.
  const sharedWithGroup = (mode & 0o044) === 0o040;
  // Only root may give a file away, and some file systems have no owners.
  return { mode: sharedWithGroup ? 0o640 : 0o600, own: (file) => file.chown(uid, gid).catch(() => {}) };
}
