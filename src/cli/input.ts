import { open } from "node:fs/promises";
import { KeyhingeError } from "../core/errors.js";
import { fileError, readBounded } from "../core/files.js";
import type { Progress } from "./progress.js";
import { isTerminal } from "./stdio.js";

const CHUNK_BYTES = 1024 * 1024;

/** The chunks of a file or of standard input, each in its own memory. Nothing is opened until the first is wanted. */
export async function* streamInput(path: string, progress: Progress): AsyncGenerator<Buffer> {
  try {
    for await (const chunk of path === "-" ? standardInput(progress) : fileChunks(path, progress)) {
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

async function* fileChunks(path: string, progress: Progress): AsyncGenerator<Buffer> {
  const file = await open(path, "r");
  try {
    const facts = await file.stat();
    progress.bytes.total += facts.isFile() ? facts.size : Number.NaN;
    const length = Math.min(CHUNK_BYTES, Math.max(facts.size + 1, 64 * 1024));
    for (;;) {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length));
      if (bytesRead === 0) return;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    await file.close();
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
