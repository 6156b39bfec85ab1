import type * as sdk from "@aws-sdk/client-kms";
import type { Call } from "../../src/core/backend.js";
import { type ErrorCode, hasCode } from "../../src/core/errors.js";
import type { KeyState } from "../../src/core/types.js";
import type { Curves } from "./curves.js";
import { strangeReply } from "./errors.js";
import type { Kms } from "./kms.js";
import type { Lineage } from "./lineage.js";
import type { Target } from "./names.js";
import { stateOf } from "./specs.js";

/** What every operation works with. */
export interface Service {
  readonly kms: Kms;
  readonly lineage: Lineage;
  readonly curves: Curves;
}

/** A key's metadata, whatever its state. `KeyId` is the bare id. */
export type Metadata = sdk.KeyMetadata & { KeyId: string; Arn: string };

/** `DescribeKey`. */
export async function metadataOf(kms: Kms, call: Call, key: Target): Promise<Metadata> {
  const metadata = checkMetadata(
    (await kms.send(call, key, "DescribeKey", { KeyId: key.keyId })).KeyMetadata,
  );
  kms.noteNew(metadata.KeyId, Number(metadata.CreationDate ?? 0));
  return metadata;
}

/** A key's metadata, once it shows this state. Changes take time to spread. */
export function settled(kms: Kms, call: Call, key: Target, state: KeyState): Promise<Metadata> {
  return kms.poll(call, async () => {
    const metadata = await metadataOf(kms, call, key);
    return stateOf(metadata) === state ? metadata : undefined;
  });
}

/** The metadata of a reply. */
export function checkMetadata(metadata: sdk.KeyMetadata | undefined): Metadata {
  if (!metadata?.Arn || !metadata.KeyId) throw strangeReply();
  return metadata as Metadata;
}

/** Whether KMS rotates this key in place, so that it has no predecessors. */
export const isSymmetric = ({ KeySpec }: sdk.KeyMetadata): boolean => KeySpec === "SYMMETRIC_DEFAULT";

/** The result of `work`, or undefined if it fails with one of these codes. */
export function unless<T>(codes: readonly ErrorCode[], work: Promise<T>): Promise<T | undefined> {
  return work.catch((error: unknown) => {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  });
}
