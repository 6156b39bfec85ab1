// Checked access to what asn1js decodes. Signatures cover bytes, so each value keeps its own encoding.
import { type BaseBlock, fromBER, type ObjectIdentifier } from "asn1js";
import { asBuffer } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { TAG } from "./write.js";

const MAX_DEPTH = 64;
const MAX_VALUES = 20_000;
/** Streaming encoders cut long content into pieces, so longer input may hold more values. */
const BYTES_PER_EXTRA_VALUE = 512;
const MAX_OID_BYTES = 128;
const MAX_INTEGER_BYTES = 64;
const CONSTRUCTED = 0x20;

/** The error for data that does not follow its format. `what` starts a sentence. */
export function malformed(what: string, fault: string): KeyhingeError {
  return new KeyhingeError("INTEGRITY", `${what} is damaged: ${fault}. Check that it is whole and unedited.`);
}

/** Decodes the BER value at the start of `bytes`. `what` names it in errors, which are all `INTEGRITY`. */
export function decodeFirst(bytes: Uint8Array, what: string, maxValues = MAX_VALUES): Value {
  try {
    const { offset, result } = fromBER(bytes, {
      maxDepth: MAX_DEPTH,
      maxNodes: maxValues + Math.floor(bytes.length / BYTES_PER_EXTRA_VALUE),
      maxContentLength: bytes.length,
      parseEmbedded: false,
      copyInput: false,
    });
    if (offset !== -1 && offset <= bytes.length) return new Value(result, what);
  } catch {
    // asn1js throws on some bad strings and times, and reports other faults by the offset.
  }
  throw malformed(what, "it is cut short, is not ASN.1, or has too many parts");
}

/** Like {@link decodeFirst}, but nothing may follow the value. */
export function decode(bytes: Uint8Array, what: string, maxValues?: number): Value {
  const value = decodeFirst(bytes, what, maxValues);
  if (value.encoded.length !== bytes.length) throw malformed(what, "other data follows it");
  return value;
}

/** One decoded value. */
export class Value {
  /** The first identifier octet. */
  readonly tag: number;
  /** The whole value, as it came. */
  readonly encoded: Buffer;
  readonly #block: BaseBlock;
  readonly #what: string;

  constructor(block: BaseBlock, what: string) {
    this.#block = block;
    this.#what = what;
    this.encoded = asBuffer(block.valueBeforeDecodeView);
    this.tag = this.encoded[0] ?? 0;
    const { isIndefiniteForm, length } = block.lenBlock;
    if (!isIndefiniteForm && this.content.length !== length) throw this.fault("a length is wrong");
  }

  /** The value without its identifier and length. */
  get content(): Buffer {
    const { idBlock, lenBlock } = this.#block;
    const end = lenBlock.isIndefiniteForm ? -2 : undefined;
    return this.encoded.subarray(idBlock.blockLength + lenBlock.blockLength, end);
  }

  /** An error about the data that this value is part of. */
  fault(description: string): KeyhingeError {
    return malformed(this.#what, description);
  }

  /** This value, if it has the tag. */
  expect(tag: number): this {
    if (this.tag !== tag) throw this.fault("a field has the wrong type");
    return this;
  }

  /** The values inside a constructed one. */
  items(): Value[] {
    if (!(this.tag & CONSTRUCTED)) throw this.fault("a field has the wrong type");
    const { value } = this.#block.valueBlock as { value?: unknown };
    return Array.isArray(value) ? value.map((block: BaseBlock) => new Value(block, this.#what)) : [];
  }

  /** The one value inside an explicit tag, or a set of one. */
  only(): Value {
    const [first, second] = this.items();
    if (!first || second) throw this.fault("a field that must have one value does not");
    return first;
  }

  /** The fields of a `SEQUENCE`, to be taken in order. */
  fields(): Fields {
    return new Fields(this.expect(TAG.sequence));
  }

  /** An `OBJECT IDENTIFIER` in dotted form. */
  oid(): string {
    if (this.expect(TAG.oid).content.length > MAX_OID_BYTES) throw this.fault("an identifier is too long");
    return (this.#block as ObjectIdentifier).getValue();
  }

  /** An `INTEGER`, or a value that is encoded like one. */
  integer(tag: number = TAG.integer): bigint {
    const { content } = this.expect(tag);
    if (content.length === 0 || content.length > MAX_INTEGER_BYTES) throw this.fault("a number is malformed");
    return BigInt.asIntN(8 * content.length, BigInt(`0x${content.toString("hex")}`));
  }

  /** A `BOOLEAN`. */
  boolean(): boolean {
    return this.expect(TAG.boolean).content.some(Boolean);
  }

  /** An `OCTET STRING`, joined if it came in pieces. */
  octets(): Buffer {
    if (this.tag !== (TAG.octetString | CONSTRUCTED)) return this.expect(TAG.octetString).content;
    return Buffer.concat(this.#pieces());
  }

  #pieces(): Buffer[] {
    if (this.tag === TAG.octetString) return [this.content];
    return this.expect(TAG.octetString | CONSTRUCTED)
      .items()
      .flatMap((piece) => piece.#pieces());
  }

  /** The bytes of a `BIT STRING`. */
  bits(): Buffer {
    return this.expect(TAG.bitString).content.subarray(1);
  }

  /** The ASN.1 value that an `OCTET STRING` holds. */
  unwrapped(): Value {
    return decode(this.octets(), this.#what);
  }

  /** A character string of any type, or undefined for a value of another kind. */
  text(): string | undefined {
    const { value } = this.#block.valueBlock as { value?: unknown };
    return typeof value === "string" ? value : undefined;
  }

  /** A `UTCTime` or `GeneralizedTime`, in the forms that RFC 5280 and RFC 3161 allow. */
  time(): Date {
    const short = this.tag === TAG.utcTime;
    const text = (short ? this : this.expect(TAG.generalizedTime)).content.toString("latin1");
    const century = short ? (text < "50" ? "20" : "19") : "";
    const parts = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\.\d{1,3})?\d*Z$/.exec(century + text);
    const [, year, month, day, hour, minute, second, fraction = ""] = parts ?? [];
    const date = new Date(`${year}-${month}-${day}T${hour}:${minute}:${second}${fraction}Z`);
    if (!parts || Number.isNaN(date.getTime())) throw this.fault("a time is malformed");
    return date;
  }
}

/** A cursor over the fields of a `SEQUENCE`. */
export class Fields {
  readonly #parent: Value;
  readonly #items: Value[];
  #index = 0;

  constructor(parent: Value) {
    this.#parent = parent;
    this.#items = parent.items();
  }

  /** The next field, which must be there. */
  next(tag?: number): Value {
    const value = this.#items[this.#index++];
    if (!value) throw this.#parent.fault("a field is missing");
    return tag === undefined ? value : value.expect(tag);
  }

  /** The next field if it has one of the tags, or with none given, if there is one. */
  optional(...tags: number[]): Value | undefined {
    const value = this.#items[this.#index];
    return value && (tags.length === 0 || tags.includes(value.tag)) ? this.next() : undefined;
  }
}

/** A set of `Attribute`s: the values of each type. */
export function readAttributes(set: Value | undefined): Map<string, Value[]> {
  const attributes = new Map<string, Value[]>();
  for (const entry of set?.items() ?? []) {
    const fields = entry.fields();
    const type = fields.next().oid();
    const values = attributes.get(type) ?? [];
    for (const value of fields.next(TAG.set).items()) values.push(value);
    attributes.set(type, values);
  }
  return attributes;
}
