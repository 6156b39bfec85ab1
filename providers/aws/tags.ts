import type * as sdk from "@aws-sdk/client-kms";
import type { Call } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { pagesOf } from "../../src/core/paging.js";
import { quote } from "../../src/core/text.js";
import type { Kms } from "./kms.js";
import type { Target } from "./names.js";

/** keyhinge's own records, and tags that only AWS may set. */
const RESERVED = /^(keyhinge|aws):/i;

/** Tags by name. */
export type Tags = Record<string, string>;

/** Every tag of a key. */
export async function readTags(kms: Kms, call: Call, key: Target): Promise<Tags> {
  const found: sdk.Tag[] = [];
  const pages = pagesOf(async (Marker) => {
    const reply = await kms.send(call, key, "ListResourceTags", { KeyId: key.keyId, Marker });
    return { items: reply.Tags ?? [], next: reply.NextMarker };
  });
  for await (const page of pages) found.push(...page);
  return Object.fromEntries(found.map(({ TagKey, TagValue = "" }) => [TagKey, TagValue]));
}

/** The tags that are the user's. */
export function userTags(tags: Tags): Tags {
  return Object.fromEntries(Object.entries(tags).filter(([name]) => !RESERVED.test(name)));
}

/** Refuses tags that would pass for keyhinge's records. */
export function checkTags(tags: Tags): Tags {
  const reserved = Object.keys(tags).find((name) => RESERVED.test(name));
  if (reserved === undefined) return tags;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `The tag ${quote(reserved)} is reserved. Use a name that starts with neither keyhinge: nor aws:.`,
  );
}

/** Tags as a request takes them. Even an empty list would need the permission to tag. */
export function tagList(tags: Tags): sdk.Tag[] | undefined {
  const list = Object.entries(tags).map(([TagKey, TagValue]) => ({ TagKey, TagValue }));
  return list.length > 0 ? list : undefined;
}

/** Replaces the user's tags. The new ones go first, so that a refusal of them loses none. */
export async function replaceTags(kms: Kms, call: Call, key: Target, tags: Tags): Promise<void> {
  const old = userTags(await readTags(kms, call, key));
  const Tags = tagList(tags);
  if (Tags) await kms.send(call, key, "TagResource", { KeyId: key.keyId, Tags });
  const TagKeys = Object.keys(old).filter((name) => !Object.hasOwn(tags, name));
  if (TagKeys.length > 0) await kms.send(call, key, "UntagResource", { KeyId: key.keyId, TagKeys });
}
