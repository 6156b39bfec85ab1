import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { CscOptions } from "./options.js";

export type { CscBrowserLogin, CscOptions, CscPrompt } from "./options.js";

/** `openKey` and `openProvider` with the options of CSC services typed. */
export const { openKey, openProvider }: TypedEntry<CscOptions, unknown> = typedEntry();
