// Descriptions and versions.
import { createPublicKey, type KeyObject } from "node:crypto";
import type { Call, KeyDescription, KeyRef, Page } from "../../src/core/backend.js";
import { hasCode } from "../../src/core/errors.js";
import { strangeReply } from "./errors.js";
import { idOf, sibling, type Target, targetOf } from "./names.js";
import { isSymmetric, type Metadata, metadataOf, type Service, unless } from "./service.js";
import { DAY, describeMetadata, kindOf } from "./specs.js";
import { readTags, userTags } from "./tags.js";

/**
 * What is needed to use a version. Only `DescribeKey` shows that a key is disabled; an identity that lacks it
 * can still use an asymmetric key through `GetPublicKey`.
 */
export async function describe(
  { kms, lineage, curves }: Service,
  ref: KeyRef,
  call: Call,
): Promise<KeyDescription> {
  const withPublicKey = async (key: Target): Promise<KeyDescription> => {
    const reply = await kms.send(call, key, "GetPublicKey", { KeyId: key.keyId });
    const { KeyId: arn = "", KeySpec, KeyUsage, PublicKey } = reply;
    const kind = kindOf(arn, KeySpec, KeyUsage);
    // Node may not know the key of a type that has no algorithm here, such as ML-DSA.
    const publicKey = kind.algorithms.length > 0 ? parsePublicKey(PublicKey) : undefined;
    return { ...kind, version: idOf(arn), state: "enabled", publicKey };
  };
  const read = async (key: Target): Promise<KeyDescription> => {
    let metadata: Metadata;
    try {
      metadata = await metadataOf(kms, call, key);
    } catch (denial) {
      if (!hasCode(denial, "PERMISSION_DENIED")) throw denial;
      return withPublicKey(key).catch((error: unknown) =>
        Promise.reject(hasCode(error, "UNSUPPORTED") ? denial : error),
      );
    }
    const description = describeMetadata(metadata);
    const secret = isSymmetric(metadata) || metadata.KeyUsage === "GENERATE_VERIFY_MAC";
    // Not merged: the alias may have moved between the two requests.
    return secret || description.state !== "enabled" ? description : withPublicKey(key);
  };
  const { description } = await lineage.use(call, ref, async (key) => {
    const description = await read(key);
    return { KeyId: description.version, description };
  });
  curves.note(description.version, description.type);
  return description;
}

/** The metadata of a version, and how to name that one key. */
export async function resolve(
  { kms, lineage }: Service,
  ref: KeyRef,
  call: Call,
): Promise<[Metadata, Target]> {
  const metadata = await lineage.use(call, ref, (key) => metadataOf(kms, call, key));
  return [metadata, sibling(targetOf(ref.name), metadata.KeyId)];
}

/** All about a version. What the identity may not read is named in `details.unread`. */
export async function info(service: Service, ref: KeyRef, call: Call): Promise<KeyDescription> {
  return detailed(service, ...(await resolve(service, ref, call)), call);
}

/** A key's metadata, with its tags and its rotation period. */
export async function detailed(
  { kms }: Service,
  metadata: Metadata,
  key: Target,
  call: Call,
): Promise<KeyDescription> {
  const description = describeMetadata(metadata);
  const rotates = isSymmetric(metadata) && metadata.Origin === "AWS_KMS" && description.state !== "deleted";
  const [tags, rotation] = await Promise.all([
    unless(["PERMISSION_DENIED", "NOT_FOUND"], readTags(kms, call, key)),
    rotates
      ? unless(["PERMISSION_DENIED"], kms.send(call, key, "GetKeyRotationStatus", { KeyId: key.keyId }))
      : undefined,
  ]);
  const unread = [...(tags ? [] : ["tags"]), ...(rotates && !rotation ? ["rotationPeriod"] : [])];
  return {
    ...description,
    tags: userTags(tags ?? {}),
    rotationPeriod: rotation?.KeyRotationEnabled ? (rotation.RotationPeriodInDays ?? 365) * DAY : undefined,
    details: { ...description.details, ...(unread.length > 0 && { unread: unread.join(", ") }) },
  };
}

/** A page of versions. The first holds the current one alone, and its id is the cursor to the rest. */
export async function versions(
  { kms, lineage }: Service,
  name: string,
  cursor: string | undefined,
  call: Call,
): Promise<Page<KeyDescription>> {
  const target = targetOf(name);
  if (cursor === undefined) {
    const current = await metadataOf(kms, call, target);
    const alone = isSymmetric(current) || !target.alias;
    return { items: [describeMetadata(current)], next: alone ? undefined : current.KeyId };
  }
  const { others } = await lineage.read(call, target, cursor);
  return { items: others.map(({ metadata }) => describeMetadata(metadata)) };
}

function parsePublicKey(der: Uint8Array | undefined): KeyObject {
  try {
    return createPublicKey({ key: Buffer.from(der ?? []), format: "der", type: "spki" });
  } catch {
    throw strangeReply();
  }
}
