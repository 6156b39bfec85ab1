// Finds where BER values begin and end, for key files and signatures alike. asn1js decodes each header, and
// later the short values that are asked for. Given a whole file, it would make an object of each byte of every
// identifier, and none of its limits bounds that.
import { BaseBlock, ValueBlock } from "asn1js";

const MAX_HEADER_BYTES = 16;

/** The limits that the values of one piece of data share, and its reader's own errors. */
export interface Reading {
  readonly maxDepth: number;
  valuesLeft: number;
  damaged(): Error;
  pastLimit(): Error;
}

/** One value, still encoded. */
export class Ber {
  /** The whole value, as it came. */
  readonly encoded: Buffer;
  /** The value without its identifier and length. */
  readonly content: Buffer;
  readonly tagNumber: number;
  readonly universal: boolean;
  readonly constructed: boolean;
  readonly #reading: Reading;
  readonly #depth: number;
  #items: readonly Ber[] | undefined;

  /** The value at the start of `bytes`. */
  constructor(bytes: Buffer, reading: Reading, depth = 0) {
    this.#reading = reading;
    this.#depth = depth;
    if (depth > reading.maxDepth || --reading.valuesLeft < 0) throw reading.pastLimit();
    const { idBlock, lenBlock } = new BaseBlock({}, ValueBlock);
    const room = Math.min(bytes.length, MAX_HEADER_BYTES);
    const lengthAt = idBlock.fromBER(bytes, 0, room);
    const start = lengthAt === -1 ? -1 : lenBlock.fromBER(bytes, lengthAt, room - lengthAt);
    const open = lenBlock.isIndefiniteForm;
    if (start === -1 || start + lenBlock.length > bytes.length || (open && !idBlock.isConstructed))
      throw reading.damaged();
    this.tagNumber = idBlock.tagNumber;
    this.universal = idBlock.tagClass === 1;
    this.constructed = idBlock.isConstructed;
    const length = open ? this.#readItems(bytes.subarray(start), true) : lenBlock.length;
    this.content = bytes.subarray(start, start + length);
    this.encoded = bytes.subarray(0, start + length + (open ? 2 : 0));
  }

  /** The values inside a constructed one, found when first asked for. */
  items(): readonly Ber[] {
    if (this.constructed && !this.#items) this.#readItems(this.content, false);
    return this.#items ?? [];
  }

  /** Reads values up to the end of `bytes`, or to the two zeros that close an open length. Gives their length. */
  #readItems(bytes: Buffer, open: boolean): number {
    const items: Ber[] = [];
    let at = 0;
    while (open ? bytes[at] !== 0 || bytes[at + 1] !== 0 : at < bytes.length) {
      const item = new Ber(bytes.subarray(at), this.#reading, this.#depth + 1);
      items.push(item);
      at += item.encoded.length;
    }
    this.#items = items;
    return at;
  }
}
