import {
  type BigIntStats,
  closeSync,
  fchmodSync,
  fstatSync,
  lstatSync,
  openSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { temporaryBeside, writeAtomically } from "../core/files.js";
import { quote } from "../core/text.js";
import type { Key } from "../index.js";
import { UsageError } from "./command.js";
import { isTerminal, stdout } from "./stdio.js";

const BATCH_BYTES = 1024 * 1024;

/** What is written: text, bytes, or a stream whose chunks each have their own memory. */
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

function identify(path: string | 0 | 1): BigIntStats | undefined {
  try {
    const facts =
      typeof path === "number"
        ? fstatSync(path, { bigint: true })
        : statSync(path, { bigint: true, throwIfNoEntry: false });
    return facts?.isFile() ? facts : undefined;
  } catch {
    // Reading or writing it will say what is wrong.
    return undefined;
  }
}

/** Refuses an output that is one of these files under any name. `-` among them is standard input. */
export function refuseToReplace(output: string, files: readonly string[], what: string): void {
  const target = identify(output === "-" ? 1 : output);
  const isTarget = (file: string): boolean => {
    const facts = identify(file === "-" ? 0 : file);
    return facts?.ino === target?.ino && facts?.dev === target?.dev;
  };
  if (target && files.some(isTarget))
    throw new UsageError(`The output ${quote(output)} would replace ${what}. Choose another with -o.`);
}

/** The file or folder of a key that is on disk. */
export function keyFiles({ uri }: Key): string[] {
  const [head = ""] = uri.split("?");
  if (!head.startsWith("file:")) return [];
  return [head.startsWith("file://") ? fileURLToPath(head) : decodeURIComponent(head.slice("file:".length))];
}

/** Text that a terminal would only show. */
export function isPlainText(bytes: Uint8Array): boolean {
  return !/[^\P{Cc}\t\n]|\ufffd/u.test(Buffer.from(bytes).toString().replaceAll("\r\n", "\n"));
}

/** Refuses an output that is one of these key files, or a file that is already in one of these key folders. */
export function refuseToReplaceKey(output: string, keys: readonly string[]): void {
  if (output === "-" || !identify(output)) return;
  const inFolder = (folder: string): string => join(folder, basename(realpathSync(output)));
  refuseToReplace(
    output,
    keys.flatMap((key) => (identify(key) ? key : inFolder(key))),
    "the key",
  );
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
  const small = typeof content === "string" || content instanceof Uint8Array ? content : undefined;
  if (small && small.length <= BATCH_BYTES && sync === false && !secret && wroteAtOnce(path, small)) return;
  await writeAtomically(path, (file) => writeBehind(file, chunks), {
    mode: secret ? 0o600 : undefined,
    sync,
  });
}

/**
 * The common case of a small output, without the thread pool, which would take longer than the signature did.
 * False, with nothing changed, for a link, a device, another's file or any failure: those take the full path.
 */
function wroteAtOnce(path: string, content: string | Uint8Array): boolean {
  const temporary = temporaryBeside(path);
  let made = false;
  try {
    const existing = lstatSync(path, { throwIfNoEntry: false });
    if (existing && !(existing.isFile() && existing.uid === process.getuid?.())) return false;
    const file = openSync(temporary, "wx");
    made = true;
    try {
      if (existing) fchmodSync(file, existing.mode);
      writeFileSync(file, content);
    } finally {
      closeSync(file);
    }
    renameSync(temporary, path);
    return true;
  } catch {
    if (made) rmSync(temporary, { force: true });
    return false;
  }
}

/** Writes in large batches, each while the next is being made. */
async function writeBehind(
  file: FileHandle,
  chunks: Iterable<string | Uint8Array> | AsyncIterable<Uint8Array>,
): Promise<void> {
  let batch: Uint8Array[] = [];
  let size = 0;
  let writing: Promise<void> | undefined;
  for await (const chunk of chunks) {
    batch.push(typeof chunk === "string" ? Buffer.from(chunk) : chunk);
    size += chunk.length;
    if (size < BATCH_BYTES) continue;
    await writing;
    writing = writeBatch(file, batch);
    // Its failure is thrown by the next wait for it, and is not unhandled until then.
    writing.catch(() => {});
    [batch, size] = [[], 0];
  }
  await writing;
  await writeBatch(file, batch);
}

async function writeBatch(file: FileHandle, batch: Uint8Array[]): Promise<void> {
  const { bytesWritten } = await file.writev(batch);
  // A full disk first shows as a short write.
  if (bytesWritten < batch.reduce((sum, { length }) => sum + length, 0))
    await file.writeFile(Buffer.concat(batch).subarray(bytesWritten));
}
