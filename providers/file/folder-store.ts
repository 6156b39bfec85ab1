// Keys in a folder: single files, and key folders with a file for each version.
import { type FileHandle, mkdir, mkdtemp, readdir, rename, rm, rmdir } from "node:fs/promises";
import { dirname, join, sep } from "node:path";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import type { Call } from "../../src/core/backend.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { fileError, readBounded, syncFolder, systemCodeOf, writeAtomically } from "../../src/core/files.js";
import { decodeText, quote } from "../../src/core/text.js";
import { MAX_KEY_DATA_BYTES } from "../../src/keydata/contents.js";
import { looksLikeKeyData } from "../../src/keydata/index.js";
import { FolderReader, FRESH_FOR, readSnapshot, statOf } from "./folder-reader.js";
import { encodeName, isKeyName, nameTaken, RECORD_FILE, TEMPORARY_PREFIX } from "./names.js";
import { isSecretType, type KeyRecord, newestVersion } from "./record.js";
import { accessIn, editRecord, formatRecord } from "./record-file.js";
import type { KeyStore, Stored } from "./store.js";

const VERSION_FILE = /^\d+\.(pem|jwk)$/;
const NEW_SECRET_FILE = { mode: 0o600, exclusive: true };

/** The keys in one folder, which is made when the first key is. */
export class FolderStore implements KeyStore {
  readonly uri: string;
  readonly #folder: string;
  readonly #reader: FolderReader;
  /** The last change in line for each key. */
  readonly #queues = new Map<string, Promise<unknown>>();

  constructor(folder: string) {
    this.#folder = folder;
    this.#reader = new FolderReader(folder);
    this.uri = pathToFileURL(folder).href;
  }

  keyUri(name: string): string {
    return `${this.uri}${this.uri.endsWith("/") ? "" : "/"}${encodeName(name)}`;
  }

  read(name: string, previous?: Stored): Stored | Promise<Stored> {
    return this.#reader.read(name, previous);
  }

