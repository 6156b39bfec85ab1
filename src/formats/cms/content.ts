// The content of a signature, which may be a stream of any length.
import { isBytes, toBytes, wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { isStream, withReadErrors } from "../../core/message.js";
import type { SignInput } from "../../core/types.js";

/** The most content that goes inside a signature, which is built and read in memory. */
export const MAX_ATTACHED_BYTES = 256 * 1024 * 1024;

/** The digest that a caller gave in place of the content, if that is what this is. */
export function givenDigest(content: SignInput): Uint8Array | undefined {
  if (typeof content === "string" || isBytes(content) || isStream(content)) return undefined;
  if (isBytes(content?.digest)) return content.digest;
  throw wrongType(
    "The content",
    "a Uint8Array, a string, an async iterable of bytes or { digest: Uint8Array }",
    content,
  );
}

/** Throws once the caller's signal has aborted. */
export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted)
    throw new KeyhingeError("ABORTED", "The caller's signal aborted the call.", { cause: signal.reason });
}

/** Passes each piece of the content to `use`, which must not keep it. */
export async function readContent(
  content: SignInput,
  signal: AbortSignal | undefined,
  use: (chunk: Buffer) => void,
): Promise<void> {
  if (!isStream(content)) return use(toBytes(content, "The content"));
  for await (const chunk of withReadErrors(content)) {
    throwIfAborted(signal);
    use(toBytes(chunk, "Each chunk of the stream"));
  }
}
