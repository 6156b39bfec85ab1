import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { looksLikeCompoundFile } from "./compound-file.js";
import { openMsi } from "./msi.js";
import { looksLikePe, openPe } from "./pe.js";
import { looksLikePowerShell, openPowerShell } from "./powershell.js";
import type { Existing, Signable } from "./signable.js";
import type { Source } from "./source.js";

/** Reads a file as the kind that it is. A damaged one is `INTEGRITY`. */
export async function openSignable(source: Source, existing: Existing): Promise<Signable> {
  // By name first: PowerShell would run a .ps1 file whatever it starts with.
  if (looksLikePowerShell(source)) return openPowerShell(source, existing);
  if (looksLikePe(source)) return openPe(source, existing);
  if (looksLikeCompoundFile(source)) return openMsi(source, existing);
  throw new KeyhingeError(
    "UNSUPPORTED",
    `${quote(source.path)} is not a Windows executable, an MSI or a PowerShell file. Other files can be signed with CMS.`,
  );
}
