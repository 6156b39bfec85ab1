// The STREAM construction: chunks of 64 KiB, each sealed under its number and whether it is the last.
import { randomBytes } from "node:crypto";
import type { ByteReader } from "./byte-reader.js";
import { damaged } from "./damage.js";
import { deriveKey, seal, TAG_BYTES, unseal } from "./primitives.js";

const CHUNK_BYTES = 64 * 1024;
const NONCE_BYTES = 16;

/** Cuts blocks into chunks. Only one that spans blocks is copied. Each is valid until the next is asked for. */
class Chunker {
  readonly #partial: Buffer;
  #filled = 0;

  constructor(size: number) {
    this.#partial = Buffer.allocUnsafeSlow(size);
  }

  /** The full chunks that have more data after them. */
  *take(block: Buffer): Generator<Buffer> {
    const size = this.#partial.length;
    let offset = 0;
    if (this.#filled > 0) {
      offset = block.copy(this.#partial, this.#filled);
      this.#filled += offset;
      if (offset === block.length) return;
      yield this.#partial;
    }
    for (; block.length - offset > size; offset += size) yield block.subarray(offset, offset + size);
    this.#filled = block.copy(this.#partial, 0, offset);
  }

  /** The chunk that the data ended with. */
  last(): Buffer {
    return this.#partial.subarray(0, this.#filled);
  }
}

function chunkNonce(index: number, last: boolean): Buffer {
  const nonce = Buffer.alloc(12);
  nonce.writeUIntBE(index, 5, 6);
  nonce[11] = last ? 1 : 0;
  return nonce;
}

/** The payload of a plaintext, beginning with its nonce. */
export async function* encryptPayload(
  fileKey: Uint8Array,
  plaintext: AsyncIterable<Buffer>,
): AsyncGenerator<Buffer> {
  const nonce = randomBytes(NONCE_BYTES);
  const key = deriveKey(fileKey, nonce, "payload");
  const chunker = new Chunker(CHUNK_BYTES);
  let index = 0;
  yield nonce;
  for await (const block of plaintext) {
    for (const chunk of chunker.take(block)) yield* seal(key, chunkNonce(index++, false), chunk);
  }
  yield* seal(key, chunkNonce(index, true), chunker.last());
}

/** The nonce that follows the header. */
export async function readNonce(reader: ByteReader): Promise<Buffer> {
  const nonce = await reader.read(NONCE_BYTES);
  if (nonce.length < NONCE_BYTES) throw damaged("header", "the file ends there");
  return nonce;
}

/** The plaintext of the chunks after the nonce. Each is authenticated before it is given out. */
export async function* decryptPayload(
  fileKey: Uint8Array,
  nonce: Buffer,
  sealed: AsyncIterable<Buffer>,
): AsyncGenerator<Buffer> {
  const key = deriveKey(fileKey, nonce, "payload");
  const chunker = new Chunker(CHUNK_BYTES + TAG_BYTES);
  let index = 0;

  function* open(chunk: Buffer, last: boolean): Generator<Buffer> {
    const plaintext = unseal(key, chunkNonce(index, last), chunk);
    if (plaintext) {
      if (plaintext.length === 0 && index > 0) throw damaged("payload", "its last chunk is empty");
      index++;
      return yield plaintext;
    }
    // An authentic chunk in the wrong place tells a cut or an addition from an alteration.
    const misplaced =
      chunk.length === CHUNK_BYTES + TAG_BYTES && unseal(key, chunkNonce(index, !last), chunk);
    if (!misplaced) throw damaged("payload", `chunk ${index + 1} was altered${last ? " or cut short" : ""}`);
    yield misplaced;
    throw damaged("payload", last ? "it is cut short" : "data follows its end");
  }

  for await (const block of sealed) for (const chunk of chunker.take(block)) yield* open(chunk, false);
  yield* open(chunker.last(), true);
}
