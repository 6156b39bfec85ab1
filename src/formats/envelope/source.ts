// A caller's input, and what comes out, as blocks of bytes.
import { constants } from "node:buffer";
import { setImmediate } from "node:timers/promises";
import { isBytes, toBytes, wrongType } from "../../core/bytes.js";
import { Deadline } from "../../core/deadline.js";
import { KeyhingeError } from "../../core/errors.js";
import { fileError } from "../../core/files.js";
import { isStream } from "../../core/message.js";
import type { Bytes } from "../../core/types.js";
import { armorEncoding, dearmor, MAX_MARGIN } from "./armor.js";
import { ByteReader } from "./byte-reader.js";

/** About a millisecond of work. */
const MAX_BLOCK_BYTES = 1024 * 1024;

/** Bytes, text, or a stream of either: a Node or web stream, or any async iterable. */
export type Source = Bytes | AsyncIterable<Bytes>;

/** Runs `transform` over a source, and closes the source however that ends. */
export function transforming(
  source: Source,
  options: { signal?: AbortSignal | undefined } | undefined,
  transform: (blocks: AsyncIterable<Buffer>) => AsyncIterable<Buffer>,
): AsyncGenerator<Buffer> {
  const stream = (isStream(source) ? source : {}) as Partial<NodeJS.ReadStream>;
  // A missing file is reported at once, long before the first read, and would end the process.
  stream.on?.("error", () => {});
  return (async function* () {
    const blocks = blocksOf(source, options?.signal);
    try {
      if (typeof source !== "string" && !isBytes(source) && !isStream(source))
        throw wrongType("The data", "a Uint8Array, a string or an async iterable of bytes", source);
      yield* transform(blocks);
    } finally {
      stream.destroy?.();
      await blocks.return(undefined);
    }
  })();
}

async function* blocksOf(source: Source, signal: AbortSignal | undefined): AsyncGenerator<Buffer> {
  const items = isStream(source) ? source[Symbol.asyncIterator]() : [source].values();
  try {
    for (;;) {
      const next = await unlessAborted(async () => items.next(), signal);
      if (next.done) return;
      const bytes = toBytes(next.value, "Each chunk of the stream");
      for (let start = 0; start < bytes.length; start += MAX_BLOCK_BYTES) {
        // Gives other work a turn during a large buffer.
        if (start > 0) await unlessAborted(setImmediate, signal);
        yield bytes.subarray(start, start + MAX_BLOCK_BYTES);
      }
    }
  } catch (error) {
    throw readError(error, source);
  } finally {
    // Not awaited: after an abort, the source may be stuck in a read.
    Promise.resolve(items.return?.()).catch(() => {});
  }
}

function unlessAborted<T>(work: () => Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  return new Deadline(Infinity, signal).run(() => work());
}

function readError(error: unknown, source: Source): KeyhingeError {
  if (error instanceof KeyhingeError) return error;
  const { path } = source as { path?: unknown };
  if (typeof path === "string") return fileError(error, "read", path);
  return new KeyhingeError("INVALID_ARGUMENT", "The input stream failed. See this error's cause.", {
    cause: error,
  });
}

/** A reader of an encrypted file's binary form, whichever form it is in. */
export async function openFile(
  blocks: AsyncIterable<Buffer>,
): Promise<{ reader: ByteReader; armored: boolean }> {
  const reader = new ByteReader(blocks);
  const binary = (await reader.peek(4)).toString() === "age-";
  const encoding = binary ? undefined : armorEncoding(await reader.peek(2 * MAX_MARGIN));
  return encoding
    ? { reader: new ByteReader(dearmor(reader.rest(), encoding)), armored: true }
    : { reader, armored: false };
}

/** All of a stream, in memory that is shared with nothing else. */
export async function collect(blocks: AsyncIterable<Buffer>): Promise<Buffer> {
  const all: Buffer[] = [];
  let size = 0;
  for await (const block of blocks) {
    all.push(block);
    size += block.length;
    if (size > constants.MAX_LENGTH)
      throw new KeyhingeError(
        "LIMIT_EXCEEDED",
        "The result is too large for one buffer. Use the streaming form.",
      );
  }
  const result = Buffer.allocUnsafeSlow(size);
  let offset = 0;
  for (const block of all) offset += block.copy(result, offset);
  return result;
}
