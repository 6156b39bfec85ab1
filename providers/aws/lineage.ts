// KMS cannot rotate asymmetric and HMAC keys. So a version is a KMS key of its own, named by its id: the alias
// points at the newest, and each holds a tag that names those before it.
import type { Call, KeyRef } from "../../src/core/backend.js";
import { hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import { SharedWork } from "../../src/core/shared-work.js";
import { quote } from "../../src/core/text.js";
import { strangeReply } from "./errors.js";
import type { Kms } from "./kms.js";
import { idOf, isKeyId, sibling, type Target, targetOf } from "./names.js";
import { readTags } from "./tags.js";

/** Key ids, newest first, with spaces between. Stored in users' accounts: a new form needs a new name. */
export const PREDECESSORS_TAG = "keyhinge:predecessors";

/** As many ids as a tag's value holds. With several, destroying one version does not cut off those before it. */
const IDS_PER_TAG = 6;

const MAX_REMEMBERED = 4096;

/** The value of the tag for the key that follows `id`, whose own tags these are. */
export function predecessorsAfter(id: string, tags: Record<string, string>): string {
  return [id, ...idsIn(tags)].slice(0, IDS_PER_TAG).join(" ");
}

function idsIn(tags: Record<string, string>): string[] {
  return (tags[PREDECESSORS_TAG] ?? "").split(" ").filter(isKeyId);
}

/** Finds the versions behind aliases, and remembers the older ones for `ttl` milliseconds. */
export class Lineage {
  readonly #kms: Kms;
  readonly #ttl: number;
  readonly #older = new Map<string, { until: number; proven: boolean }>();
  readonly #walks = new SharedWork();

  constructor(kms: Kms, ttl: number) {
    this.#kms = kms;
    this.#ttl = ttl;
  }

  /**
   * Runs `request` on a version. The alias is tried first: that needs no other permission, and satisfies
   * policies with a condition on the alias. Any other id must be shown to be a predecessor, or a signature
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
    if (this.#isOlder(target, version, trusted)) return run(sibling(target, version));

    let failure: KeyhingeError | undefined;
    let current: string | undefined;
    try {
      const reply = await run(target);
      if (reply.version === version) return reply;
      current = reply.version;
    } catch (error) {
      if (!hasCode(error, "DECRYPTION_FAILED", "KEY_DISABLED", "NOT_FOUND")) throw error;
      failure = error;
    }
    try {
      current ??= await this.currentOf(call, target);
      if (current === version) throw failure;
      if (!(await this.#precedes(call, target, current, version))) throw noVersion(version);
    } catch (error) {
      if (!hasCode(error, "PERMISSION_DENIED")) throw error;
      if (failure && !current)
        throw reworded(failure, `${failure.message} If the key was rotated: ${error.message}`);
      if (!trusted) throw reworded(error, `${error.message} That shows which keys are earlier versions.`);
      this.#remember(target, version, false);
    }
    return run(sibling(target, version));
  }

  /** The id of the key that a name stands for now. */
  async currentOf(call: Call, target: Target): Promise<string> {
    const { KeyMetadata } = await this.#kms.send(call, target, "DescribeKey", { KeyId: target.keyId });
    if (!KeyMetadata?.Arn) throw strangeReply();
    return idOf(KeyMetadata.Arn);
  }

  /** The ids that come before `known`, which is the current id or what this gave last time. Empty at the end. */
  async before(call: Call, target: Target, known: readonly string[]): Promise<string[]> {
    for (const id of target.alias ? known.toReversed() : []) {
      try {
        const tags = await readTags(this.#kms, call, sibling(target, id));
        const ids = idsIn(tags).filter((older) => !known.includes(older));
        for (const older of ids) this.#remember(target, older, true);
        return ids;
      } catch (error) {
        // It was destroyed, and the one after it knows nearly as much.
        if (!hasCode(error, "NOT_FOUND")) throw error;
      }
    }
    return [];
  }

  /** The ids of all versions before the current one, newest first. */
  async *predecessors(call: Call, target: Target, current: string): AsyncGenerator<string> {
    const seen = new Set([current]);
    for (let batch = [current]; batch.length > 0; ) {
      batch = (await this.before(call, target, batch)).filter((id) => !seen.has(id));
      for (const id of batch) seen.add(id);
      yield* batch;
    }
  }

  #precedes(call: Call, target: Target, current: string, version: string): Promise<boolean> {
    return this.#walks.join(`${target.keyId} ${version}`, call, async () => {
      for await (const id of this.predecessors(call, target, current)) if (id === version) return true;
      return false;
    });
  }

  #isOlder(target: Target, version: string, trusted: boolean): boolean {
    const entry = this.#older.get(`${target.keyId} ${version}`);
    return entry !== undefined && entry.until > performance.now() && (entry.proven || trusted);
  }

  #remember(target: Target, version: string, proven: boolean): void {
    if (this.#older.size >= MAX_REMEMBERED) this.#older.delete(this.#older.keys().next().value as string);
    this.#older.set(`${target.keyId} ${version}`, { until: performance.now() + this.#ttl, proven });
  }
}

function noVersion(version: string): KeyhingeError {
  return new KeyhingeError(
    "NOT_FOUND",
    `There is no version ${quote(version)}. A version is the id of this key, or of one that rotate replaced.`,
  );
}
