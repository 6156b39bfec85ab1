/** The options of `pkcs11:` and `simplysign:` URIs. The PIN is the common option `password`. */
export interface Pkcs11Options {
  /** Presents the PIN even to a token that says one more wrong PIN will lock it. */
  allowFinalPinTry?: boolean;
}

/** The names in {@link Pkcs11Options}. */
export const pkcs11OptionNames: readonly string[] = ["allowFinalPinTry"];
