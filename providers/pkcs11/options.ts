import type { CallOptions } from "../../src/core/types.js";

/** The options of `pkcs11:` and `simplysign:` URIs. The PIN is the common option `password`. */
export interface Pkcs11Options {
  /** Presents the PIN even to a token that says one more wrong PIN will lock it. */
  allowFinalPinTry?: boolean;
}

/** What `client()` gives. The module itself is not handed out: one call on it could crash those in flight. */
export interface Pkcs11Client {
  /** The slots that the URI matches, without a PIN: each one's URI, and the attributes that select it. */
  slots(options?: CallOptions): Promise<({ uri: string } & Record<string, string>)[]>;
}

/** The names in {@link Pkcs11Options}. */
export const pkcs11OptionNames: readonly string[] = ["allowFinalPinTry"];
