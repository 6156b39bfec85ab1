import * as kms from "@google-cloud/kms";
import { typedEntry } from "../../src/config/entry.js";
import type { GoogleOptions } from "./options.js";

export { type KeyRingInfo, type KeyRings, keyRings } from "./key-rings.js";
export type { GoogleOptions } from "./options.js";

/** `openKey` and `openProvider`, with Google's SDK imported statically and its client typed. */
export const { openKey, openProvider } = typedEntry<GoogleOptions, kms.KeyManagementServiceClient>({
  "@google-cloud/kms": kms,
});
