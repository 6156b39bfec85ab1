const EMPTY = Buffer.alloc(0);

/** Reads lines and counted bytes from blocks of any size. A source may fill the same block again. */
export class ByteReader {
  readonly #blocks: AsyncIterator<Buffer>;
  #unread: Buffer = EMPTY;

  constructor(blocks: AsyncIterable<Buffer>) {
    this.#blocks = blocks[Symbol.asyncIterator]();
  }

  /** The next bytes, fewer only at the end, left in place. */
  async peek(count: number): Promise<Buffer> {
    while (this.#unread.length < count) {
      const kept = Buffer.from(this.#unread);
      const { done, value } = await this.#blocks.next();
      this.#unread = done ? kept : kept.length === 0 ? value : Buffer.concat([kept, value]);
      if (done) break;
    }
    return this.#unread.subarray(0, count);
  }

  /** The next bytes, fewer only at the end. */
  async read(count: number): Promise<Buffer> {
    const bytes = Buffer.from(await this.peek(count));
    this.#unread = this.#unread.subarray(bytes.length);
    return bytes;
  }

  /** The next line with its line feed, which is missing only at the end or after `maxLength` bytes. */
  async readLine(maxLength: number): Promise<string> {
    let line = "";
    while (line.length < maxLength && (this.#unread.length > 0 || (await this.peek(1)).length > 0)) {
      const window = this.#unread.subarray(0, maxLength - line.length);
      const end = window.indexOf("\n") + 1;
      line += window.toString("latin1", 0, end || window.length);
      this.#unread = this.#unread.subarray(end || window.length);
      if (end) break;
    }
    return line;
  }

  /** All that is left. */
  async *rest(): AsyncGenerator<Buffer> {
    yield this.#unread;
    for (let next = await this.#blocks.next(); !next.done; next = await this.#blocks.next()) yield next.value;
  }
}
