// The end-to-end checks that Cloud KMS leaves to its callers.
import { KeyhingeError } from "../../src/core/errors.js";

const CASTAGNOLI = 0x82f63b78;
const TABLE = Uint32Array.from({ length: 256 }, (_, byte) => {
  let entry = byte;
  for (let bit = 0; bit < 8; bit++) entry = entry & 1 ? (entry >>> 1) ^ CASTAGNOLI : entry >>> 1;
  return entry;
});

/** The CRC32C of `data`, as a request carries it. Node's own `crc32` has another polynomial. */
export function checksumOf(data: Uint8Array): { value: number } {
  let register = -1;
  for (let index = 0; index < data.length; index++)
    register = (TABLE[(register ^ (data[index] as number)) & 0xff] as number) ^ (register >>> 8);
  return { value: ~register >>> 0 };
}

/** The error for a message that changed on its way. The request is sent again. */
export function corrupted(what: string): KeyhingeError {
  return new KeyhingeError(
    "INTEGRITY",
    `${what} was damaged between here and Cloud KMS. Try again; if it lasts, check any proxy on the way.`,
    { retryable: true },
  );
}

/** A reply's bytes, if they match their checksum. */
export function intact(
  what: string,
  data: Uint8Array | string | null | undefined,
  checksum: { value?: unknown } | null | undefined,
): Uint8Array {
  const bytes = typeof data === "string" ? Buffer.from(data) : (data ?? new Uint8Array());
  if (checksum && Number(checksum.value ?? 0) === checksumOf(bytes).value) return bytes;
  throw corrupted(what);
}

/** Throws unless the service confirmed each checksum of the request, and the resource that it used. */
export function requireConfirmed(...confirmations: (boolean | null | undefined)[]): void {
  if (!confirmations.every(Boolean)) throw corrupted("The request");
}
