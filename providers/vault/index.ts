import nodeVault from "node-vault";
import { type TypedEntry, typedEntry } from "../../src/config/entry.js";
import type { VaultOptions } from "./options.js";

export type { VaultOptions } from "./options.js";

/** `openKey` and `openProvider` with `node-vault` imported statically, and typed for it. */
export const { openKey, openProvider }: TypedEntry<VaultOptions, nodeVault.client> = typedEntry({
  "node-vault": { default: nodeVault },
});
