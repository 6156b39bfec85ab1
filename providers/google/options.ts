/** The options of this backend. */
export type GoogleOptions = Record<never, never>;

/** The names in {@link GoogleOptions}. */
export const googleOptionNames: readonly string[] = [];
