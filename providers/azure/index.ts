import * as identity from "@azure/identity";
import * as keys from "@azure/keyvault-keys";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { AzureOptions } from "./options.js";

export type { AzureOptions };

/** `openKey` and `openProvider` with Azure's SDKs imported statically, and typed for them. */
export const { openKey, openProvider }: TypedEntry<AzureOptions, keys.KeyClient> = typedEntry({
  "@azure/identity": identity,
  "@azure/keyvault-keys": keys,
});
