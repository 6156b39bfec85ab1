import type { BackendChanges, Call, KeyDescription, KeyRef } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { targetOf } from "./names.js";
import { detailed, resolve } from "./reading.js";
import { isSymmetric, type Service, settled } from "./service.js";
import { otherVersions } from "./sharing.js";
import { rotationDays, stateOf } from "./specs.js";
import { checkTags, replaceTags } from "./tags.js";

/** Changes tags, the rotation period, and whether the key is enabled. Without a version, that reaches all. */
export async function update(
  service: Service,
  ref: KeyRef,
  changes: BackendChanges,
  call: Call,
): Promise<KeyDescription> {
  const { kms } = service;
  const { enabled, tags, rotationPeriod } = changes;
  const [before, key] = await resolve(service, ref, call);
  const { keyId: KeyId } = key;
  if (stateOf(before) === "deleted")
    throw new KeyhingeError("NOT_FOUND", "The key is scheduled for deletion. Recover it to change it.");
  if (tags) checkTags(tags);
  const rotates = isSymmetric(before) && before.Origin === "AWS_KMS";
  const RotationPeriodInDays = rotationPeriod && rotationDays(rotationPeriod, rotates);
  const whole = enabled !== undefined && !ref.version;
  const others = whole ? await otherVersions(service, call, targetOf(ref.name), before) : undefined;
  let metadata = before;
  const switchAll = async (operation: "EnableKey" | "DisableKey"): Promise<void> => {
    await kms.send(call, key, operation, { KeyId });
    // Also one that seems to be in that state already: the reading may be stale.
    for (const version of others?.own ?? [])
      if (["enabled", "disabled"].includes(stateOf(version.metadata)))
        await kms.send(call, key, operation, { KeyId: version.key.keyId });
    for (const note of others?.shared ?? []) kms.warn(note);
    metadata = await settled(kms, call, key, enabled ? "enabled" : "disabled");
  };

  // KMS changes the rotation of an enabled key only.
  if (enabled === true) await switchAll("EnableKey");
  if (RotationPeriodInDays) await kms.send(call, key, "EnableKeyRotation", { KeyId, RotationPeriodInDays });
  if (rotationPeriod === null && rotates) await kms.send(call, key, "DisableKeyRotation", { KeyId });
  if (tags) await replaceTags(kms, call, key, tags);
  if (enabled === false) await switchAll("DisableKey");
  // What was just written may not be what is read back yet.
  return {
    ...(await detailed(service, metadata, key, call)),
    ...(tags && { tags }),
    ...(rotationPeriod !== undefined && { rotationPeriod: rotationPeriod ?? undefined }),
  };
}
