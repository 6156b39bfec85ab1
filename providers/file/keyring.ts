// Decoded keys, kept for as long as what they came from is unchanged.
import { createPublicKey } from "node:crypto";
import { algorithmsFor } from "../../src/core/algorithms.js";
import type { KeyDescription, KeyRef } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";
import type { KeyData } from "../../src/keydata/index.js";
import type { KeyCodec } from "./key-codec.js";
import { describeVersion, type KeyRecord, live, privateAlgorithms } from "./record.js";
import type { KeySource, Stored } from "./store.js";

const MAX_KEYS = 1000;

/** The one version of a key that is a single file. */
export const ONLY_VERSION = "1";

/** One version, ready for use. A disabled one is not decoded. */
export interface OpenVersion {
  readonly description: KeyDescription;
  readonly data: KeyData | undefined;
}

interface Entry {
  readonly stored: Stored;
  /** A version's file never changes, so these outlive changes to the metadata. */
  readonly decoded: Map<string, Promise<KeyData>>;
  readonly opened: Map<string, OpenVersion>;
}

/** Reads keys from a source. A key that is in use costs two look-ups and no promise. */
export class Keyring {
  readonly #source: KeySource;
  readonly #codec: KeyCodec;
  readonly #aliasOf: (name: string) => string | undefined;
  readonly #entries = new Map<string, Entry>();

  constructor(source: KeySource, codec: KeyCodec, aliasOf: (name: string) => string | undefined) {
    this.#source = source;
    this.#codec = codec;
    this.#aliasOf = aliasOf;
  }

  /** A version of a key; by default the primary one. */
  open({ name, version }: KeyRef): OpenVersion | Promise<OpenVersion> {
    const entry = this.#entry(name);
    if (entry instanceof Promise) return entry.then((read) => this.#openIn(read, name, version));
    return this.#openIn(entry, name, version);
  }

  /** A key's metadata, or undefined for a single file. */
  async record(name: string): Promise<KeyRecord | undefined> {
    return (await this.#entry(name)).stored.record;
  }

  /** Lets go of one key's material, or of all. */
  forget(name?: string): void {
    if (name === undefined) this.#entries.clear();
    else this.#entries.delete(name);
  }

  #entry(name: string): Entry | Promise<Entry> {
    const known = this.#entries.get(name);
    const stored = this.#source.read(name, known?.stored);
    if (stored === known?.stored) return known;
    return stored instanceof Promise
      ? stored.then((read) => this.#keep(name, read))
      : this.#keep(name, stored);
  }

  #keep(name: string, stored: Stored): Entry {
    const known = this.#entries.get(name);
    if (stored === known?.stored) return known;
    if (stored.record && this.#aliasOf(name) !== undefined)
      throw new KeyhingeError("INVALID_CONFIG", "A key folder holds one key. Take alias out of the URI.");
    const sameKey = known && stored.record && stored.record.id === known.stored.record?.id;
    const entry: Entry = { stored, decoded: sameKey ? known.decoded : new Map(), opened: new Map() };
    this.#entries.delete(name);
    this.#entries.set(name, entry);
    if (this.#entries.size > MAX_KEYS) this.#entries.delete(this.#entries.keys().next().value as string);
    return entry;
  }

  #openIn(entry: Entry, name: string, asked: string | undefined): OpenVersion | Promise<OpenVersion> {
    const version = asked ?? entry.stored.record?.primary ?? ONLY_VERSION;
    return entry.opened.get(version) ?? this.#openAfresh(entry, name, version);
  }

  async #openAfresh(entry: Entry, name: string, version: string): Promise<OpenVersion> {
    const { stored } = entry;
    let opened: OpenVersion;
    if (stored.record) {
      const description = describeVersion(live(stored.record), version);
      const decode = async (): Promise<KeyData> => {
        const text = (await this.#source.readVersion?.(name, stored.record, version)) ?? "";
        return this.#codec.decodeVersion(text, stored.record.type, version);
      };
      const data = description.state === "enabled" ? await decodeOnce(entry, version, decode) : undefined;
      opened = { description: data ? withMaterial(description, data) : description, data };
    } else {
      if (version !== ONLY_VERSION) {
        const message = `The key has no version ${quote(version)}: a single file has only version ${ONLY_VERSION}. Leave version out.`;
        throw new KeyhingeError("NOT_FOUND", message);
      }
      const data = await decodeOnce(entry, version, () =>
        this.#codec.decode(stored.content, this.#aliasOf(name)),
      );
      opened = { description: describeFile(data), data };
    }
    // Callers who waited together get one description, since the core remembers things by its parts.
    if (!entry.opened.has(version)) entry.opened.set(version, opened);
    return entry.opened.get(version) as OpenVersion;
  }
}

/** Callers who arrive together share one derivation of the password. A failure is not kept. */
function decodeOnce({ decoded }: Entry, version: string, decode: () => Promise<KeyData>): Promise<KeyData> {
  const known = decoded.get(version);
  if (known) return known;
  const started = decode();
  decoded.set(version, started);
  started.catch(() => decoded.delete(version));
  return started;
}

function withMaterial(description: KeyDescription, { key, algorithms: allowed }: KeyData): KeyDescription {
  const algorithms = description.algorithms.filter((algorithm) => allowed?.includes(algorithm) ?? true);
  const publicKey = key.type === "private" ? createPublicKey(key) : key.type === "public" ? key : undefined;
  return { ...description, algorithms, publicKey };
}

/** The description of a key that is a single file. */
export function describeFile(data: KeyData): KeyDescription {
  const { key } = data;
  const bits = 8 * (key.symmetricKeySize ?? 0);
  // A secret that does not say what it is for serves whichever is asked of it, as an RSA key does.
  const types = data.type ? [data.type] : [`aes-${bits}`, `hmac-${bits}`];
  const algorithms = types.flatMap((type) =>
    (key.type === "public" ? algorithmsFor : privateAlgorithms)(type),
  );
  const type = types.find((candidate) => algorithmsFor(candidate).length > 0) ?? (types[0] as string);
  return withMaterial({ type, version: ONLY_VERSION, state: "enabled", algorithms }, data);
}
