// A key is named by its alias, with or without `alias/`, by its id, or by the ARN of either.
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";

const KEY_ID = /^([0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|mrk-[0-9a-f]{32})$/i;
const ALIAS = /^alias\/[\w/-]{1,250}$/;
const ARN = /^(arn:aws[a-z-]*:kms:([a-z0-9-]+):\d{12}:)(.+)$/;

/** A key as KMS is told of it. */
export interface Target {
  /** What goes in a request's `KeyId`. */
  readonly keyId: string;
  /** `alias/NAME`, if that is what it is. */
  readonly alias: string | undefined;
  /** An ARN up to its resource; empty for a key of the client's own account and region. */
  readonly prefix: string;
  readonly region: string | undefined;
}

/** Whether this is a bare key id. */
export const isKeyId = (text: string): boolean => KEY_ID.test(text);

/** The id in a key's ARN. */
export const idOf = (arn: string): string => arn.slice(arn.lastIndexOf("/") + 1);

/** What a name stands for. Throws `INVALID_ARGUMENT` for one that KMS cannot have. */
export function targetOf(name: string): Target {
  const [, prefix = "", region, resource] = ARN.exec(name) ?? [];
  if (resource ? resource.startsWith("key/") && isKeyId(resource.slice(4)) : isKeyId(name))
    return { keyId: name.toLowerCase(), alias: undefined, prefix, region };
  const alias = resource ?? (name.startsWith("alias/") ? name : `alias/${name}`);
  if (ALIAS.test(alias)) return { keyId: prefix + alias, alias, prefix, region };
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `${quote(name)} cannot name a KMS key. Use an alias of up to 250 letters, digits and / _ -, a key id, or an ARN.`,
  );
}

/** The key with this id, in the account and region of `target`. */
export function sibling({ prefix, region }: Target, id: string): Target {
  return { keyId: prefix ? `${prefix}key/${id}` : id, alias: undefined, prefix, region };
}

/** The shortest name of a `KeyId`: an alias loses its `alias/`, unless it would then be taken for another key. */
export function nameOf(keyId: string): string {
  const bare = keyId.replace(/^alias\//, "");
  return isKeyId(bare) || bare.startsWith("alias/") ? keyId : bare;
}
