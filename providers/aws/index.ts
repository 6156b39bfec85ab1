import * as kms from "@aws-sdk/client-kms";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { AwsOptions } from "./options.js";

export type { AwsOptions } from "./options.js";

/** `openKey` and `openProvider` with `@aws-sdk/client-kms` imported statically, and typed for it. */
export const { openKey, openProvider }: TypedEntry<AwsOptions, kms.KMSClient> = typedEntry({
  "@aws-sdk/client-kms": kms,
});
