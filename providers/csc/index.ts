// The `keyhinge/csc` entry.
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { CscOptions } from "./options.js";

export type { CscBrowserLogin, CscOptions, CscPrompt } from "./options.js";

const entry: TypedEntry<CscOptions, unknown> = typedEntry();

/** Opens a credential, with the options of CSC services typed. */
export const openKey: TypedEntry<CscOptions, unknown>["openKey"] = entry.openKey;

/** Opens a signing service, with its options typed. */
export const openProvider: TypedEntry<CscOptions, unknown>["openProvider"] = entry.openProvider;
