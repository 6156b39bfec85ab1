// The keys that the cases work with. Only names that were made up here are ever changed or deleted.
import { randomBytes } from "node:crypto";
import { hasCode, KeyhingeError } from "../core/errors.js";
import type * as k from "../index.js";
import { openProvider } from "../index.js";
import type { ConformanceTarget, Leftover } from "./types.js";

/** A case's name, and its check, which may give a note on what did not apply. */
// biome-ignore lint/suspicious/noConfusingVoidType: most checks return nothing.
export type Case = readonly [name: string, check: () => Promise<string | void>];

/** A kind of key that the backend can make. */
export interface Kind {
  readonly label: string;
  readonly type: k.KeyType;
  readonly usage: k.KeyUsage;
}

/** A key that cases use and never change: one made for them to share, or one that the caller gave. */
export interface Subject {
  readonly label: string;
  /** Undefined for a given key, which may do either or both. */
  readonly kind: Kind | undefined;
  key(): Promise<k.Key>;
}

/** The cheapest to make come first, since a case that needs just any key takes the first. */
const KINDS: readonly Kind[] = (
  [
    ["ec-p256", "sign"],
    ["rsa-2048", "sign"],
    ["rsa-3072", "sign"],
    ["rsa-4096", "sign"],
    ["ec-p384", "sign"],
    ["ec-p521", "sign"],
    ["ec-secp256k1", "sign"],
    ["ed25519", "sign"],
    ["hmac-256", "sign"],
    ["aes-256", "encrypt"],
    ["rsa-2048", "encrypt"],
  ] as const
).map(([type, usage]) => ({ type, usage, label: type.startsWith("rsa") ? `${type} ${usage}` : type }));

const familyOf = ({ type, usage }: Kind): string => `${type.split("-")[0]} ${usage}`;

/** The provider under test, and the keys that were made in it. */
export class Fixture {
  readonly target: ConformanceTarget;
  readonly provider: k.KeyProvider;
  readonly capabilities: k.Capabilities;
  readonly kinds: readonly Kind[];
  /** One kind of each family, for what does not depend on a size or a curve. */
  readonly families: readonly Kind[];
  readonly subjects: readonly Subject[];
  readonly #prefix: string;
  readonly #names = new Set<string>();
  readonly #shared = new Map<string, Promise<k.Key>>();
  #count = 0;
  #closing: Promise<Leftover[]> | undefined;

  constructor(target: ConformanceTarget, provider: k.KeyProvider) {
    this.target = target;
    this.provider = provider;
    this.capabilities = provider.capabilities;
    this.#prefix = `${target.prefix ?? "keyhinge-test-"}${randomBytes(6).toString("hex")}`;
    this.kinds = KINDS.filter(
      ({ type, usage }) =>
        this.has("create", usage) &&
        this.capabilities.keyTypes.includes(type) &&
        (target.keyTypes?.includes(type) ?? true),
    );
    this.families = this.kinds.filter(
      (kind) => this.kinds.find((other) => familyOf(other) === familyOf(kind)) === kind,
    );
    this.subjects = [
      ...this.kinds.map((kind) => ({ label: kind.label, kind, key: () => this.shared(kind) })),
      ...(target.keys ?? []).map((name) => ({
        label: `key ${name}`,
        kind: undefined,
        key: async () => provider.key(name),
      })),
    ];
  }

  /** Whether the backend declares all of these operations. */
  has(...operations: k.Operation[]): boolean {
    return operations.every((operation) => this.capabilities.operations.includes(operation));
  }

  /** The given keys, and one shared key of each family, that may have this usage. */
  samples(usage: k.KeyUsage): Subject[] {
    if (!this.has(usage)) return [];
    return this.subjects.filter(
      ({ kind }) => !kind || (kind.usage === usage && this.families.includes(kind)),
    );
  }

  /** A key that does not exist yet. It is noted first, since a call that fails may still have made it. */
  unused(): k.Key {
    if (this.#closing) throw new KeyhingeError("CLOSED", "The suite is closed. Open it again.");
    const key = this.provider.key(`${this.#prefix}-${++this.#count}`);
    this.#names.add(key.name);
    return key;
  }

  /** A new key, which the case may change. */
  async create({ type, usage }: Kind, settings: k.KeySettings = {}): Promise<k.Key> {
    const key = this.unused();
    await key.create({ type, usage, ...settings }).catch((error: unknown) => {
      // With a random name, this is our own request arriving twice; but it is not certain, so hands off.
      if (hasCode(error, "ALREADY_EXISTS")) this.#names.delete(key.name);
      throw error;
    });
    return key;
  }

  /** A key that is made once for all cases. Those with another `role` are other keys. */
  shared(kind: Kind, role = "", settings?: k.KeySettings): Promise<k.Key> {
    const id = `${kind.label} ${role}`;
    const key = this.#shared.get(id) ?? this.create(kind, settings);
    this.#shared.set(id, key);
    return key;
  }

  /** Uses a key as another process would: with an empty cache, so that the backend itself must answer. */
  async cold<Result>(key: k.Key, use: (key: k.Key) => Promise<Result>): Promise<Result> {
    if (this.target.persistent === false) return use(key);
    const provider = await this.open();
    try {
      return await use(provider.key(key.name));
    } finally {
      await provider.close();
    }
  }

  /** Another provider on the same backend, for the caller to close. */
  open(): Promise<k.KeyProvider> {
    return openProvider(this.target.uri, this.target.options);
  }

  /** Removes what was made, and closes the provider. */
  close(): Promise<Leftover[]> {
    this.#closing ??= this.#removeAll().finally(() => this.provider.close());
    return this.#closing;
  }

  async #removeAll(): Promise<Leftover[]> {
    const leftovers: Leftover[] = [];
    for (const name of this.#names) {
      const key = this.provider.key(name);
      await this.#remove(key).catch((error: Error) => {
        if (!hasCode(error, "NOT_FOUND")) leftovers.push({ uri: key.uri, reason: error.message });
      });
    }
    return leftovers;
  }

  async #remove(key: k.Key): Promise<void> {
    if (!this.has("delete")) await key.info();
    await key.delete({ permanent: true }).catch((error: unknown) => {
      // A case may have left it deleted but recoverable.
      if (hasCode(error, "NOT_FOUND") && this.has("purge")) return key.purge();
      throw error;
    });
  }
}
