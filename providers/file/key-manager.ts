// Making and changing keys, which is the same for folders and memory.
import { randomUUID } from "node:crypto";
import { algorithmsFor } from "../../src/core/algorithms.js";
import type {
  BackendChanges,
  Call,
  ImportedKey,
  KeyDescription,
  KeyRef,
  NewKey,
} from "../../src/core/backend.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { pssKeyAllows } from "../../src/keydata/check-key.js";
import type { KeyData } from "../../src/keydata/index.js";
import { readBackup, writeBackup } from "./backup.js";
import { generate } from "./generate.js";
import { isEncrypted, type KeyCodec } from "./key-codec.js";
import { describeFile, type Keyring, ONLY_VERSION } from "./keyring.js";
import { nameTaken } from "./names.js";
import { describeVersion, isSecretType, type KeyRecord, live } from "./record.js";
import { checkRotatable, firstRecord, withChanges, withVersion } from "./record-changes.js";
import type { KeyStore } from "./store.js";

/** The lifecycle of the keys in one store. */
export class KeyManager {
  readonly #store: KeyStore;
  readonly #keyring: Keyring;
  readonly #codec: KeyCodec;

  constructor(store: KeyStore, keyring: Keyring, codec: KeyCodec) {
    this.#store = store;
    this.#keyring = keyring;
    this.#codec = codec;
  }

  create(key: NewKey, call: Call): Promise<KeyDescription> {
    const make = async (): Promise<KeyData> => ({
      key: await generate(key.type),
      type: key.type,
      certificates: [],
    });
    return this.#add(key, firstRecord(key, key.usage), make, call);
  }

  import(imported: ImportedKey, call: Call): Promise<KeyDescription> {
    const { key, type, certificates, usage, usageChosen } = imported;
    const both = key.asymmetricKeyType === "rsa" && !usageChosen;
    // The metadata must say what a key that is marked for PSS allows, for its later versions too.
    const marked =
      key.asymmetricKeyType === "rsa-pss"
        ? algorithmsFor(type, usage).filter((name) => pssKeyAllows(key, name))
        : undefined;
    const algorithm = imported.algorithm ?? marked?.[0];
    if (marked && !(algorithm && marked.includes(algorithm)))
      throw new KeyhingeError(
        "UNSUPPORTED",
        "The key is marked for RSA-PSS signatures alone. Leave usage and algorithm out.",
      );
    const record = firstRecord({ ...imported, algorithm }, both ? undefined : usage);
    return this.#add(imported, record, async () => ({ key, type, certificates }), call);
  }

