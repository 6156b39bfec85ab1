/** The options of this backend. */
export type CscOptions = Record<never, never>;

/** The names in {@link CscOptions}. */
export const cscOptionNames: readonly string[] = [];
