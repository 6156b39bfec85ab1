// A KMS key can be a version of several aliases. What is done to one alias must not strand another's data.
import type { Call } from "../../src/core/backend.js";
import { hasCode } from "../../src/core/errors.js";
import type { Kms } from "./kms.js";
import type { Version } from "./lineage.js";
import { sibling, type Target, targetOf } from "./names.js";
import { predecessorsIn, successorsIn } from "./records.js";
import { isSymmetric, type Metadata, metadataOf, type Service } from "./service.js";
import { stateOf } from "./specs.js";
import type { Tags } from "./tags.js";

/** An alias other than `target` that points at this key. */
export async function otherAlias(
  kms: Kms,
  call: Call,
  target: Target,
  key: Target,
): Promise<string | undefined> {
  const { Aliases = [] } = await kms.send(call, key, "ListAliases", { KeyId: key.keyId });
  return Aliases.find(({ AliasName }) => AliasName !== target.alias)?.AliasName;
}

/** The versions of a key but the current one. */
export interface Others {
  /** Those that no other alias needs. */
  readonly own: Version[];
  /** A sentence on each of the rest. */
  readonly shared: string[];
  /** An alias that has the current key as an earlier version. */
  readonly heir?: string | undefined;
}

/** Tells the versions that only `target` has from those that it shares. */
export async function otherVersions(
  { kms, lineage }: Service,
  call: Call,
  target: Target,
  current: Metadata,
): Promise<Others> {
  if (!target.alias || isSymmetric(current)) return { own: [], shared: [] };
  const { tags, others } = await lineage.read(call, target, current.KeyId);
  const tagsOf = new Map(others.map(({ metadata, tags }) => [metadata.KeyId, tags]));
  tagsOf.set(current.KeyId, tags);

  const neededBy = new Map<string, string>();
  const claim = (id: string, alias: string | undefined): void => {
    if (!alias || neededBy.has(id)) return;
    neededBy.set(id, alias);
    for (const older of predecessorsIn(tagsOf.get(id) ?? {})) claim(older, alias);
  };
  const heirOf = async (tags: Tags): Promise<string | undefined> => {
    for (const { alias } of successorsIn(tags))
      if (alias !== target.alias && (await isElsewhere(kms, call, targetOf(target.prefix + alias), current)))
        return alias;
    return undefined;
  };
  const heir = await heirOf(tags);
  claim(current.KeyId, heir);
  await Promise.all(
    others.map(async ({ metadata: { KeyId: id }, tags }) =>
      claim(id, (await otherAlias(kms, call, target, sibling(target, id))) ?? (await heirOf(tags))),
    ),
  );
  const shared = [...neededBy].filter(([id]) => id !== current.KeyId && tagsOf.has(id));
  return {
    own: others.filter(({ metadata }) => !neededBy.has(metadata.KeyId)),
    shared: shared.map(([id, alias]) => `Version ${id} was left as it is, because ${alias} has it too.`),
    heir,
  };
}

/** Whether an alias is in use for another key than `current`. One that may not be read is taken to be. */
async function isElsewhere(kms: Kms, call: Call, alias: Target, current: Metadata): Promise<boolean> {
  try {
    const holder = await metadataOf(kms, call, alias);
    return holder.KeyId !== current.KeyId && stateOf(holder) !== "deleted";
  } catch (error) {
    if (!hasCode(error, "NOT_FOUND", "PERMISSION_DENIED")) throw error;
    return error.code === "PERMISSION_DENIED";
  }
}
