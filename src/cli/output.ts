import { type BigIntStats, fstatSync, statSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { writeAtomically } from "../core/files.js";
import { quote } from "../core/text.js";
import type { Key } from "../index.js";
import { UsageError } from "./command.js";
import { isTerminal, stdout } from "./stdio.js";

/** What is written: text, bytes or a stream. */
export type Content = string | Uint8Array | AsyncIterable<Uint8Array>;

/** How it is written. */
export interface OutputOptions {
  /** Keeps the file from other users. */
  secret?: boolean;
  /** The bytes are text, which a terminal may be shown. A string always is. */
  text?: boolean;
  /** The files that the output is made from, which it must not replace. */
  inputs?: readonly string[];
  /** `false` skips waiting for the disk, for output that can be made again. */
  sync?: boolean;
}

function identify(path: string | 0): BigIntStats | undefined {
  try {
    const facts =
      path === 0 ? fstatSync(0, { bigint: true }) : statSync(path, { bigint: true, throwIfNoEntry: false });
    return facts?.isFile() ? facts : undefined;
  } catch {
    // Reading or writing it will say what is wrong.
    return undefined;
  }
}

/** Refuses an output that is one of these files under any name. `-` among them is standard input. */
export function refuseToReplace(output: string, files: readonly string[], what: string): void {
  const target = output === "-" ? undefined : identify(output);
  const isTarget = (file: string): boolean => {
    const facts = identify(file === "-" ? 0 : file);
    return facts?.ino === target?.ino && facts?.dev === target?.dev;
  };
  if (target && files.some(isTarget))
    throw new UsageError(`The output ${quote(output)} would replace ${what}. Choose another with -o.`);
}

/** The file of a key that is one. */
export function keyFiles({ uri }: Key): string[] {
  const [head = ""] = uri.split("?");
  if (!head.startsWith("file:")) return [];
  return [head.startsWith("file://") ? fileURLToPath(head) : decodeURIComponent(head.slice("file:".length))];
}

/** Refuses to send bytes to a terminal, which would act on some of them. */
export function refuseBinaryOnTerminal(path: string): void {
  if (path === "-" && isTerminal(1))
    throw new UsageError(
      "The output is binary, and standard output is a terminal. Name a file with -o, or pipe it.",
    );
}

/** Writes to standard output, or to a file whole or not at all. */
export async function writeOutput(
  path: string,
  content: Content,
  { secret, sync }: OutputOptions,
): Promise<void> {
  const chunks = typeof content === "string" || content instanceof Uint8Array ? [content] : content;
  if (path === "-") {
    for await (const chunk of chunks) {
      stdout.write(chunk);
      await stdout.flush();
    }
    return;
  }
  await writeAtomically(
    path,
    async (file) => {
      for await (const chunk of chunks) await file.writeFile(chunk);
    },
    { mode: secret ? 0o600 : undefined, sync },
  );
}
