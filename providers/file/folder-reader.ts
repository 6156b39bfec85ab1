// Reads the keys in a folder, and notices when they change.
import { type Stats, statSync } from "node:fs";
import { join } from "node:path";
import { KeyhingeError } from "../../src/core/errors.js";
import { fileError, readBounded, systemCodeOf } from "../../src/core/files.js";
import { quote } from "../../src/core/text.js";
import { MAX_KEY_DATA_BYTES } from "../../src/keydata/contents.js";
import { RECORD_FILE } from "./names.js";
import { MAX_RECORD_BYTES } from "./record.js";
import { parseRecord } from "./record-file.js";
import type { Stored } from "./store.js";

/**
 * How long a look at a file holds good, in milliseconds. Every change waits this long before it returns, so
 * whoever hears of a change already sees it, while a busy signer makes one `stat` in many calls.
 */
export const FRESH_FOR = 2;

/** File times advance in ticks, so a file this young may change again without its times showing it. */
const CLOCK_TICK = 20;

interface Seen {
  readonly path: string;
  readonly bytes: Buffer;
  /** Undefined if they cannot be trusted to show a change. */
  stats: Stats | undefined;
  freshUntil: number;
}

type Snapshot = Stored & Seen;

/** The stats of a path, or undefined if nothing is there. Synchronous: a trip to the thread pool costs more than a signature. */
export function statOf(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (systemCodeOf(error) === "ENOTDIR") return undefined;
    throw fileError(error, "read", path);
  }
}

/** The key files and key folders in one folder. */
export class FolderReader {
  readonly #folder: string;
  readonly #reading = new Map<string, Promise<Stored>>();

  constructor(folder: string) {
    this.#folder = folder;
  }

  /** As `KeySource.read`. `previous` is what this method gave before. */
  read(name: string, previous?: Stored): Stored | Promise<Stored> {
    const known = previous as Snapshot | undefined;
    const now = performance.now();
    if (known && now < known.freshUntil) return known;
    if (known?.stats && isSameFile(known.stats, statOf(known.path))) {
      known.freshUntil = now + FRESH_FOR;
      return known;
    }
    // Callers who arrive together share one read; but one that began before their call may be out of date.
    const running = this.#reading.get(name);
    if (running) return running.then((read) => this.#recheck(name, read as Snapshot, now));
    const started = readSnapshot(join(this.#folder, name), known).finally(() => this.#reading.delete(name));
    this.#reading.set(name, started);
    return started;
  }

  #recheck(name: string, read: Snapshot, askedAt: number): Stored | Promise<Stored> {
    return askedAt < read.freshUntil ? read : this.read(name, read);
  }
}

/** Reads a key file, or a key folder's metadata. Gives back `known` if the bytes are the same. */
export async function readSnapshot(keyPath: string, known?: Snapshot): Promise<Snapshot> {
  const lookedAt = performance.now();
  const outer = statOf(keyPath);
  if (!outer) {
    throw new KeyhingeError(
      "NOT_FOUND",
      `There is no key at ${quote(keyPath)}. Check the path, or create the key.`,
    );
  }
  const isFolder = outer.isDirectory();
  const path = isFolder ? join(keyPath, RECORD_FILE) : keyPath;
  const found = isFolder ? statOf(path) : outer;
  if (!found) {
    const message = `${quote(keyPath)} is a folder with no ${RECORD_FILE}, so it is no key. Name a key inside it, or restore that file if it was lost.`;
    throw new KeyhingeError("NOT_FOUND", message);
  }
  const stats = Math.abs(Date.now() - found.ctimeMs) > CLOCK_TICK ? found : undefined;
  // A pipe, as from a shell's `<(…)`, can be read only once.
  const freshUntil = found.isFile() ? lookedAt + FRESH_FOR : Infinity;
  const bytes = await readBounded(path, isFolder ? MAX_RECORD_BYTES : MAX_KEY_DATA_BYTES);
  if (known?.path === path && known.bytes.equals(bytes)) return Object.assign(known, { stats, freshUntil });
  const seen = { path, bytes, stats, freshUntil };
  return isFolder ? { ...seen, record: parseRecord(bytes, path) } : { ...seen, content: bytes };
}

function isSameFile(before: Stats, now: Stats | undefined): boolean {
  return (
    before.ino === now?.ino &&
    before.size === now.size &&
    before.mtimeMs === now.mtimeMs &&
    before.ctimeMs === now.ctimeMs
  );
}
