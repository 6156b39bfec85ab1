// A checked view of BER: a field that is missing, or of another type, is damage. asn1js decodes only headers and
// the identifiers that are asked for. Given a whole file, it makes an object of each byte of every identifier.
import { BaseBlock, fromBER, ObjectIdentifier, ValueBlock } from "asn1js";
import { KeyhingeError } from "../core/errors.js";
import { damaged } from "./contents.js";

/** Some five times a bundle of all public roots. */
const MAX_BYTES = 1024 * 1024;
const MAX_DEPTH = 32;
const MAX_NODES = 50_000;
const MAX_HEADER_BYTES = 16;
const MAX_OID_BYTES = 64;

const UNIVERSAL = 1;
const TAG_NAMES: Readonly<Record<number, string>> = {
  2: "integer",
  3: "bits",
  4: "octets",
  6: "oid",
  16: "sequence",
};

/** What the elements of one structure share as they are read. */
interface Reading {
  readonly header: BaseBlock;
  elementsLeft: number;
}

/** One element, in BER or DER. */
export class Element {
  /** The name of a common universal type, `[0]` for a tagged one, or else `other`. */
  readonly kind: string;
  /** The element's own bytes, with its tag and length. */
  readonly encoded: Buffer;
  readonly children: Element[] = [];
  /** Where the content starts, unless it is made of children. */
  readonly #contentAt: number | undefined;

  private constructor(bytes: Buffer, reading: Reading, depth: number) {
    if (depth > MAX_DEPTH || --reading.elementsLeft < 0)
      throw pastLimit(`${MAX_DEPTH} levels of nesting or ${MAX_NODES} elements`);
    const { idBlock, lenBlock } = reading.header;
    const room = Math.min(bytes.length, MAX_HEADER_BYTES);
    const lengthAt = idBlock.fromBER(bytes, 0, room);
    const start = lengthAt === -1 ? -1 : lenBlock.fromBER(bytes, lengthAt, room - lengthAt);
    const { tagClass, tagNumber, isConstructed } = idBlock;
    // An open length ends at two zeros.
    const open = lenBlock.isIndefiniteForm;
    const end = open ? bytes.length : start + lenBlock.length;
    if (start === -1 || end > bytes.length || (open && !isConstructed)) throw damagedStructure();
    let at = start;
    while (isConstructed && (open ? bytes[at] !== 0 || bytes[at + 1] !== 0 : at < end)) {
      const child = new Element(bytes.subarray(at, end), reading, depth + 1);
      this.children.push(child);
      at += child.encoded.length;
    }
    this.kind = tagClass === UNIVERSAL ? (TAG_NAMES[tagNumber] ?? "other") : `[${tagNumber}]`;
    this.encoded = bytes.subarray(0, open ? at + 2 : end);
    this.#contentAt = isConstructed ? undefined : start;
  }

  /** The first element of `bytes`. */
  static parse(bytes: Buffer): Element {
    if (bytes.length > MAX_BYTES) throw pastLimit(`${MAX_BYTES} bytes of DER`);
    return new Element(bytes, { header: new BaseBlock({}, ValueBlock), elementsLeft: MAX_NODES }, 0);
  }

  /** Whether `bytes` are one sequence, as what a wrong password decrypts is not. */
  static isSequence(bytes: Buffer): boolean {
    try {
      const element = Element.parse(bytes);
      return element.kind === "sequence" && element.encoded.length === bytes.length;
    } catch (error) {
      if ((error as KeyhingeError).code === "LIMIT_EXCEEDED") throw error;
      return false;
    }
  }

  /** The child at `index`, which must be there. */
  at(index: number): Element {
    const child = this.children[index];
    if (!child) throw damagedStructure();
    return child;
  }

  /** The content of a string of any type, whose pieces BER may have split. */
  octets(): Buffer {
    if (this.#contentAt !== undefined) return this.encoded.subarray(this.#contentAt);
    return Buffer.concat(this.children.map((piece) => piece.octets()));
  }

  /** A non-negative integer. One too large to be exact is `Infinity`, which is past every limit. */
  number(): number {
    const bytes = this.octets();
    if (this.kind !== "integer" || bytes.length === 0 || (bytes[0] as number) >= 0x80)
      throw damagedStructure();
    return bytes.length > 6 ? Infinity : bytes.readUIntBE(0, bytes.length);
  }

  /** An object identifier, with dots. */
  oid(): string {
    const fits = this.kind === "oid" && this.#contentAt !== undefined && this.encoded.length <= MAX_OID_BYTES;
    const { offset, result } = fits ? fromBER(this.encoded) : {};
    if (offset === -1 || !(result instanceof ObjectIdentifier)) throw damagedStructure();
    return result.getValue();
  }
}

function damagedStructure(): KeyhingeError {
  return damaged("The file's ASN.1 structure");
}

function pastLimit(limit: string): KeyhingeError {
  return new KeyhingeError(
    "LIMIT_EXCEEDED",
    `The data is past the limit of ${limit}. Check that it is the right file.`,
  );
}
