import { createHmac, timingSafeEqual } from "node:crypto";
import { KeyhingeError } from "../../core/errors.js";
import type { ByteReader } from "./byte-reader.js";
import { damaged } from "./damage.js";
import { deriveKey, fromBase64, toBase64 } from "./primitives.js";
import { formatStanza, MAX_HEADER_BYTES, type Stanza, StanzaReader } from "./stanza.js";

const VERSION_LINE = "age-encryption.org/v1";
const MAC_BYTES = 32;
const MAX_STANZAS = 1024;

/** A header as it was read. It is authentic only once {@link macCheck} has passed. */
export interface Header {
  readonly stanzas: readonly Stanza[];
  readonly mac: Buffer;
}

/** Reads a header, and leaves the reader at the payload. */
export async function readHeader(bytes: ByteReader): Promise<Header> {
  checkVersion(await bytes.readLine(64));
  const reader = new StanzaReader(bytes);
  const stanzas: Stanza[] = [];
  let line = await reader.line();
  for (; !line.startsWith("--- "); line = await reader.line()) {
    checkCount(stanzas.push(await reader.stanza(line)));
  }
  const mac = fromBase64(line.slice(4));
  if (mac?.length !== MAC_BYTES) throw damaged("header", "its MAC is malformed");
  if (stanzas.length === 0) throw damaged("header", "it has no recipient");
  if (stanzas.length > 1 && stanzas.some(({ type }) => type === "scrypt"))
    throw damaged("header", "a passphrase must be its only recipient");
  return { stanzas, mac };
}

/** Writes a header. One that could not be read back is refused. */
export function formatHeader(stanzas: readonly Stanza[], fileKey: Uint8Array): Buffer {
  checkCount(stanzas.length);
  const covered = coveredText(stanzas);
  const header = Buffer.from(`${covered} ${toBase64(macOf(covered, fileKey))}\n`);
  if (header.length <= MAX_HEADER_BYTES) return header;
  throw new KeyhingeError(
    "LIMIT_EXCEEDED",
    `The header would pass the limit of ${MAX_HEADER_BYTES} bytes. Use fewer recipients.`,
  );
}

/** Gives the test of whether a file key is the one that this very header was written with. */
export function macCheck({ stanzas, mac }: Header): (fileKey: Uint8Array) => boolean {
  // The parser takes one encoding only, so writing the stanzas again gives the bytes that were read.
  const covered = coveredText(stanzas);
  return (fileKey) => timingSafeEqual(macOf(covered, fileKey), mac);
}

function coveredText(stanzas: readonly Stanza[]): string {
  return `${VERSION_LINE}\n${stanzas.map(formatStanza).join("")}---`;
}

function macOf(covered: string, fileKey: Uint8Array): Buffer {
  return createHmac("sha256", deriveKey(fileKey, new Uint8Array(), "header"))
    .update(covered)
    .digest();
}

function checkVersion(line: string): void {
  if (line === `${VERSION_LINE}\n`) return;
  if (line === "") throw damaged("header", "the file is empty");
  if (line.replaceAll("\0", "").includes(`${VERSION_LINE}\r`) || /^..a\0g\0e\0-/s.test(line))
    throw damaged("header", "it was converted as text, by a transfer or a shell's redirection");
  const message = line.startsWith("age-encryption.org/")
    ? "The file's header names another version of age than v1. Use a tool that reads it."
    : "The file does not begin with an age header. Check that it is the encrypted file, and not a raw ciphertext.";
  throw new KeyhingeError("DECRYPTION_FAILED", message);
}

function checkCount(count: number): void {
  if (count <= MAX_STANZAS) return;
  throw new KeyhingeError(
    "LIMIT_EXCEEDED",
    `A file may have at most ${MAX_STANZAS} recipients, and this one has more. Encrypt to fewer.`,
  );
}
