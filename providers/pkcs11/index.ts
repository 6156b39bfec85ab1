import pkcs11js from "pkcs11js";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { Pkcs11Client, Pkcs11Options } from "./options.js";

export type { Pkcs11Client, Pkcs11Options };

/** `openKey` and `openProvider` with `pkcs11js` imported statically, for bundlers. */
export const { openKey, openProvider }: TypedEntry<Pkcs11Options, Pkcs11Client> = typedEntry({ pkcs11js });
