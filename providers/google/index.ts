// The `keyhinge/google` entry.
import * as kms from "@google-cloud/kms";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { GoogleOptions } from "./options.js";

export { type KeyRingInfo, type KeyRings, keyRings } from "./key-rings.js";
export type { GoogleOptions };

type Entry = TypedEntry<GoogleOptions, kms.KeyManagementServiceClient>;

const entry: Entry = typedEntry({ "@google-cloud/kms": kms });

/** Opens a key, with Google's options typed and its SDK imported statically. */
export const openKey: Entry["openKey"] = entry.openKey;

/** Opens a key ring. Its `client()` is a `KeyManagementServiceClient`. */
export const openProvider: Entry["openProvider"] = entry.openProvider;
