import { type FileHandle, open } from "node:fs/promises";
import { KeyhingeError } from "../core/errors.js";
import { fileError, readBounded, readIfSmall } from "../core/files.js";
import type { Progress } from "./progress.js";
import { isTerminal } from "./stdio.js";

const CHUNK_BYTES = 1024 * 1024;

/**
 * The chunks of a file or of standard input. Nothing is opened until the first is wanted. Each has its own
 * memory, unless they are `lent`: that is faster, and each is then valid only until the next is asked for.
 */
export async function* streamInput(path: string, progress: Progress, lent = false): AsyncGenerator<Buffer> {
  try {
    for await (const chunk of path === "-" ? standardInput(progress) : fileChunks(path, progress, lent)) {
      progress.bytes.done += chunk.length;
      yield chunk;
    }
  } catch (error) {
    throw fileError(error, "read", path);
  }
}

function standardInput(progress: Progress): AsyncIterable<Buffer> {
  progress.bytes.total = Number.NaN;
  if (isTerminal(0)) progress.stop();
  return process.stdin;
}

async function* fileChunks(path: string, progress: Progress, lent: boolean): AsyncGenerator<Buffer> {
  const small = readIfSmall(path);
  if (small) return yield small;
  const file = await open(path, "r");
  try {
    const facts = await file.stat();
    progress.bytes.total += facts.isFile() ? facts.size : Number.NaN;
    const length = Math.min(CHUNK_BYTES, Math.max(facts.size + 1, 64 * 1024));
    if (lent && facts.isFile()) return yield* readingAhead(file, length);
    for (;;) {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length));
      if (bytesRead === 0) return;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    await file.close();
  }
}

/** Fills one of two buffers while the other is in use. */
async function* readingAhead(file: FileHandle, length: number): AsyncGenerator<Buffer> {
  let spare: Buffer = Buffer.allocUnsafe(length);
  for (let reading = file.read<Buffer>(Buffer.allocUnsafe(length)); ; ) {
    const { buffer, bytesRead } = await reading;
    if (bytesRead === 0) return;
    reading = file.read(spare);
    // Its failure is thrown by the next wait for it, if there is one.
    reading.catch(() => {});
    spare = buffer;
    yield buffer.subarray(0, bytesRead);
  }
}

/** All of a file or of standard input, refused as soon as it passes `maxBytes`. */
export async function readInput(path: string, maxBytes: number, progress: Progress): Promise<Buffer> {
  if (path !== "-") return readBounded(path, maxBytes);
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of streamInput(path, progress)) {
    size += chunk.length;
    if (size > maxBytes)
      throw new KeyhingeError(
        "LIMIT_EXCEEDED",
        `Standard input is larger than the limit of ${maxBytes} bytes. Check what is piped in.`,
      );
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
