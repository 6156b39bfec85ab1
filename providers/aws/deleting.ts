// Deleting and recovering. Through an alias these reach every version, and either can be repeated to finish it.
import type { Call, KeyDescription } from "../../src/core/backend.js";
import { KeyhingeError, reworded } from "../../src/core/errors.js";
import type { Kms } from "./kms.js";
import type { Version } from "./lineage.js";
import { type Target, targetOf } from "./names.js";
import { detailed, resolve } from "./reading.js";
import { predecessorsIn, successorsIn, WAS_ENABLED_TAG } from "./records.js";
import { isSymmetric, type Service, settled, unless } from "./service.js";
import { otherAlias, otherVersions } from "./sharing.js";
import { stateOf } from "./specs.js";
import { tagList } from "./tags.js";

/** The current version goes first: a key that still seems to work must not lose its earlier ones unseen. */
export async function scheduleDeletion(
  service: Service,
  name: string,
  PendingWindowInDays: number | undefined,
  call: Call,
): Promise<void> {
  const { kms } = service;
  const target = targetOf(name);
  const [metadata, current] = await resolve(service, { name }, call);
  const { own, shared, heir } = await otherVersions(service, call, target, metadata);
  const rival =
    heir ?? (target.alias && (await unless(["PERMISSION_DENIED"], otherAlias(kms, call, target, current))));
  if (rival && stateOf(metadata) !== "deleted") {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `${rival} needs this key too. Remove one of the aliases with the AWS tools, or delete the key by its id, ${metadata.KeyId}.`,
    );
  }
  const schedule = (key: Target): Promise<unknown> =>
    // A repeat after a lost reply finds it scheduled.
    unless(
      ["NOT_FOUND"],
      kms.send(call, key, "ScheduleKeyDeletion", { KeyId: key.keyId, PendingWindowInDays }),
    );
  await schedule(current);
  await settled(kms, call, current, "deleted");
  for (const note of shared) kms.warn(note);

  try {
    for (const version of own.filter(({ metadata }) => stateOf(metadata) !== "deleted")) {
      // One key's tags can name any other, so the other must have a record too.
      if (successorsIn(version.tags).length + predecessorsIn(version.tags).length === 0) {
        kms.warn(
          `Version ${version.metadata.KeyId} was left as it is, because no tag of its own says that it is one. Delete it by its id.`,
        );
        continue;
      }
      await markEnabled(kms, call, version, stateOf(version.metadata) === "enabled");
      await schedule(version.key);
    }
  } catch (error) {
    if (!(error instanceof KeyhingeError)) throw error;
    const note =
      "The current version is scheduled for deletion, but not every other. Delete again, or recover.";
    throw reworded(error, `${error.message} ${note}`);
  }
}

/** Cancels the deletion of every version, and enables those that were in use. */
export async function recover(service: Service, name: string, call: Call): Promise<KeyDescription> {
  const { kms, lineage } = service;
  const target = targetOf(name);
  const [metadata, current] = await resolve(service, { name }, call);
  const alone = !target.alias || isSymmetric(metadata);
  const others = alone ? [] : (await lineage.read(call, target, metadata.KeyId)).others;
  const deleted = others.filter(
    ({ metadata, tags }) => stateOf(metadata) === "deleted" || tags[WAS_ENABLED_TAG],
  );
  if (stateOf(metadata) !== "deleted" && deleted.length === 0)
    throw new KeyhingeError(
      "NOT_FOUND",
      "No deleted key has this name: the key is not scheduled for deletion.",
    );

  // Every clock is stopped before anything else is tried.
  for (const key of [...deleted.map(({ key }) => key), current]) {
    // One that is not scheduled, as after a lost reply, has nothing to cancel.
    const cancelled = kms.send(call, key, "CancelKeyDeletion", { KeyId: key.keyId });
    await unless(["KEY_DISABLED", "NOT_FOUND"], cancelled);
  }
  const enable = (key: Target): Promise<unknown> =>
    // Until the cancelling has spread, the key is still refused as deleted.
    kms.poll(call, () => unless(["NOT_FOUND"], kms.send(call, key, "EnableKey", { KeyId: key.keyId })));
  const wasDeleted = stateOf(metadata) === "deleted";
  if (wasDeleted) await enable(current);
  for (const version of deleted.filter(({ tags }) => tags[WAS_ENABLED_TAG])) {
    await enable(version.key);
    await markEnabled(kms, call, version, false);
  }
  return detailed(
    service,
    wasDeleted ? await settled(kms, call, current, "enabled") : metadata,
    current,
    call,
  );
}

async function markEnabled(kms: Kms, call: Call, { key, tags }: Version, enabled: boolean): Promise<void> {
  const { keyId: KeyId } = key;
  if (enabled)
    await kms.send(call, key, "TagResource", { KeyId, Tags: tagList({ [WAS_ENABLED_TAG]: "true" }) });
  else if (tags[WAS_ENABLED_TAG])
    await kms.send(call, key, "UntagResource", { KeyId, TagKeys: [WAS_ENABLED_TAG] });
}
