// The `keyhinge/azure` entry.
import * as identity from "@azure/identity";
import * as keys from "@azure/keyvault-keys";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { AzureOptions } from "./options.js";

export type { AzureOptions };

type Entry = TypedEntry<AzureOptions, keys.KeyClient>;

const entry: Entry = typedEntry({ "@azure/identity": identity, "@azure/keyvault-keys": keys });

/** Opens a key, with Azure's options typed and its SDKs imported statically. */
export const openKey: Entry["openKey"] = entry.openKey;

/** Opens a vault or Managed HSM. Its `client()` is a `KeyClient`. */
export const openProvider: Entry["openProvider"] = entry.openProvider;
