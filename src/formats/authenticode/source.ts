// A file that is read in parts and in flat memory, and the buffered writing of its signed copy.
import { constants, type Stats } from "node:fs";
import { type FileHandle, open, stat } from "node:fs/promises";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { fileError } from "../../core/files.js";
import { quote } from "../../core/text.js";
import { malformed } from "../asn1/read.js";
import { throwIfAborted } from "../cms/content.js";

const CHUNK_BYTES = 1024 * 1024;
/** Headers are read in many small steps, and a small file then costs one read in all. */
const HEAD_BYTES = 64 * 1024;

/** From one offset up to another. */
export type Range = readonly [start: number, end: number];

/** An open file. */
export class Source {
  readonly path: string;
  readonly stats: Stats;
  /** The first bytes. */
  readonly head: Buffer;
  readonly #file: FileHandle;
  readonly #signal: AbortSignal | undefined;

  private constructor(path: string, file: FileHandle, stats: Stats, signal: AbortSignal | undefined) {
    this.path = path;
    this.stats = stats;
    this.head = Buffer.allocUnsafe(Math.min(stats.size, HEAD_BYTES));
    this.#file = file;
    this.#signal = signal;
  }

  /** Opens a file for as long as `use` runs. */
  static async with<T>(
    path: string,
    signal: AbortSignal | undefined,
    use: (source: Source) => Promise<T>,
  ): Promise<T> {
    if (typeof path !== "string") throw wrongType("The path", "a string", path);
    const failed = (error: unknown): never => {
      throw fileError(error, "read", path);
    };
    // Without this flag, opening a pipe would wait for a writer.
    const file = await open(path, constants.O_RDONLY | (constants.O_NONBLOCK ?? 0)).catch(failed);
    try {
      const stats = await file.stat().catch(failed);
      if (!stats.isFile())
        throw new KeyhingeError("INVALID_ARGUMENT", `${quote(path)} is not a regular file. Name one.`);
      const source = new Source(path, file, stats, signal);
      await source.#fill(source.head, 0);
      return await use(source);
    } finally {
      await file.close();
    }
  }

  get size(): number {
    return this.stats.size;
  }

  /** The error for a file that does not follow its format. */
  damaged(fault: string): KeyhingeError {
    return malformed(quote(this.path), fault);
  }

  /** Refuses a file that is larger than its format allows. */
  checkSize(maxBytes: number, limit: string): void {
    if (this.size > maxBytes)
      throw new KeyhingeError(
        "LIMIT_EXCEEDED",
        `${quote(this.path)} is larger than ${limit}. Split it, or sign it with CMS.`,
      );
  }

  /**
   * Throws unless the path still has the file that it had, so that a signature never goes on other content.
   * A build can set the modification time back, but not the change time. That one also moves with a new mode
   * or link, so then `isSame` decides.
   */
  async checkUnchanged(before: Stats, isSame: () => Promise<boolean>): Promise<void> {
    const now = await stat(this.path).catch(() => undefined);
    const alike = now?.ino === before.ino && now.size === before.size && now.mtimeMs === before.mtimeMs;
    if (!alike || (now.ctimeMs !== before.ctimeMs && !(await isSame()))) throw this.changed();
  }

  /** The error for a file that another program is writing. */
  changed(): KeyhingeError {
    const message = `${quote(this.path)} changed while it was being read. Try again once nothing writes to it.`;
    return new KeyhingeError("INTEGRITY", message, { retryable: true });
  }

  /** These ranges, joined in new memory. */
  async read(ranges: Iterable<Range>): Promise<Buffer> {
    const parts: Buffer[] = [];
    for await (const chunk of this.chunks(ranges)) parts.push(Buffer.from(chunk));
    return parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts);
  }

  /** The bytes of these ranges. The next chunk is read while one is in use, which is only until the next is asked for. */
  async *chunks(ranges: Iterable<Range>): AsyncGenerator<Buffer> {
    const buffers: Buffer[] = [];
    let turn = 0;
    const start = async (from: number, length: number): Promise<Buffer> => {
      if (from + length <= this.head.length) return this.head.subarray(from, from + length);
      turn ^= 1;
      if ((buffers[turn]?.length ?? 0) < length) buffers[turn] = Buffer.allocUnsafe(length);
      return this.#fill((buffers[turn] as Buffer).subarray(0, length), from);
    };
    let previous: Buffer | undefined;
    for (const [from, end] of ranges) {
      if (end > this.size) throw this.damaged("it is cut short");
      for (let at = from; at < end; at += CHUNK_BYTES) {
        throwIfAborted(this.#signal);
        const next = start(at, Math.min(CHUNK_BYTES, end - at));
        // It is awaited below, unless the consumer stops first.
        next.catch(() => {});
        if (previous) yield previous;
        previous = await next;
      }
    }
    if (previous) yield previous;
  }

  async #fill(buffer: Buffer, position: number): Promise<Buffer> {
    for (let done = 0; done < buffer.length; ) {
      const { bytesRead } = await this.#file
        .read(buffer, done, buffer.length - done, position + done)
        .catch((error: unknown) => {
          throw fileError(error, "read", this.path);
        });
      if (bytesRead === 0) throw this.changed();
      done += bytesRead;
    }
    return buffer;
  }
}

/** Writes a file from start to end, gathering small pieces. */
export class Output {
  readonly #file: FileHandle;
  #gathered: Buffer[] = [];
  #gatheredBytes = 0;
  #position = 0;

  constructor(file: FileHandle) {
    this.#file = file;
  }

  /** How much has been given to `write`. */
  get length(): number {
    return this.#position + this.#gatheredBytes;
  }

  /** The caller may use `bytes` again once this has resolved. */
  async write(bytes: Uint8Array): Promise<void> {
    const large = bytes.length > HEAD_BYTES;
    if (large || this.#gatheredBytes >= CHUNK_BYTES) await this.flush();
    if (large) return this.#append(bytes);
    this.#gathered.push(Buffer.from(bytes));
    this.#gatheredBytes += bytes.length;
  }

  /** Writes zeros up to the next multiple of `unit`. */
  align(unit: number): Promise<void> {
    return this.write(Buffer.alloc(paddingFor(this.length, unit)));
  }

  /** Writes over a few bytes that were written before. */
  async patch(position: number, bytes: Uint8Array): Promise<void> {
    await this.flush();
    await this.#writeAt(position, bytes);
  }

  async flush(): Promise<void> {
    const bytes = Buffer.concat(this.#gathered.splice(0));
    this.#gatheredBytes = 0;
    await this.#append(bytes);
  }

  async #append(bytes: Uint8Array): Promise<void> {
    await this.#writeAt(this.#position, bytes);
    this.#position += bytes.length;
  }

  async #writeAt(position: number, bytes: Uint8Array): Promise<void> {
    for (let done = 0; done < bytes.length; )
      done += (await this.#file.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
  }
}

/** How many bytes bring `length` to a multiple of `unit`. */
export function paddingFor(length: number, unit: number): number {
  return (unit - (length % unit)) % unit;
}
