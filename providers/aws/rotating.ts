import type { Call, KeyDescription } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { putIntoService } from "./creating.js";
import type { Kms } from "./kms.js";
import { PREDECESSORS_TAG, predecessorsAfter } from "./lineage.js";
import { sibling, type Target, targetOf } from "./names.js";
import { isSymmetric, type Metadata, metadataOf, unless } from "./service.js";
import { describeMetadata } from "./specs.js";
import { readTags, tagList, userTags } from "./tags.js";

/** The key works throughout a rotation in place, so a slow one is not worth a `TIMEOUT`, or a long wait. */
const LONGEST_WAIT = 20_000;

/** Rotates a symmetric key in place, and replaces any other with a new key behind its alias. */
export async function rotate(kms: Kms, name: string, call: Call): Promise<KeyDescription> {
  const target = targetOf(name);
  const current = await metadataOf(kms, call, target);
  if (describeMetadata(current).state === "deleted")
    throw new KeyhingeError("NOT_FOUND", "The key is scheduled for deletion. Recover it to rotate it.");
  return (isSymmetric(current) ? rotateInPlace : replace)(kms, call, target, current);
}

async function rotateInPlace(
  kms: Kms,
  call: Call,
  target: Target,
  current: Metadata,
): Promise<KeyDescription> {
  if (current.Origin === "EXTERNAL") {
    throw new KeyhingeError(
      "UNSUPPORTED",
      "An imported symmetric key rotates only to material that you import into it. Use the AWS tools, or create a new key.",
    );
  }
  const key = sibling(target, current.KeyId);
  await kms.send(call, key, "RotateKeyOnDemand", { KeyId: key.keyId });
  const giveUpAt = performance.now() + Math.min(LONGEST_WAIT, call.remaining() / 2);
  const finished = await kms.poll(call, async () => {
    const status = await unless(
      ["PERMISSION_DENIED"],
      kms.send(call, key, "GetKeyRotationStatus", { KeyId: key.keyId }),
    );
    if (status && !status.OnDemandRotationStartDate) return true;
    return !status || performance.now() > giveUpAt ? false : undefined;
  });
  if (!finished)
    kms.warn(`KMS has begun to rotate ${current.Arn}, and was not seen to finish. The key works meanwhile.`);
  return describeMetadata(await metadataOf(kms, call, key));
}

async function replace(kms: Kms, call: Call, target: Target, current: Metadata): Promise<KeyDescription> {
  if (!target.alias) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      "An asymmetric or HMAC key rotates by moving its alias to a new key. Open it by its alias.",
    );
  }
  // By its bare id: a key of another account is then not found, before a new one is made in ours.
  const old = sibling({ ...target, prefix: "" }, current.KeyId);
  const [{ Policy }, tags] = await Promise.all([
    kms.send(call, old, "GetKeyPolicy", { KeyId: old.keyId, PolicyName: "default" }),
    readTags(kms, call, old),
  ]);
  const { KeySpec, KeyUsage, Description, MultiRegion } = current;
  const Tags = tagList({ ...userTags(tags), [PREDECESSORS_TAG]: predecessorsAfter(current.KeyId, tags) });
  const made = await putIntoService(kms, call, target, {
    input: { KeySpec, KeyUsage, Description, MultiRegion, Policy, Tags },
    naming: "UpdateAlias",
    // KMS cannot move an alias on condition. Moving it past another's new key would strand what that has signed.
    async prepare() {
      if ((await metadataOf(kms, call, target)).KeyId === current.KeyId) return;
      throw new KeyhingeError(
        "ALREADY_EXISTS",
        "Somebody else has just rotated the key. Rotate again only if you must.",
      );
    },
  });
  if (MultiRegion)
    kms.warn(`${made.Arn} has no replicas yet. Replicate it, and move the alias in the other regions.`);
  return { ...describeMetadata(made), tags: userTags(tags) };
}
