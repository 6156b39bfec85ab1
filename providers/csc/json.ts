// Lenient reading of replies: services differ on whether a number or a flag is written as a string.
import { KeyhingeError } from "../../src/core/errors.js";

/** A JSON object. */
export type Json = Readonly<Record<string, unknown>>;

/** The value if it is an object, else an empty one. */
export function objectOf(value: unknown): Json {
  return typeof value === "object" && value !== null ? (value as Json) : {};
}

/** The value as text, unless it is empty or no plain value. */
export function textOf(value: unknown): string | undefined {
  return ["string", "number", "boolean"].includes(typeof value) && value !== "" ? String(value) : undefined;
}

/** The value as a list. A lone value is a list of one. */
export function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : value === undefined || value === null ? [] : [value];
}

/** The texts in a list. */
export function textsOf(value: unknown): string[] {
  return listOf(value).flatMap((entry) => textOf(entry) ?? []);
}

/** A member that the reply to `method` must have. */
export function required(reply: Json, member: string, method: string): string {
  const text = textOf(reply[member]);
  if (text === undefined) throw malformed(method, member);
  return text;
}

/** The error for a reply that lacks something. */
export function malformed(method: string, lacking: string): KeyhingeError {
  const message = `The reply to ${method} has no ${lacking}. Check that the URI is a CSC service's, up to its /csc/v1 or /csc/v2.`;
  return new KeyhingeError("UNAVAILABLE", message, { retryable: false });
}
