import { KeyhingeError } from "./errors.js";

/** Whether a value is a `Uint8Array`, also one from another realm, as under Jest. */
export function isBytes(value: unknown): value is Uint8Array {
  return value instanceof Uint8Array || Object.prototype.toString.call(value) === "[object Uint8Array]";
}

/** The same memory as a `Buffer`. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** A caller's bytes or UTF-8 string. `what` names the argument in the error. */
export function toBytes(value: unknown, what: string): Buffer {
  if (isBytes(value)) return asBuffer(value);
  if (typeof value === "string") return Buffer.from(value);
  throw wrongType(what, "a Uint8Array or a string", value);
}

/** The error for an argument of the wrong type. It names the kind of value, never the value. */
export function wrongType(what: string, expected: string, value: unknown): KeyhingeError {
  const kind = value === null || value === undefined ? String(value) : (value.constructor?.name ?? "Object");
  return new KeyhingeError("INVALID_ARGUMENT", `${what} must be ${expected}, not ${kind}.`);
}

/** Like {@link wrongType}, but for an object whose one field should be bytes, as after a trip through JSON. */
export function wrongField(what: string, expected: string, value: unknown, field: string): KeyhingeError {
  return typeof value === "object" && value !== null && field in value
    ? wrongType(`The field ${field}`, "a Uint8Array", Reflect.get(value, field))
    : wrongType(what, expected, value);
}

/** Whether a value is a plain object whose values are all strings. */
export function isStringRecord(value: unknown): value is Record<string, string> {
  return (
    Object.prototype.toString.call(value) === "[object Object]" &&
    Object.values(value as object).every((entry) => typeof entry === "string")
  );
}

/**
 * A record as compact JSON, its names in UTF-16 order. Stored ciphertext is bound to these bytes, so they
 * can never change. `JSON.stringify` alone would put integer names first.
 */
export function canonicalRecord(record: Readonly<Record<string, string>>): Buffer {
  const members = Object.keys(record)
    .sort()
    .map((name) => `${JSON.stringify(name)}:${JSON.stringify(record[name])}`);
  return Buffer.from(`{${members.join(",")}}`);
}
