/** The options of this backend. */
export type ArtifactSigningOptions = Record<never, never>;

/** The names in {@link ArtifactSigningOptions}. */
export const artifactSigningOptionNames: readonly string[] = [];
