// The `keyhinge/artifact-signing` entry.
import * as identity from "@azure/identity";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { ArtifactSigningOptions } from "./options.js";

export type { ArtifactSigningOptions };

type Entry = TypedEntry<ArtifactSigningOptions, never>;

const entry: Entry = typedEntry({ "@azure/identity": identity });

/** Opens a certificate profile, with its options typed and `@azure/identity` imported statically. */
export const openKey: Entry["openKey"] = entry.openKey;

/** Opens an account, whose keys are its certificate profiles. */
export const openProvider: Entry["openProvider"] = entry.openProvider;
