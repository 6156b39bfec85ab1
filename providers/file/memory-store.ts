import { KeyhingeError } from "../../src/core/errors.js";
import { encodeName, nameTaken } from "./names.js";
import { type KeyRecord, newestVersion } from "./record.js";
import type { KeyStore, Stored } from "./store.js";

interface Held {
  readonly record: KeyRecord;
  readonly files: Map<string, string>;
}

/** The keys of one `memory:` provider. It takes the same names as a folder, so a test shows what a folder would do. */
export class MemoryStore implements KeyStore {
  readonly uri = "memory:";
  readonly #keys = new Map<string, Held>();

  keyUri(name: string): string {
    return `memory:${encodeName(name)}`;
  }

  read(name: string): Held {
    const held = this.#keys.get(name);
    if (held) return held;
    throw new KeyhingeError(
      "NOT_FOUND",
      "There is no such key. Each memory: provider starts empty: create or import the key in this one.",
    );
  }

  async readVersion(name: string, _record: KeyRecord, version: string): Promise<string> {
    return this.read(name).files.get(version) ?? "";
  }

  async names(): Promise<string[]> {
    return [...this.#keys.keys()];
  }

  async peek(name: string): Promise<Stored | undefined> {
    return this.#keys.get(name);
  }

  async create(name: string, record: KeyRecord, files: ReadonlyMap<string, string>): Promise<void> {
    if (this.#keys.has(name)) throw nameTaken();
    this.#keys.set(name, { record, files: new Map(files) });
  }

  async addVersion(
    name: string,
    _record: KeyRecord,
    text: string,
    change: (record: KeyRecord, version: string) => KeyRecord,
  ): Promise<{ record: KeyRecord; version: string }> {
    const held = this.read(name);
    const version = String(Number(newestVersion(held.record)) + 1);
    const record = change(held.record, version);
    this.#keys.set(name, { record, files: held.files.set(version, text) });
    return { record, version };
  }

  async edit(name: string, change: (record: KeyRecord) => KeyRecord): Promise<KeyRecord> {
    const held = this.read(name);
    const record = change(held.record);
    this.#keys.set(name, { record, files: held.files });
    return record;
  }

  async remove(name: string): Promise<void> {
    this.#keys.delete(name);
  }
}