  async #add(
    key: NewKey<string>,
    record: KeyRecord,
    material: () => Promise<KeyData>,
    call: Call,
  ): Promise<KeyDescription> {
    const { name } = key;
    const single = this.#isSingleFile(name);
    if (single) checkFitsSingleFile(key);
    await this.#checkFree(name);
    const text = await this.#codec.encode(await material());
    // Nothing is stored that could not be read back.
    const data = await this.#codec.decodeVersion(text, key.type, record.primary);
    call.signal.throwIfAborted();
    if (single) await this.#store.createFile?.(name, text);
    else await this.#store.create(name, record, new Map([[record.primary, text]]));
    return single ? describeFile(data) : describeVersion(record);
  }

  async rotate(name: string, call: Call): Promise<KeyDescription> {
    const before = live(await this.#record(name));
    checkRotatable(before);
    const newest = await this.#newestFile(name, before);
    // A mistyped or missing password must not give one key two passwords, or a version with none.
    if (newest && isEncrypted(newest)) await this.#codec.decode(newest);
    const data = { key: await generate(before.type), type: before.type, certificates: [] };
    const text = await this.#codec.encode(data, newest);
    call.signal.throwIfAborted();
    const enter = (record: KeyRecord, version: string): KeyRecord => withVersion(record, before.id, version);
    const { record, version } = await this.#store.addVersion(name, before, text, enter, call);
    return describeVersion(record, version);
  }

  /** A version whose file was lost, and which has been disabled, must not stand in the way of a new one. */
  async #newestFile(name: string, record: KeyRecord): Promise<string | undefined> {
    for (const [version, { enabled }] of Object.entries(record.versions).reverse()) {
      try {
        return await this.#store.readVersion(name, record, version);
      } catch (error) {
        if (enabled || !hasCode(error, "INVALID_KEY_DATA")) throw error;
      }
    }
    return undefined;
  }

  async update({ name, version }: KeyRef, changes: BackendChanges, call: Call): Promise<KeyDescription> {
    const record = await this.#edit(name, (current) => withChanges(live(current), version, changes), call);
    return describeVersion(record, version);
  }

  async delete(name: string, call: Call): Promise<void> {
    await this.#edit(name, (record) => ({ ...live(record), deletedAt: new Date().toISOString() }), call);
    this.#keyring.forget(name);
  }

  async recover(name: string, call: Call): Promise<KeyDescription> {
    const undelete = (record: KeyRecord): KeyRecord =>
      record.purging
        ? live(record)
        : { ...deleted(record, "There is nothing to recover."), deletedAt: undefined };
    return describeVersion(await this.#edit(name, undelete, call));
  }

  async purge(name: string, call: Call): Promise<void> {
    await this.#edit(name, (record) => ({ ...deleted(record, "Delete it first."), purging: true }), call);
    await this.#store.remove(name);
    this.#keyring.forget(name);
  }

  async backup(name: string, call: Call): Promise<Uint8Array> {
    const record = await this.#keyring.record(name);
    if (!record) return this.#backUpFile(name);
    const files = new Map<string, string>();
    for (const version of Object.keys(live(record).versions)) {
      call.signal.throwIfAborted();
      const text = await this.#store.readVersion(name, record, version);
      // What is encrypted is copied as it is, so a backup job need not know the password.
      if (isEncrypted(text)) {
        await this.#codec.checkEncrypted(text, version);
        files.set(version, text);
      } else
        files.set(
          version,
          await this.#codec.encode(await this.#codec.decodeVersion(text, record.type, version)),
        );
    }
    return writeBackup({ record, files });
  }

  async #backUpFile(name: string): Promise<Uint8Array> {
    const { data, description } = await this.#keyring.open({ name });
    if (!data || data.key.type === "public")
      throw new KeyhingeError("UNSUPPORTED", "The file holds no private key. Copy the file itself.");
    if (!data.type) {
      const message =
        "The secret does not say whether it is for AES or HMAC, as a backup must. Copy the file itself, or import it with a type.";
      throw new KeyhingeError("UNSUPPORTED", message);
    }
    const { type, algorithms } = description;
    const algorithm = algorithms.length === 1 ? algorithms[0] : undefined;
    const record = firstRecord({ type, algorithm }, data.usage);
    return writeBackup({ record, files: new Map([[ONLY_VERSION, await this.#codec.encode(data)]]) });
  }

  async restore(name: string, bytes: Uint8Array, call: Call): Promise<KeyDescription> {
    const backup = readBackup(bytes);
    await this.#checkFree(name);
    const record = { ...backup.record, id: randomUUID() };
    const files = new Map<string, string>();
    for (const [version, text] of backup.files) {
      const data = await this.#codec.decodeVersion(text, record.type, version);
      files.set(version, isEncrypted(text) ? text : await this.#codec.encode(data));
      call.signal.throwIfAborted();
    }
    await this.#store.create(name, record, files);
    return describeVersion(record);
  }

  #isSingleFile(name: string): boolean {
    return this.#store.createFile !== undefined && /\.pem$/i.test(name);
  }

  /** Spares a password prompt and the making of a key. The store checks again as it writes. */
  async #checkFree(name: string): Promise<void> {
    if (await this.#store.peek(name)) throw nameTaken();
  }

  async #record(name: string): Promise<KeyRecord> {
    const record = await this.#keyring.record(name);
    if (record) return record;
    throw new KeyhingeError(
      "UNSUPPORTED",
      "This key is a single file, which keyhinge never changes or removes. Import it under a name without .pem to get a key folder, which has versions and a lifecycle.",
    );
  }

  async #edit(name: string, change: (record: KeyRecord) => KeyRecord, call: Call): Promise<KeyRecord> {
    await this.#record(name);
    return this.#store.edit(
      name,
      (record) => ({ ...change(record), updatedAt: new Date().toISOString() }),
      call,
    );
  }
}

function deleted(record: KeyRecord, advice: string): KeyRecord {
  if (record.deletedAt) return record;
  throw new KeyhingeError("NOT_FOUND", `No deleted key has this name: the key is live. ${advice}`);
}

function checkFitsSingleFile({ type, tags = {}, algorithm, notBefore, expiresAt }: NewKey<string>): void {
  const hasSettings = Object.keys(tags).length > 0 || algorithm || notBefore || expiresAt;
  if (!isSecretType(type) && !hasSettings) return;
  const what = isSecretType(type) ? `${type} key` : "tags, dates or fixed algorithm";
  throw new KeyhingeError(
    "UNSUPPORTED",
    `A PEM file holds no ${what}. Use a name without .pem to get a key folder.`,
  );
}
