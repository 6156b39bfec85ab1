/** The options of this backend. */
export type VaultOptions = Record<never, never>;

/** The names in {@link VaultOptions}. */
export const vaultOptionNames: readonly string[] = [];
