// Changing, deleting and recovering. Without a version these reach every version behind an alias.
import type { BackendChanges, Call, KeyDescription, KeyRef } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import type { KeyState } from "../../src/core/types.js";
import type { Kms } from "./kms.js";
import { sibling, type Target, targetOf } from "./names.js";
import { detailed, resolve } from "./reading.js";
import { isSymmetric, type Metadata, metadataOf, type Service, unless } from "./service.js";
import { describeMetadata, rotationDays } from "./specs.js";
import { checkTags, readTags, replaceTags, tagList } from "./tags.js";

/**
 * Marks an earlier version that was enabled when its key was deleted. Cancelling leaves every key disabled, and
 * one that had been disabled on purpose must stay so. Stored in users' accounts.
 */
const WAS_ENABLED_TAG = "keyhinge:enable-on-recover";

interface Version {
  readonly key: Target;
  readonly state: KeyState;
}

const stateOf = (metadata: Metadata): KeyState => describeMetadata(metadata).state;

/** Changes tags, the rotation period, and whether the key is enabled. */
export async function update(
  service: Service,
  ref: KeyRef,
  changes: BackendChanges,
  call: Call,
): Promise<KeyDescription> {
  const { kms } = service;
  const { enabled, tags, rotationPeriod } = changes;
  const [metadata, key] = await resolve(service, ref, call);
  const { keyId: KeyId } = key;
  if (stateOf(metadata) === "deleted")
    throw new KeyhingeError("NOT_FOUND", "The key is scheduled for deletion. Recover it to change it.");
  if (tags) checkTags(tags);
  const rotates = isSymmetric(metadata) && metadata.Origin === "AWS_KMS";
  const RotationPeriodInDays = rotationPeriod && rotationDays(rotationPeriod, rotates);
  const older = enabled === undefined || ref.version ? [] : await earlier(service, ref.name, metadata, call);
  const switchAll = async (operation: "EnableKey" | "DisableKey", from: KeyState): Promise<void> => {
    await kms.send(call, key, operation, { KeyId });
    for (const version of older)
      if (version.state === from) await kms.send(call, key, operation, { KeyId: version.key.keyId });
  };

  // KMS changes the rotation of an enabled key only.
  if (enabled === true) await switchAll("EnableKey", "disabled");
  if (RotationPeriodInDays) await kms.send(call, key, "EnableKeyRotation", { KeyId, RotationPeriodInDays });
  if (rotationPeriod === null && rotates) await kms.send(call, key, "DisableKeyRotation", { KeyId });
  if (tags) await replaceTags(kms, call, key, tags);
  if (enabled === false) await switchAll("DisableKey", "enabled");
  const state = enabled === undefined ? undefined : enabled ? "enabled" : "disabled";
  return detailed(service, state ? await settled(kms, call, key, state) : metadata, key, call);
}

/** Schedules the deletion of every version, the current one last, so that a failure leaves the key in service. */
export async function scheduleDeletion(
  service: Service,
  name: string,
  PendingWindowInDays: number | undefined,
  call: Call,
): Promise<void> {
  const { kms } = service;
  const [metadata, current] = await resolve(service, { name }, call);
  const schedule = (key: Target): Promise<unknown> =>
    // A repeat after a lost reply finds it scheduled.
    unless(
      ["NOT_FOUND"],
      kms.send(call, key, "ScheduleKeyDeletion", { KeyId: key.keyId, PendingWindowInDays }),
    );
  for (const { key, state } of (await earlier(service, name, metadata, call)).toReversed()) {
    if (state === "deleted") continue;
    const Tags = tagList({ [WAS_ENABLED_TAG]: "true" });
    if (state === "enabled") await kms.send(call, key, "TagResource", { KeyId: key.keyId, Tags });
    await schedule(key);
  }
  await schedule(current);
  await settled(kms, call, current, "deleted");
}

/** Cancels the deletion of every version, and enables those that were in use. */
export async function recover(service: Service, name: string, call: Call): Promise<KeyDescription> {
  const { kms } = service;
  const [metadata, current] = await resolve(service, { name }, call);
  const deleted = (await earlier(service, name, metadata, call)).filter(({ state }) => state === "deleted");
  if (stateOf(metadata) !== "deleted" && deleted.length === 0)
    throw new KeyhingeError(
      "NOT_FOUND",
      "No deleted key has this name: the key is not scheduled for deletion.",
    );
  const cancel = async (key: Target): Promise<void> => {
    // A repeat after a lost reply finds nothing to cancel.
    await unless(
      ["KEY_DISABLED", "NOT_FOUND"],
      kms.send(call, key, "CancelKeyDeletion", { KeyId: key.keyId }),
    );
    await settled(kms, call, key, "disabled", "pending", "enabled");
  };
  for (const { key } of deleted) {
    await cancel(key);
    if (!(await readTags(kms, call, key))[WAS_ENABLED_TAG]) continue;
    await kms.send(call, key, "EnableKey", { KeyId: key.keyId });
    await kms.send(call, key, "UntagResource", { KeyId: key.keyId, TagKeys: [WAS_ENABLED_TAG] });
  }
  if (stateOf(metadata) !== "deleted") return detailed(service, metadata, current, call);
  await cancel(current);
  await kms.send(call, current, "EnableKey", { KeyId: current.keyId });
  return detailed(service, await settled(kms, call, current, "enabled"), current, call);
}

/** The versions before the current one, newest first. One that has an alias of its own is in other use. */
async function earlier(
  { kms, lineage }: Service,
  name: string,
  current: Metadata,
  call: Call,
): Promise<Version[]> {
  if (isSymmetric(current)) return [];
  const target = targetOf(name);
  const found: Version[] = [];
  for await (const id of lineage.predecessors(call, target, current.KeyId)) {
    const key = sibling(target, id);
    const metadata = await unless(["NOT_FOUND"], metadataOf(kms, call, key));
    if (!metadata) continue;
    const { Aliases: [alias] = [] } = await kms.send(call, key, "ListAliases", { KeyId: key.keyId });
    if (alias)
      kms.warn(`Version ${id} of ${name} was left as it is, because ${alias.AliasName} points at it.`);
    else found.push({ key, state: stateOf(metadata) });
  }
  return found;
}

/** A key's metadata, once it shows one of these states. Changes take time to spread. */
function settled(kms: Kms, call: Call, key: Target, ...states: KeyState[]): Promise<Metadata> {
  return kms.poll(call, async () => {
    const metadata = await metadataOf(kms, call, key);
    return states.includes(stateOf(metadata)) ? metadata : undefined;
  });
}
