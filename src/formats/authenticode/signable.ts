// What the kinds of file that Authenticode signs have in common.
import type { HashName } from "../../core/algorithms.js";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { decodeFirst, type Value } from "../asn1/read.js";
import type { Output, Source } from "./source.js";

/** The most that a file's signatures may take together. Page hashes make some large. */
export const MAX_SIGNATURE_BYTES = 64 * 1024 * 1024;

/** A kind of file. */
export type AuthenticodeFileType = "pe" | "msi" | "powershell";

/** Whether a file's signatures stay, as for verifying and appending, or are to be replaced. */
export type Existing = "keep" | "replace";

/** A file whose structure has been read and checked. */
export interface Signable {
  type: AuthenticodeFileType;
  /** Each `ContentInfo` that the file holds, with any padding. Others may be nested in them. */
  signatures: Buffer[];
  /** Whether a further signature goes beside the first, instead of inside it. */
  sideBySide?: boolean;
  /** What somebody who signs it should know. */
  warning?: string | undefined;
  /** The digest that a signature holds, or undefined if no signature with this hash can be valid. */
  digest(hash: HashName): Promise<Buffer | undefined>;
  /** Writes the whole file, with these signatures. */
  write(output: Output, signatures: readonly Uint8Array[]): Promise<void>;
}

/** The error for data that no signature covers, and that signing would lose. */
export function dataAfterSignature({ path }: Source): KeyhingeError {
  return new KeyhingeError(
    "INTEGRITY",
    `${quote(path)} has data after its signature, which the signature does not cover. Remove the signature before adding to the file, then sign it.`,
  );
}

/** Decodes a file's signatures, which only zeros may follow. */
export function decodeSignatures(source: Source, { signatures }: Signable): Value[] {
  return signatures.map((bytes) => {
    const value = decodeFirst(bytes, `The signature of ${quote(source.path)}`);
    if (bytes.subarray(value.encoded.length).some(Boolean)) throw dataAfterSignature(source);
    return value;
  });
}
