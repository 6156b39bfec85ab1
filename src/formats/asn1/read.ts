// Checked access to ASN.1. Signatures cover bytes, so each value keeps its own encoding.
import { type BaseBlock, fromBER, type ObjectIdentifier, type Utf8String } from "asn1js";
import { asBuffer } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { Ber } from "../../keydata/ber.js";
import { TAG } from "./write.js";

const MAX_DEPTH = 64;
const MAX_VALUES = 20_000;
/** Streaming encoders cut long content into pieces, so longer input may hold more values. */
const BYTES_PER_EXTRA_VALUE = 512;
const MAX_OID_BYTES = 128;
const MAX_INTEGER_BYTES = 64;
const MAX_TEXT_BYTES = 64 * 1024;
const CONSTRUCTED = 0x20;
/** UTF8String, NumericString, PrintableString, TeletexString, IA5String, VisibleString, UniversalString, BMPString. */
const TEXT_TAGS = [0x0c, 0x12, 0x13, 0x14, 0x16, 0x1a, 0x1c, 0x1e];

/** The error for data that does not follow its format. `what` starts a sentence. */
export function malformed(what: string, fault: string): KeyhingeError {
  return new KeyhingeError("INTEGRITY", `${what} is damaged: ${fault}. Check that it is whole and unedited.`);
}

/** Decodes the BER value at the start of `bytes`. `what` names it in errors, which are all `INTEGRITY`. */
export function decodeFirst(bytes: Uint8Array, what: string, maxValues = MAX_VALUES): Value {
  const first = new Ber(asBuffer(bytes), {
    maxDepth: MAX_DEPTH,
    valuesLeft: maxValues + bytes.length / BYTES_PER_EXTRA_VALUE,
    damaged: () => malformed(what, "it is cut short, or is not ASN.1"),
    pastLimit: () => malformed(what, "it is too deep, or has too many parts"),
  });
  return new Value(first, what);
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
  /** The value without its identifier and length. */
  readonly content: Buffer;
  readonly #ber: Ber;
  readonly #what: string;

  constructor(ber: Ber, what: string) {
    this.tag = ber.encoded[0] as number;
    this.encoded = ber.encoded;
    this.content = ber.content;
    this.#ber = ber;
    this.#what = what;
  }

  #decoded(maxBytes: number): BaseBlock {
    try {
      const decoded = this.content.length <= maxBytes ? fromBER(this.encoded) : undefined;
      if (decoded && decoded.offset !== -1) return decoded.result;
    } catch {
      // asn1js throws on some bad strings, and reports other faults by the offset.
    }
    throw this.fault("an identifier or a text is malformed or too long");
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
    if (!this.#ber.constructed) throw this.fault("a field has the wrong type");
    return this.#ber.items().map((item) => new Value(item, this.#what));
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
    return (this.expect(TAG.oid).#decoded(MAX_OID_BYTES) as ObjectIdentifier).getValue();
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
    return TEXT_TAGS.includes(this.tag)
      ? (this.#decoded(MAX_TEXT_BYTES) as Utf8String).getValue()
      : undefined;
  }

  /** A `UTCTime` or `GeneralizedTime`, in the forms that RFC 5280 and RFC 3161 allow. */
  time(): Date {
    const short = this.tag === TAG.utcTime;
    const text = (short ? this : this.expect(TAG.generalizedTime)).content.toString("latin1", 0, 64);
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
