/** The options of this backend. */
export type WindowsOptions = Record<never, never>;

/** The names in {@link WindowsOptions}. */
export const windowsOptionNames: readonly string[] = [];
