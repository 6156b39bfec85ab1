import koffi from "koffi";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { WindowsOptions } from "./options.js";

export type { WindowsOptions };

/** `openKey` and `openProvider` with `koffi` imported statically, for bundlers. */
export const { openKey, openProvider }: TypedEntry<WindowsOptions, never> = typedEntry({ koffi });
