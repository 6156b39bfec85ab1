import { createHash } from "node:crypto";
import { canonicalRecord, isStringRecord, wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { deriveKey, fromBase64, toBase64 } from "./primitives.js";

/** A context that is not empty. */
export type Context = Readonly<Record<string, string>>;

/** The tag of a file that has no context. */
export const NO_CONTEXT = "-";

const TAG_BYTES = 16;

/** A caller's context, copied. An empty one is none. */
export function parseContext(given: unknown): Context | undefined {
  if (given === undefined) return undefined;
  if (!isStringRecord(given)) throw wrongType("context", "a record of strings", given);
  return Object.keys(given).length > 0 ? { ...given } : undefined;
}

/** Binds a context to a file key. Without that key, it neither reveals the context nor can be made anew. */
export function contextTag(fileKey: Uint8Array, context: Context | undefined): string {
  if (!context) return NO_CONTEXT;
  const salt = createHash("sha256").update(canonicalRecord(context)).digest();
  return toBase64(deriveKey(fileKey, salt, "keyhinge/v1/context").subarray(0, TAG_BYTES));
}

/** Whether {@link contextTag} could have given this. */
export function isContextTag(text: string): boolean {
  return text === NO_CONTEXT || fromBase64(text)?.length === TAG_BYTES;
}

/** The error for a context that is not the one of the file with this tag. */
export function wrongContext(tag: string, context: Context | undefined): KeyhingeError {
  const message =
    tag === NO_CONTEXT
      ? "A context was given, and the file was encrypted with none. Check that it is the right file, or leave the context out."
      : `The file was encrypted with ${context ? "another context" : "a context, and none was given"}. Give the same names and values.`;
  return new KeyhingeError("DECRYPTION_FAILED", message);
}
