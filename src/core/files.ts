import { randomBytes } from "node:crypto";
import { readFileSync, rmSync, statSync } from "node:fs";
import { type FileHandle, link, open, realpath, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { type ErrorCode, KeyhingeError } from "./errors.js";
import { decodeText, quote } from "./text.js";

const MAX_SECRET_FILE_BYTES = 64 * 1024;
const SMALL_FILE_BYTES = 64 * 1024;

const FILE_FAULTS: Readonly<Record<string, [ErrorCode, string]>> = {
  ENOENT: ["NOT_FOUND", "it, or its folder, does not exist. Check the path."],
  ENOTDIR: ["NOT_FOUND", "a part of its path is not a folder. Check the path."],
  EEXIST: ["ALREADY_EXISTS", "it already exists. Choose another name."],
  EISDIR: ["INVALID_ARGUMENT", "it is a folder. Name a file."],
  ENAMETOOLONG: ["INVALID_ARGUMENT", "the name is too long. Choose a shorter one."],
  ELOOP: ["INVALID_ARGUMENT", "its symbolic links form a loop. Check the path."],
  ERR_INVALID_ARG_VALUE: ["INVALID_ARGUMENT", "no file can have that name. Check the path."],
  EACCES: ["PERMISSION_DENIED", "permission is denied. Check the owner and mode of it and its folder."],
  EPERM: ["PERMISSION_DENIED", "the system does not permit it. Check its owner and attributes."],
  EROFS: ["PERMISSION_DENIED", "the file system is read-only. Use a writable folder."],
  ENOSPC: ["LIMIT_EXCEEDED", "the disk is full. Free some space and try again."],
  EDQUOT: ["LIMIT_EXCEEDED", "the disk quota is used up. Free some space and try again."],
  EFBIG: ["LIMIT_EXCEEDED", "the file would pass the system's size limit. Raise the limit and try again."],
};

/** A file system failure as a `KeyhingeError`. `action` is a verb, such as "read". */
export function fileError(error: unknown, action: string, path: string): KeyhingeError {
  if (error instanceof KeyhingeError) return error;
  const systemCode = systemCodeOf(error) ?? "unknown";
  const [code, reason] = FILE_FAULTS[systemCode] ?? [
    "UNAVAILABLE",
    `the system reported ${systemCode}. Check the disk.`,
  ];
  // The system's message repeats the path unescaped and at any length, so only its code is kept.
  return new KeyhingeError(code, `Cannot ${action} ${quote(path)}: ${reason}`, {
    cause: { code: systemCode },
  });
}

/** The `code` of a system error, such as `ENOENT`. */
export function systemCodeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

/** A small regular file, read at once, which takes less time than one trip to the thread pool. Else undefined. */
export function readIfSmall(path: string, maxBytes: number = SMALL_FILE_BYTES): Buffer | undefined {
  const facts = statSync(path);
  // The files of /proc claim to be empty, whatever they hold.
  const small = facts.isFile() && facts.size > 0 && facts.size <= Math.min(maxBytes, SMALL_FILE_BYTES);
  return small ? readFileSync(path) : undefined;
}

/** Reads a whole file, pipe or device, and refuses as soon as it passes `maxBytes`. */
export async function readBounded(path: string, maxBytes: number): Promise<Buffer> {
  let file: FileHandle | undefined;
  try {
    const small = readIfSmall(path, maxBytes);
    if (small) return small;
    file = await open(path, "r");
    const { size } = await file.stat();
    const chunks: Buffer[] = [];
    for (let total = 0; Math.max(size, total) <= maxBytes; ) {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(Math.max(size - total, 16 * 1024)));
      if (bytesRead === 0) return Buffer.concat(chunks);
      chunks.push(buffer.subarray(0, bytesRead));
      total += bytesRead;
    }
    throw new KeyhingeError(
      "LIMIT_EXCEEDED",
      `${quote(path)} is larger than the limit of ${maxBytes} bytes. Check that it is the right file.`,
    );
  } catch (error) {
    throw fileError(error, "read", path);
  } finally {
    await file?.close();
  }
}

