import { type EntraOptions, entraOptionNames } from "../../src/remote/entra-options.js";

/** The options of Azure Artifact Signing. */
export interface ArtifactSigningOptions extends EntraOptions {
  /** Labels each signature in the account's logs, as with a build's number. It replaces the URI's or the file's. */
  correlationId?: string;
}

/** The names in {@link ArtifactSigningOptions}. */
export const artifactSigningOptionNames: readonly string[] = [...entraOptionNames, "correlationId"];
