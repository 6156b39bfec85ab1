// What `sign` and `verify` do alike in every format.
import type { Key } from "../../index.js";
import { type Flags, UsageError } from "../command.js";
import type { Cli } from "../context.js";
import { eachFile, FILES_AT_ONCE, type FileResult } from "../each-file.js";
import { ALGORITHM, KEY } from "../flags.js";

const FORMAT = {
  value: "FORMAT",
  choices: ["raw", "cms", "authenticode"],
  help: "The kind of signature",
} as const;

/** The flags of `sign` in every format. Each adds its own `output`. */
export const SIGN_FLAGS = { key: KEY, format: FORMAT, algorithm: ALGORITHM } as const satisfies Flags;

/** The flags of `verify` in every format. */
export const VERIFY_FLAGS = { key: KEY, format: FORMAT } as const satisfies Flags;

/** Refuses a flag that names one file, such as `--output`, when there are several. */
export function refuseWithMany(files: readonly string[], flag: string, value: string | undefined): void {
  if (value !== undefined && files.length > 1)
    throw new UsageError(
      `--${flag} names one file, and there are ${files.length} to do. Leave it out, or give one FILE.`,
    );
}

/**
 * {@link eachFile} for signing. `work` must sign with the key that it is handed, one signature at a time:
 * where a person approves signatures, that key gathers those of all files, so that they are asked once.
 */
export async function signEach(
  cli: Cli,
  key: Key,
  paths: readonly string[],
  work: (key: Key, file: string) => Promise<FileResult>,
): Promise<void> {
  const files = [...new Set(paths)];
  if (files.length === 1 || !key.uri.startsWith("csc:"))
    return eachFile(cli, files, (file) => work(key, file));
  const { OneApproval } = await import("../one-approval.js");
  const approval = new OneApproval(key, files.length, FILES_AT_ONCE);
  return eachFile(cli, files, (file) => approval.run((gathering) => work(gathering, file)), files.length);
}

/** A pattern such as `dist/*` also matches the signatures of an earlier run. */
export function withoutSignatures(cli: Cli, files: readonly string[]): string[] {
  const signatures = new Set(files.map((file) => `${file}.sig`));
  for (const file of files)
    if (signatures.has(file)) cli.note(`${file}: skipped, as the signature of another file`);
  return files.filter((file) => !signatures.has(file));
}
