import { createHash, type KeyObject } from "node:crypto";
import type { Algorithm } from "../core/algorithms.js";
import type { Key } from "../core/api.js";
import type { Call } from "../core/backend.js";
import { hasCode, isOutage, KeyhingeError } from "../core/errors.js";
import { keyTypeOf } from "../core/key-types.js";
import { SharedWork } from "../core/shared-work.js";
import { printable } from "../core/text.js";
import type { CallOptions } from "../core/types.js";

/** How long what was read of a replica is used, and how long one that failed is tried last, in milliseconds. */
export const REPLICA_MEMORY = 30_000;

/** The first call compares all replicas, but waits no longer than this for one that is down. */
const INTRODUCTION_TIMEOUT = 3000;

/** A version that a replica holds. */
export interface HeldVersion {
  /** The same in every replica: from the public key, or for a secret key its own version. */
  readonly id: string;
  /** What this replica calls it. */
  readonly version: string;
  readonly type: string;
  readonly algorithms: Algorithm[];
  readonly publicKey?: KeyObject;
}

/** One replica, and its enabled versions, the current one first. */
export class Replica {
  readonly key: Key;
  held: HeldVersion[] = [];
  restsUntil = 0;
  #readAt = -Infinity;

  constructor(key: Key) {
    this.key = key;
  }

  /** Updates `held`, if it is old or `refresh` is set. */
  async read(options: CallOptions, refresh = false): Promise<void> {
    if (!refresh && performance.now() - this.#readAt < REPLICA_MEMORY) return;
    try {
      this.held = (await this.key.publicKeys({ ...options, refresh })).map((entry) => {
        const der = entry.publicKey.export({ type: "spki", format: "der" });
        const id = createHash("sha256").update(der).digest("hex").slice(0, 32);
        return { ...entry, id, type: keyTypeOf(entry.publicKey) };
      });
    } catch (error) {
      if (!hasCode(error, "UNSUPPORTED")) throw error;
      const { version, type, algorithms } = await this.key.info(options);
      this.held = [{ id: version, version, type, algorithms }];
    }
    this.#readAt = performance.now();
  }

  /** Whether both can be one key. One of them may be a rotation behind. Secret keys cannot be compared. */
  agreesWith(other: Replica): boolean {
    const [[ours], [theirs]] = [this.held, other.held];
    if (!ours || !theirs) return true;
    if (!ours.publicKey || !theirs.publicKey) return ours.type === theirs.type;
    return this.held.some(({ id }) => id === theirs.id) || other.held.some(({ id }) => id === ours.id);
  }
}

const publicIds = ({ held }: Replica): string[] =>
  held.filter(({ publicKey }) => publicKey).map(({ id }) => id);

/** Chooses the replica that serves a call, and holds all of them to being one key. */
export class Replicas {
  readonly #all: readonly Replica[];
  readonly #shared = new SharedWork();
  #introduced = false;

  constructor(keys: readonly Key[]) {
    this.#all = keys.map((key) => new Replica(key));
  }

  /** Runs `work` on the first replica that is up. Each gets an equal share of the time that is left. */
  async serve<T>(call: Call, work: (replica: Replica, options: CallOptions) => Promise<T>): Promise<T> {
    if (!this.#introduced) await this.#shared.join("introduce", call, () => this.#introduce(call));
    const now = performance.now();
    const order = this.#all.toSorted((a, b) => Number(a.restsUntil > now) - Number(b.restsUntil > now));
    const outages: KeyhingeError[] = [];
    for (const [index, replica] of order.entries()) {
      const share = Math.max(1, call.remaining() / (order.length - index));
      const options = { signal: call.signal, timeout: share === Infinity ? undefined : share };
      try {
        await replica.read(options);
        await this.#compare(replica, call);
        return await work(replica, options);
      } catch (error) {
        // Its "no such version" is not the key's, if it stands in for a replica that has more.
        if (hasCode(error, "NOT_FOUND", "DECRYPTION_FAILED") && this.#isBehind(replica)) continue;
        if (!isOutage(error)) throw error;
        replica.restsUntil = performance.now() + REPLICA_MEMORY;
        outages.push(error);
      }
    }
    const message = `No replica could serve. ${outages.map((error) => error.message).join(" ")}`;
    throw new KeyhingeError(outages[0]?.code ?? "UNAVAILABLE", message, { cause: outages[0] });
  }

  /** The ids of the public keys that any replica held when it was last read. */
  publicVersions(): Set<string> {
    return new Set(this.#all.flatMap(publicIds));
  }

  #isBehind(replica: Replica): boolean {
    const own = new Set(publicIds(replica));
    const preferred = this.#all.slice(0, this.#all.indexOf(replica));
    return preferred.flatMap(publicIds).some((id) => !own.has(id));
  }

  async #introduce(call: Call): Promise<void> {
    await Promise.all(this.#all.map((replica) => this.#reach(replica, call, false)));
    this.#introduced = true;
  }

  /** Reads a replica that is not serving the call. False if it is down. */
  async #reach(replica: Replica, call: Call, refresh: boolean): Promise<boolean> {
    const timeout = Math.max(1, Math.min(INTRODUCTION_TIMEOUT, call.remaining() / 3));
    try {
      await replica.read({ signal: call.signal, timeout }, refresh);
      return true;
    } catch (error) {
      if (!isOutage(error)) throw error;
      replica.restsUntil = performance.now() + REPLICA_MEMORY;
      return false;
    }
  }

  async #compare(replica: Replica, call: Call): Promise<void> {
    for (const [index, other] of this.#all.entries()) {
      if (replica.agreesWith(other)) continue;
      // What we know of either may be some rotations old. Of two that cannot both be read, the earlier is right.
      const [, reached] = await Promise.all([
        this.#reach(replica, call, true),
        this.#reach(other, call, true),
      ]);
      if (replica.agreesWith(other) || (!reached && index > this.#all.indexOf(replica))) continue;
      throw new KeyhingeError(
        "INVALID_CONFIG",
        `${printable(replica.key.uri)} and ${printable(other.key.uri)} are different keys. Give failover only replicas of one key.`,
      );
    }
  }
}
