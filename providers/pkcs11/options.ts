/** The options of this backend. */
export type Pkcs11Options = Record<never, never>;

/** The names in {@link Pkcs11Options}. */
export const pkcs11OptionNames: readonly string[] = [];
