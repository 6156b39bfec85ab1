// Where local keys are kept. A store moves text and metadata, and knows nothing of cryptography.
import type { Call } from "../../src/core/backend.js";
import type { KeyRecord } from "./record.js";

/** What is kept under a name: key data as its owner has it, or the metadata of a key with versions. */
export type Stored =
  { readonly content: Uint8Array | string; readonly record?: undefined } | { readonly record: KeyRecord };

/** A place that keys are read from. */
export interface KeySource {
  readonly uri: string;
  keyUri(name: string): string;
  /** What is there now. Gives back `previous` itself, and at once, if that has not changed. */
  read(name: string, previous?: Stored): Stored | Promise<Stored>;
  /** The key file of one version, where there are versions. */
  readVersion?(name: string, record: KeyRecord, version: string): Promise<string>;
}

/** A place that also makes and changes keys. Each method takes effect wholly or not at all. */
export interface KeyStore extends KeySource {
  readVersion(name: string, record: KeyRecord, version: string): Promise<string>;
  /** Every name that may be a key's, in any order. */
  names(): Promise<string[]>;
  /** What is under a listed name, or undefined if that is no key. */
  peek(name: string): Promise<Stored | undefined>;
  /** Adds a key with its versions' files, or fails with `ALREADY_EXISTS`. */
  create(name: string, record: KeyRecord, files: ReadonlyMap<string, string>): Promise<void>;
  /** Adds a key that is one file, or fails with `ALREADY_EXISTS`. Absent where there are no files. */
  createFile?(name: string, text: string): Promise<void>;
  /** Stores a file under an unused version number, and has `change` enter that in the metadata. */
  addVersion(
    name: string,
    record: KeyRecord,
    text: string,
    change: (record: KeyRecord, version: string) => KeyRecord,
    call: Call,
  ): Promise<{ record: KeyRecord; version: string }>;
  /** Replaces the metadata, losing nobody else's change. `change` may be run more than once. */
  edit(name: string, change: (record: KeyRecord) => KeyRecord, call: Call): Promise<KeyRecord>;
  /** Removes a key and all its versions for good. */
  remove(name: string): Promise<void>;
}
