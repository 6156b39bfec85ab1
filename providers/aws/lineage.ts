import type { Call, KeyRef } from "../../src/core/backend.js";
import { hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import { SharedWork } from "../../src/core/shared-work.js";
import { quote } from "../../src/core/text.js";
import { strangeReply } from "./errors.js";
import type { Kms } from "./kms.js";
import { idOf, isKeyId, sibling, type Target, targetOf } from "./names.js";
import { predecessorsIn, successorsIn } from "./records.js";
import { type Metadata, metadataOf, unless } from "./service.js";
import { readTags, type Tags } from "./tags.js";

const MAX_REMEMBERED = 4096;

/** One of the KMS keys behind an alias. */
export interface Version {
  readonly key: Target;
  readonly metadata: Metadata;
  readonly tags: Tags;
}

/** Finds the versions behind aliases, and remembers those that are not current for `ttl` milliseconds. */
export class Lineage {
  readonly #kms: Kms;
  readonly #ttl: number;
  readonly #others = new Map<string, { until: number; proven: boolean }>();
  readonly #walks = new SharedWork();

  constructor(kms: Kms, ttl: number) {
    this.#kms = kms;
    this.#ttl = ttl;
  }

  /**
   * Runs `request` on a version. The alias is tried first: that needs no other permission, and satisfies
   * policies with a condition on the alias. Any other id must be shown to be a version, or a signature
   * could name its own key. `trusted` waives that, if it may not be read, for a version that the caller chose.
   */
  async use<Reply extends { KeyId?: string | undefined }>(
    call: Call,
    { name, version }: KeyRef,
    request: (key: Target) => Promise<Reply>,
    { trusted = false } = {},
  ): Promise<Reply & { version: string }> {
    const target = targetOf(name);
    const run = async (key: Target): Promise<Reply & { version: string }> => {
      const reply = await request(key);
      if (typeof reply.KeyId !== "string") throw strangeReply();
      return Object.assign(reply, { version: idOf(reply.KeyId) });
    };
    if (version === undefined) return run(target);
    if (!isKeyId(version) || (!target.alias && idOf(target.keyId) !== version)) throw noVersion(version);
    if (!target.alias) return run(target);
    if (this.#isKnown(target, version, trusted)) return run(sibling(target, version));

    let failure: KeyhingeError | undefined;
    let current: string | undefined;
    try {
      const reply = await run(target);
      if (reply.version === version) return reply;
      current = reply.version;
    } catch (error) {
      // A policy that names the old key's ARN does not follow the alias.
      if (!hasCode(error, "DECRYPTION_FAILED", "KEY_DISABLED", "NOT_FOUND", "PERMISSION_DENIED")) throw error;
      failure = error;
    }
    try {
      current ??= (await metadataOf(this.#kms, call, target)).KeyId;
      if (current !== version && !(await this.#includes(call, target, current, version)))
        throw noVersion(version);
    } catch (error) {
      if (!hasCode(error, "PERMISSION_DENIED")) throw error;
      if (trusted) {
        const reply = await run(sibling(target, version));
        this.#remember(target, version, false);
        return reply;
      }
      if (failure?.code === "PERMISSION_DENIED") throw failure;
      if (failure && !current)
        throw reworded(failure, `${failure.message} If the key was rotated: ${error.message}`);
      throw reworded(error, `${error.message} That shows which keys are earlier versions.`);
    }
    if (current === version) throw failure;
    return run(sibling(target, version));
  }

  /** The tags of the current key, and every other version that still exists, newest first. */
  async read(call: Call, target: Target, current: string): Promise<{ tags: Tags; others: Version[] }> {
    const found = await this.#walk(call, target, current);
    const described = await Promise.all(
      [...found].slice(1).map(async ([id, tags]) => {
        const key = sibling(target, id);
        const metadata = tags && (await unless(["NOT_FOUND"], metadataOf(this.#kms, call, key)));
        return metadata ? [{ key, metadata, tags }] : [];
      }),
    );
    const madeAt = ({ metadata }: Version): number => Number(metadata.CreationDate ?? 0);
    const others = described.flat().sort((a, b) => madeAt(b) - madeAt(a));
    return { tags: found.get(current) ?? {}, others };
  }

  #includes(call: Call, target: Target, current: string, version: string): Promise<boolean> {
    return this.#walks.join(`${target.keyId} ${version}`, call, async () =>
      (await this.#walk(call, target, current, version)).has(version),
    );
  }

  /** The tags of each key that is linked to `current`, by id; none of one that is gone. It stops at `wanted`. */
  async #walk(
    call: Call,
    target: Target,
    current: string,
    wanted = "",
  ): Promise<Map<string, Tags | undefined>> {
    const found = new Map<string, Tags | undefined>([[current, undefined]]);
    for (let unread = [current]; unread.length > 0 && !found.has(wanted); ) {
      const linked = await Promise.all(
        unread.map(async (id) => {
          const tags = await unless(["NOT_FOUND"], readTags(this.#kms, call, sibling(target, id)));
          found.set(id, tags);
          // Another alias that shared this key has gone its own way.
          const successors = successorsIn(tags ?? {}).filter(({ alias }) => alias === target.alias);
          return [...successors.map((successor) => successor.id), ...predecessorsIn(tags ?? {})];
        }),
      );
      unread = [...new Set(linked.flat())].filter((id) => !found.has(id));
      for (const id of unread) {
        found.set(id, undefined);
        this.#remember(target, id, true);
      }
    }
    return found;
  }

  #isKnown(target: Target, version: string, trusted: boolean): boolean {
    const entry = this.#others.get(`${target.keyId} ${version}`);
    return entry !== undefined && entry.until > performance.now() && (entry.proven || trusted);
  }

  #remember(target: Target, version: string, proven: boolean): void {
    if (this.#others.size >= MAX_REMEMBERED) this.#others.delete(this.#others.keys().next().value as string);
    this.#others.set(`${target.keyId} ${version}`, { until: performance.now() + this.#ttl, proven });
  }
}

function noVersion(version: string): KeyhingeError {
  return new KeyhingeError(
    "NOT_FOUND",
    `There is no version ${quote(version)}. A version is the id of this key, or of one that rotate replaced.`,
  );
}
