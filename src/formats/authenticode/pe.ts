// Portable executables: exe, dll, sys, efi and node files, of 32 and 64 bits.
import { createHash } from "node:crypto";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { MAX_SIGNERS } from "../cms/signed-data.js";
import { PeChecksum } from "./pe-checksum.js";
import { dataAfterSignature, type Existing, MAX_SIGNATURE_BYTES, type Signable } from "./signable.js";
import { type Output, paddingFor, type Range, type Source } from "./source.js";

/** Offsets in the file have 32 bits, and the signature must fit below them too. */
const MAX_BYTES = 2 ** 32 - 2 * MAX_SIGNATURE_BYTES;
const ALIGNMENT = 8;
const COFF_HEADER_BYTES = 24;
const SECTION_HEADER_BYTES = 40;
/** Where the data directories start in the optional header, by its magic number: PE32 and PE32+. */
const DIRECTORIES_AT: Readonly<Record<number, number>> = { 267: 96, 523: 112 };
const CERTIFICATE_DIRECTORY = 4;
const EFI_SUBSYSTEMS = [10, 11, 12, 13];
const ENTRY_HEADER_BYTES = 8;
const ENTRY_REVISION = 0x0200;
const ENTRY_REVISIONS = [0x0100, ENTRY_REVISION];
const ENTRY_OF_SIGNED_DATA = 2;

interface Headers {
  checksumAt: number;
  /** Where the certificate table's offset and size are written. */
  directoryAt: number;
  table: { offset: number; size: number };
  /** Where the headers and the sections end. */
  imageEnd: number;
  isEfi: boolean;
}

/** Whether a file starts as an executable does. */
export const looksLikePe = ({ head }: Source): boolean => head.toString("latin1", 0, 2) === "MZ";

/** Reads the headers and the signatures. */
export async function openPe(source: Source, existing: Existing): Promise<Signable> {
  source.checkSize(MAX_BYTES, "3.875 GiB, past which an executable has no room for a signature");
  const headers = await readHeaders(source);
  const { checksumAt, directoryAt, table } = headers;
  const signatures = await readTable(source, headers);
  const bodyEnd = table.size > 0 ? table.offset : source.size;
  const padding = Buffer.alloc(existing === "keep" && table.size > 0 ? 0 : paddingFor(bodyEnd, ALIGNMENT));
  const signed: [Range, Range, Range] = [
    [0, checksumAt],
    [checksumAt + 4, directoryAt],
    [directoryAt + 8, bodyEnd],
  ];
  return {
    type: "pe",
    signatures,
    // Firmware reads the table's entries, and Windows only what is nested in the first.
    sideBySide: headers.isEfi,

    async digest(name) {
      const hash = createHash(name);
      for await (const chunk of source.chunks(signed)) hash.update(chunk);
      return hash.update(padding).digest();
    },

    async write(output: Output, all) {
      const entries = Buffer.concat(all.map(tableEntry));
      const directory = Buffer.alloc(8);
      directory.writeUInt32LE(bodyEnd + padding.length, 0);
      directory.writeUInt32LE(entries.length, 4);
      const checksum = new PeChecksum();
      for (const part of [signed[0], Buffer.alloc(4), signed[1], directory, signed[2], padding, entries]) {
        for await (const chunk of Buffer.isBuffer(part) ? [part] : source.chunks([part])) {
          const written = output.write(chunk);
          checksum.update(chunk);
          await written;
        }
      }
      await output.patch(checksumAt, checksum.digest());
    },
  };
}

async function readHeaders(source: Source): Promise<Headers> {
  const read = (at: number, length: number): Promise<Buffer> => source.read([[at, at + length]]);
  const coffAt = (await read(0x3c, 4)).readUInt32LE();
  const coff = coffAt < source.size ? await read(coffAt, COFF_HEADER_BYTES) : undefined;
  if (coff?.toString("latin1", 0, 4) !== "PE\0\0")
    throw source.damaged("it has no PE header, or is a DOS or 16-bit program");
  const optionalAt = coffAt + COFF_HEADER_BYTES;
  const optional = await read(optionalAt, coff.readUInt16LE(20));
  const directoriesAt = optional.length >= 2 ? DIRECTORIES_AT[optional.readUInt16LE()] : undefined;
  if (!directoriesAt || optional.length < directoriesAt)
    throw source.damaged("its optional header is malformed");
  const entryAt = directoriesAt + 8 * CERTIFICATE_DIRECTORY;
  if (optional.readUInt32LE(directoriesAt - 4) <= CERTIFICATE_DIRECTORY || optional.length < entryAt + 8) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `${quote(source.path)} has no place for a signature in its header. Link it with the usual 16 data directories.`,
    );
  }

  const sectionsAt = optionalAt + optional.length;
  const sections = await read(sectionsAt, SECTION_HEADER_BYTES * coff.readUInt16LE(6));
  let imageEnd = Math.max(sectionsAt + sections.length, optional.readUInt32LE(60));
  for (let at = 0; at < sections.length; at += SECTION_HEADER_BYTES) {
    const [size, offset] = [sections.readUInt32LE(at + 16), sections.readUInt32LE(at + 20)];
    if (size > 0 && offset > 0) imageEnd = Math.max(imageEnd, offset + size);
  }
  if (imageEnd > source.size) throw source.damaged("it ends before its sections do");
  return {
    checksumAt: optionalAt + 64,
    directoryAt: optionalAt + entryAt,
    table: { offset: optional.readUInt32LE(entryAt), size: optional.readUInt32LE(entryAt + 4) },
    imageEnd,
    isEfi: EFI_SUBSYSTEMS.includes(optional.readUInt16LE(68)),
  };
}

async function readTable(source: Source, { table: { offset, size }, imageEnd }: Headers): Promise<Buffer[]> {
  if (size === 0) return [];
  if (offset < imageEnd || offset + size > source.size || size > MAX_SIGNATURE_BYTES)
    throw source.damaged(
      "its header points to a signature where none can be, as when a signed file is edited",
    );
  if (offset + size < source.size) throw dataAfterSignature(source);
  const table = await source.read([[offset, offset + size]]);
  const signatures: Buffer[] = [];
  for (let at = 0; table.subarray(at).some(Boolean); ) {
    const length = at + ENTRY_HEADER_BYTES <= size ? table.readUInt32LE(at) : 0;
    if (
      length <= ENTRY_HEADER_BYTES ||
      at + length > size ||
      !ENTRY_REVISIONS.includes(table.readUInt16LE(at + 4)) ||
      table.readUInt16LE(at + 6) !== ENTRY_OF_SIGNED_DATA
    )
      throw at > 0 ? dataAfterSignature(source) : source.damaged("its certificate table holds no signature");
    if (signatures.length === MAX_SIGNERS) throw source.damaged(`it has over ${MAX_SIGNERS} signatures`);
    const next = at + length + paddingFor(length, ALIGNMENT);
    signatures.push(table.subarray(at + ENTRY_HEADER_BYTES, next));
    at = next;
  }
  return signatures;
}

/** A `WIN_CERTIFICATE`. Its length takes in the padding, as SignTool's does. */
function tableEntry(signature: Uint8Array): Buffer {
  const entry = Buffer.alloc(ENTRY_HEADER_BYTES + signature.length + paddingFor(signature.length, ALIGNMENT));
  entry.writeUInt32LE(entry.length, 0);
  entry.writeUInt16LE(ENTRY_REVISION, 4);
  entry.writeUInt16LE(ENTRY_OF_SIGNED_DATA, 6);
  entry.set(signature, ENTRY_HEADER_BYTES);
  return entry;
}
