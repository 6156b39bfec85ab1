import type { Call, KeyDescription } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { putIntoService } from "./creating.js";
import type { Kms } from "./kms.js";
import { idOf, sibling, type Target, targetOf } from "./names.js";
import { PREDECESSORS_TAG, predecessorsAfter, successorTag } from "./records.js";
import { isSymmetric, type Metadata, metadataOf, unless } from "./service.js";
import { describeMetadata, stateOf } from "./specs.js";
import { readTags, tagList, userTags } from "./tags.js";

/** Rotates a symmetric key in place, and replaces any other with a new key behind its alias. */
export async function rotate(kms: Kms, name: string, call: Call): Promise<KeyDescription> {
  const target = targetOf(name);
  const current = await metadataOf(kms, call, target);
  if (stateOf(current) === "deleted")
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
  const rotated = await kms.confirm(call, async (own) => {
    const metadata = await metadataOf(kms, own, key);
    const material = metadata.CurrentKeyMaterialId;
    return material && material === current.CurrentKeyMaterialId ? undefined : metadata;
  });
  if (!rotated)
    kms.warn(`KMS has begun to rotate ${current.Arn}, and was not seen to finish. The key works meanwhile.`);
  return describeMetadata(rotated ?? current);
}

async function replace(kms: Kms, call: Call, target: Target, current: Metadata): Promise<KeyDescription> {
  const { alias } = target;
  if (!alias) {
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
    async prepare(key) {
      // Until its record has spread, the new key would seem to have no earlier versions.
      await kms.poll(call, async () => {
        const seen = await unless(["PERMISSION_DENIED"], readTags(kms, call, key));
        return seen ? seen[PREDECESSORS_TAG] : true;
      });
      if ((await metadataOf(kms, call, target)).KeyId !== current.KeyId) {
        const message = "Somebody else has just rotated the key. Rotate again only if you must.";
        throw new KeyhingeError("ALREADY_EXISTS", message);
      }
      const Tags = tagList({ [successorTag(idOf(key.keyId))]: alias });
      await kms.send(call, old, "TagResource", { KeyId: old.keyId, Tags });
    },
    undo: (key, own) =>
      kms.send(own, old, "UntagResource", { KeyId: old.keyId, TagKeys: [successorTag(idOf(key.keyId))] }),
  });
  if (MultiRegion)
    kms.warn(`${made.Arn} has no replicas yet. Replicate it, and move the alias in the other regions.`);
  return { ...describeMetadata(made), tags: userTags(tags) };
}
