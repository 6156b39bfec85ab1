import * as kms from "@google-cloud/kms";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { GoogleOptions } from "./options.js";

export { type KeyRingInfo, type KeyRings, keyRings } from "./key-rings.js";
export type { GoogleOptions };

/** `openKey` and `openProvider` with `@google-cloud/kms` imported statically, and typed for it. */
export const { openKey, openProvider }: TypedEntry<GoogleOptions, kms.KeyManagementServiceClient> =
  typedEntry({ "@google-cloud/kms": kms });
