// A checked view of what asn1js parses: a field that is missing, or of another type, is damage.
import { type AsnType, type Constructed, fromBER, ObjectIdentifier } from "asn1js";
import { asBuffer } from "../core/bytes.js";
import { KeyhingeError } from "../core/errors.js";
import { damaged } from "./contents.js";

/** Some five times a bundle of all public roots. asn1js makes an object of each byte of an identifier. */
const MAX_BYTES = 1024 * 1024;
const MAX_DEPTH = 32;
const MAX_NODES = 50_000;

const UNIVERSAL = 1;
const TAG_NAMES: Readonly<Record<number, string>> = {
  2: "integer",
  3: "bits",
  4: "octets",
  6: "oid",
  16: "sequence",
};

/** One element, in BER or DER. */
export class Element {
  readonly #node: AsnType;

  private constructor(node: AsnType) {
    this.#node = node;
  }

  /** The first element of `bytes`. */
  static parse(bytes: Buffer): Element {
    if (bytes.length > MAX_BYTES) throw pastLimit(`${MAX_BYTES} bytes of DER`);
    let error = "";
    try {
      const limits = { maxDepth: MAX_DEPTH, maxNodes: MAX_NODES };
      const { offset, result } = fromBER(bytes, { ...limits, parseEmbedded: false, copyInput: false });
      if (offset !== -1) return new Element(result);
      error = result.error;
    } catch {
      // asn1js throws for some malformed strings and times.
    }
    if (!/^Maximum ASN\.1 (nesting|node)/.test(error)) throw damagedStructure();
    throw pastLimit(`${MAX_DEPTH} levels of nesting or ${MAX_NODES} elements`);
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

  /** The name of a common universal type, `[0]` for a tagged one, or else `other`. */
  get kind(): string {
    const { tagClass, tagNumber } = this.#node.idBlock;
    return tagClass === UNIVERSAL ? (TAG_NAMES[tagNumber] ?? "other") : `[${tagNumber}]`;
  }

  /** The element's own bytes, with its tag and length. */
  get encoded(): Buffer {
    return asBuffer(this.#node.valueBeforeDecodeView);
  }

  get children(): Element[] {
    const { idBlock, valueBlock } = this.#node as Constructed;
    return idBlock.isConstructed && Array.isArray(valueBlock.value)
      ? valueBlock.value.map((node) => new Element(node as AsnType))
      : [];
  }

  /** The child at `index`, which must be there. */
  at(index: number): Element {
    const child = this.children[index];
    if (!child) throw damagedStructure();
    return child;
  }

  /** The content of a string of any type, whose pieces BER may have split. */
  octets(): Buffer {
    const { idBlock, lenBlock } = this.#node;
    if (idBlock.isConstructed) return Buffer.concat(this.children.map((piece) => piece.octets()));
    return this.encoded.subarray(idBlock.blockLength + lenBlock.blockLength);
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
    if (!(this.#node instanceof ObjectIdentifier) || this.encoded.length > 64) throw damagedStructure();
    return this.#node.getValue();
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
