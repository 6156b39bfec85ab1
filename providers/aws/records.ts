// KMS cannot rotate asymmetric and HMAC keys. So a version is a KMS key of its own, named by its id: the alias
// points at the newest, and tags link them. These tags are stored in users' accounts: a new form needs a new name.
import { isKeyId } from "./names.js";
import type { Tags } from "./tags.js";

/** On a new key: the ids of those before it, newest first, with spaces between. */
export const PREDECESSORS_TAG = "keyhinge:predecessors";

/**
 * On an earlier version that was enabled when its key was deleted. Cancelling leaves every key disabled, and
 * one that had been disabled on purpose must stay so.
 */
export const WAS_ENABLED_TAG = "keyhinge:enable-on-recover";

const SUCCESSOR_PREFIX = "keyhinge:successor:";

/** As many ids as a tag's value holds. With several, destroying one version does not cut off those before it. */
const IDS_PER_TAG = 6;

/**
 * On a replaced key: the name of the tag for the key that followed it. The value is the alias that was moved.
 * KMS cannot move an alias on condition, so two rotations may start from one key. With a tag each, neither is lost.
 */
export const successorTag = (id: string): string => SUCCESSOR_PREFIX + id;

/** The keys that followed the one with these tags. */
export function successorsIn(tags: Tags): { id: string; alias: string }[] {
  return Object.entries(tags)
    .filter(([name]) => name.startsWith(SUCCESSOR_PREFIX))
    .map(([name, alias]) => ({ id: name.slice(SUCCESSOR_PREFIX.length), alias }))
    .filter(({ id, alias }) => isKeyId(id) && alias.startsWith("alias/"));
}

/** The keys that came before the one with these tags. */
export function predecessorsIn(tags: Tags): string[] {
  return (tags[PREDECESSORS_TAG] ?? "").split(" ").filter(isKeyId);
}

/** The value of {@link PREDECESSORS_TAG} for the key that follows `id`, whose own tags these are. */
export function predecessorsAfter(id: string, tags: Tags): string {
  return [id, ...predecessorsIn(tags)].slice(0, IDS_PER_TAG).join(" ");
}
