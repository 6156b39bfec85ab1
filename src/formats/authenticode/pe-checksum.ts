import { endianness } from "node:os";

const MODULUS = 0xffff;
/** So few that their sum is exact in a double. */
const WORDS_AT_ONCE = 2 ** 18;

/** The checksum of a PE image: the ones' complement sum of its 16-bit words, plus its length. */
export class PeChecksum {
  #sum = 0;
  #length = 0;

  /** Takes the next bytes, with the checksum's own field as zeros. */
  update(bytes: Uint8Array): void {
    // Modulo 65535, a 32-bit word counts as its two halves, and a shift by one byte is a factor of 256.
    const lead = Math.min(bytes.length, -bytes.byteOffset & 3);
    const count = (bytes.length - lead) >>> 2;
    this.#addBytes(bytes.subarray(0, lead));
    if (count > 0) {
      const sum = sumOf(new Uint32Array(bytes.buffer, bytes.byteOffset + lead, count)) % MODULUS;
      const shifted = (this.#length % 2 === 1) !== (endianness() === "BE");
      this.#sum = (this.#sum + sum * (shifted ? 256 : 1)) % MODULUS;
      this.#length += 4 * count;
    }
    this.#addBytes(bytes.subarray(lead + 4 * count));
  }

  /** The four bytes of the field. */
  digest(): Buffer {
    const field = Buffer.alloc(4);
    field.writeUInt32LE(((this.#sum % MODULUS || MODULUS) + this.#length) >>> 0);
    return field;
  }

  #addBytes(bytes: Uint8Array): void {
    for (const byte of bytes) this.#sum += byte * (this.#length++ % 2 === 1 ? 256 : 1);
  }
}

function sumOf(words: Uint32Array): number {
  let total = 0;
  for (let start = 0; start < words.length; start += WORDS_AT_ONCE) {
    let sum = 0;
    const end = Math.min(words.length, start + WORDS_AT_ONCE);
    for (let index = start; index < end; index++) sum += words[index] as number;
    total += sum % MODULUS;
  }
  return total;
}