  async readVersion(name: string, record: KeyRecord, version: string): Promise<string> {
    const path = join(this.#folder, name, versionFile(record, version));
    // A search decodes one version after another, and must leave the event loop a turn between them.
    if (version !== record.primary) await nextTurn();
    try {
      return decodeText(await readBounded(path, MAX_KEY_DATA_BYTES));
    } catch (error) {
      // `NOT_FOUND` would have a search pass this version over, and call its signatures wrong.
      if (!hasCode(error, "NOT_FOUND") || !statOf(join(this.#folder, name, RECORD_FILE))) throw error;
      const otherwise = record.versions[version]?.enabled ? `, or disable version ${version}` : "";
      const message = `${quote(path)} is missing. Restore it from a copy${otherwise}.`;
      throw new KeyhingeError("INVALID_KEY_DATA", message);
    }
  }

  async names(): Promise<string[]> {
    try {
      return (await readdir(this.#folder)).filter(isKeyName);
    } catch (error) {
      if (systemCodeOf(error) === "ENOENT") return [];
      throw fileError(error, "list", this.#folder);
    }
  }

  async peek(name: string): Promise<Stored | undefined> {
    const path = join(this.#folder, name);
    let isFolder = false;
    try {
      const stats = statOf(path);
      isFolder = stats?.isDirectory() === true;
      if (!isFolder && !stats?.isFile()) return undefined;
      const stored = await readSnapshot(path);
      return stored.record || (await looksLikeKeyData(stored.content)) ? stored : undefined;
    } catch (error) {
      if (hasCode(error, "UNAVAILABLE")) throw error;
      // A key that is damaged or locked is listed by name alone, and does not hide the others.
      const unreadable = hasCode(error, "PERMISSION_DENIED") || (isFolder && !hasCode(error, "NOT_FOUND"));
      return unreadable ? { content: "" } : undefined;
    }
  }

  /** The key is put together in a temporary folder, so that it appears whole. */
  async create(name: string, record: KeyRecord, files: ReadonlyMap<string, string>): Promise<void> {
    const path = join(this.#folder, name);
    let draft: string | undefined;
    try {
      await this.#makeFolder();
      draft = await mkdtemp(join(this.#folder, TEMPORARY_PREFIX));
      for (const [version, text] of files)
        await writeAtomically(join(draft, versionFile(record, version)), text, NEW_SECRET_FILE);
      await writeAtomically(join(draft, RECORD_FILE), formatRecord(record), NEW_SECRET_FILE);
      // Windows would put the folder in the place of a file.
      if (statOf(path)?.isDirectory() === false) throw nameTaken();
      await rename(draft, path).catch((error: unknown) => {
        throw systemCodeOf(error) === "ENOTDIR" || statOf(path) ? nameTaken() : error;
      });
    } catch (error) {
      if (draft) await rm(draft, { recursive: true, force: true }).catch(() => {});
      throw fileError(error, "write", path);
    }
    await publish(this.#folder);
  }

  async createFile(name: string, text: string): Promise<void> {
    await this.#makeFolder();
    await writeAtomically(join(this.#folder, name), text, NEW_SECRET_FILE);
    await publish(this.#folder);
  }

  /** The file is on disk before the metadata names it. One left by a killed process was never used, and is skipped. */
  addVersion(
    name: string,
    before: KeyRecord,
    text: string,
    change: (record: KeyRecord, version: string) => KeyRecord,
    call: Call,
  ): Promise<{ record: KeyRecord; version: string }> {
    const folder = join(this.#folder, name);
    return this.#inTurn(name, async () => {
      const version = await claimVersion(folder, before, text, call);
      const record = await editRecord(folder, (current) => change(current, version), call).catch(
        async (error) => {
          await withdrawVersion(folder, version).catch(() => {});
          throw error;
        },
      );
      await publish(folder);
      return { record, version };
    });
  }

  edit(name: string, change: (record: KeyRecord) => KeyRecord, call: Call): Promise<KeyRecord> {
    const folder = join(this.#folder, name);
    return this.#inTurn(name, async () => {
      const record = await editRecord(folder, change, call);
      await publish(folder);
      return record;
    });
  }

  /** The metadata goes last, so that a purge that was cut short can be repeated. Other people's files stay. */
  async remove(name: string): Promise<void> {
    const folder = join(this.#folder, name);
    try {
      const ours = (await readdir(folder)).filter(
        (file) => VERSION_FILE.test(file) || file.startsWith(TEMPORARY_PREFIX),
      );
      for (const file of [...ours, RECORD_FILE]) await rm(join(folder, file), { force: true });
    } catch (error) {
      throw fileError(error, "remove", folder);
    }
    await rmdir(folder).catch(() => {});
    await publish(this.#folder);
  }

  async #makeFolder(): Promise<void> {
    // A file there could pass for one of that key's versions, and be purged with it.
    if (statOf(join(this.#folder, RECORD_FILE))) {
      const message = `${quote(this.#folder)} is a key itself. Rotate it for a new version, or put the new key beside it.`;
      throw new KeyhingeError("INVALID_ARGUMENT", message);
    }
    try {
      const first = await mkdir(this.#folder, { recursive: true, mode: 0o700 });
      const made = first ? this.#folder.split(sep).length - first.split(sep).length + 1 : 0;
      for (let level = 0, folder = this.#folder; level < made; level++, folder = dirname(folder))
        await syncFolder(dirname(folder));
    } catch (error) {
      // Here `EEXIST` means that a file stands where the folder should be.
      throw fileError(
        systemCodeOf(error) === "EEXIST" ? { code: "ENOTDIR" } : error,
        "make the folder",
        this.#folder,
      );
    }
  }

  /** Changes from this provider take turns, so that only those of other processes can collide. */
  #inTurn<Result>(name: string, work: () => Promise<Result>): Promise<Result> {
    const turn = (this.#queues.get(name) ?? Promise.resolve()).then(work, work).finally(() => {
      if (this.#queues.get(name) === turn) this.#queues.delete(name);
    });
    this.#queues.set(name, turn);
    return turn;
  }
}

function versionFile({ type }: KeyRecord, version: string): string {
  return `${version}.${isSecretType(type) ? "jwk" : "pem"}`;
}

/** Writes the file under the first number that nobody has taken. */
async function claimVersion(folder: string, record: KeyRecord, text: string, call: Call): Promise<string> {
  const { mode, own } = await accessIn(folder).catch((error: unknown) => {
    throw fileError(error, "read", folder);
  });
  const fill = (file: FileHandle): Promise<void> => own(file).then(() => file.writeFile(text));
  for (let number = Number(newestVersion(record)) + 1; ; number++) {
    call.signal.throwIfAborted();
    const path = join(folder, versionFile(record, String(number)));
    if (statOf(path)) continue;
    try {
      await writeAtomically(path, fill, { mode, exclusive: true });
      return String(number);
    } catch (error) {
      if (!hasCode(error, "ALREADY_EXISTS")) throw error;
    }
  }
}

/** Takes back the file of a failed rotation. A network mount can report failure for a rename that took place. */
async function withdrawVersion(folder: string, version: string): Promise<void> {
  const { record } = await readSnapshot(folder);
  if (record && !Object.hasOwn(record.versions, version))
    await rm(join(folder, versionFile(record, version)));
}

/** Returns once a change to the folder's entries is on disk, and no reader can still hold what was there before. */
async function publish(folder: string): Promise<void> {
  // A timer may fire up to a millisecond early.
  const seen = sleep(FRESH_FOR + 1);
  await syncFolder(folder).catch((error: unknown) => {
    throw fileError(error, "sync", folder);
  });
  await seen;
}
