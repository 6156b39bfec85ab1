import { toBytes } from "../../core/bytes.js";
import { decodeText } from "../../core/text.js";
import type { Bytes } from "../../core/types.js";
import { TAG } from "./write.js";

/**
 * The encoded values in a file that is binary, bare base64, or PEM with a label that matches. Text may be in
 * any Unicode encoding and be wrapped in any way.
 */
export function unarmor(data: Bytes, label: RegExp, what: string): Buffer[] {
  const bytes = toBytes(data, what);
  if (bytes[0] === TAG.sequence && isBinary(bytes)) return [bytes];
  const text = decodeText(bytes).replace(/\\[rn]/g, "\n");
  const pieces = text.split("-----");
  const bodies =
    pieces.length === 1
      ? pieces
      : pieces.filter((_, index) => {
          const before = pieces[index - 1] ?? "";
          return before.startsWith("BEGIN ") && label.test(before) && pieces[index + 1]?.startsWith("END ");
        });
  return bodies.map((body) => Buffer.from(body, "base64")).filter((der) => der[0] === TAG.sequence);
}

/** Text can start with "0" too, but every structure here soon has an `INTEGER` or an identifier. */
function isBinary(bytes: Buffer): boolean {
  return bytes.subarray(0, 32).some((byte) => byte === TAG.integer || byte === TAG.oid);
}
