import * as identity from "@azure/identity";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { ArtifactSigningOptions } from "./options.js";

export type { ArtifactSigningOptions };

/** `openKey` and `openProvider` with `@azure/identity` imported statically, and typed for Artifact Signing. */
export const { openKey, openProvider }: TypedEntry<ArtifactSigningOptions, never> = typedEntry({
  "@azure/identity": identity,
});