/** A password, PIN or token from a file, less a byte order mark and one line end. Other spaces are kept. */
export async function readSecretFile(path: string): Promise<string> {
  return decodeText(await readBounded(path, MAX_SECRET_FILE_BYTES)).replace(/(\r\n|\n|\r)$/, "");
}

/** Options of {@link writeAtomically}. */
export interface WriteOptions {
  /** By default the mode of the file that is replaced, or for a new file the usual one. */
  mode?: number | undefined;
  /** Fail with `ALREADY_EXISTS` rather than replace a file. */
  exclusive?: boolean;
  /** `false` skips waiting for the disk, for output that can be made again. */
  sync?: boolean;
}

const unfinished = new Set<string>();

/** An unused name in the same folder, from which a rename is atomic. */
export function temporaryBeside(path: string): string {
  return join(dirname(path), `.keyhinge-${randomBytes(8).toString("hex")}.tmp`);
}

/**
 * Writes a file whole or not at all: to a temporary file beside it, synced, then renamed. A symbolic link is
 * followed, and a device or pipe is written directly. A function's handle can also be read and seeked.
 */
export async function writeAtomically(
  path: string,
  content: Uint8Array | string | ((file: FileHandle) => Promise<void>),
  { mode, exclusive = false, sync = true }: WriteOptions = {},
): Promise<void> {
  const fill = typeof content === "function" ? content : (file: FileHandle) => file.writeFile(content);
  try {
    const existing = exclusive ? undefined : await stat(path).catch(() => undefined);
    if (existing && !existing.isFile()) return await withFile(await open(path, "w"), fill);
    const target = existing ? await realpath(path) : path;
    const finalMode = mode ?? (existing ? existing.mode & 0o7777 : undefined);
    const temporary = temporaryBeside(target);
    unfinished.add(temporary);
    try {
      await withFile(await open(temporary, "wx+", finalMode === undefined ? 0o666 : 0o600), async (file) => {
        await fill(file);
        // Only root may give a file away, and some file systems have no owners or modes.
        if (existing && (existing.uid !== process.getuid?.() || existing.gid !== process.getgid?.()))
          await file.chown(existing.uid, existing.gid).catch(() => {});
        if (finalMode !== undefined) await file.chmod(finalMode).catch(() => {});
        if (sync) await file.sync();
      });
      await (exclusive ? linkOrClaim(temporary, target) : rename(temporary, target));
      if (!exclusive) unfinished.delete(temporary);
    } finally {
      if (unfinished.delete(temporary)) await rm(temporary, { force: true }).catch(() => {});
    }
    if (sync) await syncFolder(dirname(target));
  } catch (error) {
    // What the caller's own function threw is passed on, unless it came from the file system.
    throw (error as { syscall?: string })?.syscall || systemCodeOf(error) === "ERR_INVALID_ARG_VALUE"
      ? fileError(error, "write", path)
      : error;
  }
}

/** A hard link takes a name atomically or fails. FAT and some network mounts have none. */
async function linkOrClaim(temporary: string, target: string): Promise<void> {
  try {
    await link(temporary, target);
  } catch (error) {
    if (!["EPERM", "ENOTSUP", "ENOSYS", "EISDIR"].includes(systemCodeOf(error) ?? "")) throw error;
    await (await open(target, "wx", 0o600)).close();
    await rename(temporary, target);
  }
}

async function withFile(file: FileHandle, use: (file: FileHandle) => Promise<void>): Promise<void> {
  try {
    await use(file);
  } finally {
    await file.close();
  }
}

/** Makes a rename or a new name in a folder survive a power cut, where the system can. */
export async function syncFolder(path: string): Promise<void> {
  try {
    await withFile(await open(path, "r"), (folder) => folder.sync());
  } catch (error) {
    if (!["EISDIR", "EPERM", "EACCES", "EINVAL", "ENOTSUP"].includes(systemCodeOf(error) ?? "")) throw error;
  }
}

/** Removes the temporary files of writes under way, for a program that is about to exit on a signal. */
export function removeUnfinishedFiles(): void {
  for (const temporary of unfinished) rmSync(temporary, { force: true });
}
