// DER, built by joining bytes. Encoded parts, such as an issuer's name, go in exactly as they came.

/** The identifier octets in use. */
export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  null: 0x05,
  oid: 0x06,
  enumerated: 0x0a,
  utf8String: 0x0c,
  printableString: 0x13,
  ia5String: 0x16,
  utcTime: 0x17,
  generalizedTime: 0x18,
  bmpString: 0x1e,
  sequence: 0x30,
  set: 0x31,
} as const;

/** An encoded value, or nothing in place of an optional one. */
export type Part = Uint8Array | undefined | false;

/** The identifier of `[number]` around other values. */
export const constructedTag = (number: number): number => 0xa0 | number;

/** The identifier of `[number]` in place of a primitive value's own. */
export const primitiveTag = (number: number): number => 0x80 | number;

/** A value with this identifier and content. */
export function element(tag: number, ...parts: Part[]): Buffer {
  const content = parts.filter((part): part is Uint8Array => !!part);
  const length = content.reduce((sum, part) => sum + part.length, 0);
  const digits = length < 0x80 ? [] : digitsOf(BigInt(length), 8n);
  const header = Buffer.from([tag, length < 0x80 ? length : 0x80 | digits.length, ...digits]);
  return Buffer.concat([header, ...content]);
}

/** The same content under another identifier, as for an `IMPLICIT` tag. */
export function retagged(tag: number, encoded: Uint8Array): Buffer {
  return Buffer.concat([Buffer.of(tag), encoded.subarray(1)]);
}

/** `SEQUENCE`. */
export const sequence = (...parts: Part[]): Buffer => element(TAG.sequence, ...parts);

/** `[number] EXPLICIT`. */
export const explicit = (number: number, ...parts: Part[]): Buffer =>
  element(constructedTag(number), ...parts);

/** `SET OF`, in the order that DER demands. Verifiers that encode it again depend on that order. */
export function setOf(...parts: Part[]): Buffer {
  return element(TAG.set, ...parts.filter((part): part is Uint8Array => !!part).sort(Buffer.compare));
}

/** `OCTET STRING`. */
export const octetString = (bytes: Uint8Array): Buffer => element(TAG.octetString, bytes);

/** `BIT STRING`. */
export const bitString = (bytes: Uint8Array, unusedBits = 0): Buffer =>
  element(TAG.bitString, Buffer.of(unusedBits), bytes);

/** `NULL`. */
export const nullValue = (): Buffer => element(TAG.null);

/** `BOOLEAN TRUE`. False is always a default, which DER leaves out. */
export const trueValue = (): Buffer => element(TAG.boolean, Buffer.of(0xff));

/** An `INTEGER` that is not negative. */
export function integer(value: number | bigint): Buffer {
  const digits = digitsOf(BigInt(value), 8n);
  return element(TAG.integer, Buffer.from((digits[0] ?? 0) & 0x80 ? [0, ...digits] : digits));
}

/** Whether text is an object identifier in dotted form. */
export function isOid(text: string): boolean {
  return text.length <= 200 && /^([01]\.[1-3]?\d|2\.(0|[1-9]\d*))(\.(0|[1-9]\d*))*$/.test(text);
}

/** `OBJECT IDENTIFIER`, from its dotted form. */
export function oid(dotted: string): Buffer {
  const [first = 0n, second = 0n, ...rest] = dotted.split(".").map(BigInt);
  const bytes = [first * 40n + second, ...rest].flatMap((arc) =>
    digitsOf(arc, 7n).map((digit, index, all) => (index < all.length - 1 ? digit | 0x80 : digit)),
  );
  return element(TAG.oid, Buffer.from(bytes));
}

/** A time to the second: `UTCTime` from 1950 to 2049 and `GeneralizedTime` otherwise (RFC 5280, 4.1.2.5). */
export function time(date: Date): Buffer {
  const text = `${date.toISOString().slice(0, 19).replace(/\D/g, "")}Z`;
  const year = date.getUTCFullYear();
  return year >= 1950 && year < 2050
    ? element(TAG.utcTime, Buffer.from(text.slice(2)))
    : element(TAG.generalizedTime, Buffer.from(text));
}

/** An `Attribute`: a type and a set of values. */
export const attribute = (type: string, ...values: Uint8Array[]): Buffer =>
  sequence(oid(type), setOf(...values));

function digitsOf(value: bigint, bits: bigint): number[] {
  const digits: number[] = [];
  for (let rest = value; rest > 0n || digits.length === 0; rest >>= bits)
    digits.unshift(Number(rest & ((1n << bits) - 1n)));
  return digits;
}
