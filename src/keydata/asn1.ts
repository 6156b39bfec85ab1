// A checked view of a key file's ASN.1: a field that is missing, or of another type, is damage.
import { fromBER, ObjectIdentifier } from "asn1js";
import { KeyhingeError } from "../core/errors.js";
import { Ber } from "./ber.js";
import { damaged } from "./contents.js";

/** Some five times a bundle of all public roots. */
const MAX_BYTES = 1024 * 1024;
const MAX_DEPTH = 32;
const MAX_NODES = 50_000;
const MAX_OID_BYTES = 64;

const TAG_NAMES: Readonly<Record<number, string>> = {
  2: "integer",
  3: "bits",
  4: "octets",
  6: "oid",
  16: "sequence",
};

/** One element, in BER or DER. */
export class Element {
  /** The name of a common universal type, `[0]` for a tagged one, or else `other`. */
  readonly kind: string;
  /** The element's own bytes, with its tag and length. */
  readonly encoded: Buffer;
  readonly children: readonly Element[];
  /** Undefined if it is made of children. */
  readonly #content: Buffer | undefined;

  private constructor(value: Ber) {
    this.kind = value.universal ? (TAG_NAMES[value.tagNumber] ?? "other") : `[${value.tagNumber}]`;
    this.encoded = value.encoded;
    this.children = value.items().map((item) => new Element(item));
    this.#content = value.constructed ? undefined : value.content;
  }

  /** The first element of `bytes`. */
  static parse(bytes: Buffer): Element {
    if (bytes.length > MAX_BYTES) throw pastLimit(`${MAX_BYTES} bytes of DER`);
    return new Element(
      new Ber(bytes, {
        maxDepth: MAX_DEPTH,
        valuesLeft: MAX_NODES,
        damaged: damagedStructure,
        pastLimit: () => pastLimit(`${MAX_DEPTH} levels of nesting or ${MAX_NODES} elements`),
      }),
    );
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
    return this.#content ?? Buffer.concat(this.children.map((piece) => piece.octets()));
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
    const fits = this.kind === "oid" && this.#content !== undefined && this.encoded.length <= MAX_OID_BYTES;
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
