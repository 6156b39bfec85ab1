// Windows Installer packages, patches and transforms.
import { createHash, type Hash } from "node:crypto";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { type CompoundFile, type Entry, readCompoundFile } from "./compound-file.js";
import { streamEntry, writeCompoundFile } from "./compound-file-writer.js";
import { type Existing, MAX_SIGNATURE_BYTES, type Signable } from "./signable.js";
import type { Source } from "./source.js";

/** A compound file of version 3 ends at 2 GiB, and the signature must fit below that too. */
const MAX_BYTES = 2 ** 31 - 2 * MAX_SIGNATURE_BYTES;
/** The classes of a package, a patch and a transform. */
const INSTALLER_CLASS = /^8[462]100c0000000000c000000000000046$/;
const SIGNATURE = Buffer.from("\u0005DigitalSignature", "utf16le");
/** A digest of the names, sizes and times, which SignTool adds and then signs along with the content. */
const METADATA_DIGEST = Buffer.from("\u0005MsiDigitalSignatureEx", "utf16le");

const classOf = ({ record }: Entry): Buffer => record.subarray(80, 96);
const inSigningOrder = (entries: Entry[]): Entry[] => entries.toSorted((a, b) => a.name.compare(b.name));

/** Reads the directory and the signature. */
export async function openMsi(source: Source, existing: Existing): Promise<Signable> {
  source.checkSize(MAX_BYTES, "1.875 GiB, past which an installer has no room for a signature");
  const file = await readCompoundFile(source);
  if (!INSTALLER_CLASS.test(classOf(file.root).toString("hex"))) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `${quote(source.path)} is a compound file, such as an old Office document, but not an installer. Sign it with CMS.`,
    );
  }
  const warning = await checkEnd(source, file, existing);
  const all = file.root.children ?? [];
  const [signature, metadata] = [SIGNATURE, METADATA_DIGEST].map((name) =>
    all.find((entry) => entry.name.equals(name)),
  );
  const root = { ...file.root, children: all.filter((entry) => entry !== signature && entry !== metadata) };
  const keptMetadata =
    existing === "keep" && signature && metadata ? await contentOf(source, metadata) : undefined;
  return {
    type: "msi",
    signatures: signature ? [await contentOf(source, signature)] : [],
    warning,

    async digest(name) {
      const hash = createHash(name);
      if (keptMetadata) {
        if (!hashMetadata(createHash(name), root, true).digest().equals(keptMetadata)) return undefined;
        hash.update(keptMetadata);
      }
      await hashContent(hash, root);
      return hash.digest();
    },

    write(output, signatures) {
      const added = signatures.map((bytes) => streamEntry(SIGNATURE, bytes));
      if (keptMetadata) added.push(streamEntry(METADATA_DIGEST, keptMetadata));
      return writeCompoundFile(output, {
        ...file,
        root: { ...root, children: [...root.children, ...added] },
      });
    },
  };
}

/** What is appended to an installer is outside its signature, and can make it another kind of file as well. */
async function checkEnd(
  source: Source,
  { end, sectorBytes }: CompoundFile,
  existing: Existing,
): Promise<string | undefined> {
  for await (const chunk of source.chunks([[end, source.size]])) {
    if (!chunk.some(Boolean)) continue;
    // An editor may leave freed sectors there.
    if (existing === "replace" && source.size % sectorBytes === 0)
      return `The last ${source.size - end} bytes of ${quote(source.path)} were not part of the installer, and are left out.`;
    throw new KeyhingeError(
      "INTEGRITY",
      `${quote(source.path)} has data after the end of the installer, which no signature covers. Build it without that data.`,
    );
  }
  return undefined;
}

async function contentOf(source: Source, entry: Entry): Promise<Buffer> {
  if (entry.children || entry.size > MAX_SIGNATURE_BYTES) throw source.damaged("its signature is malformed");
  const parts: Buffer[] = [];
  for await (const chunk of entry.content()) parts.push(Buffer.from(chunk));
  return Buffer.concat(parts);
}

async function hashContent(hash: Hash, entry: Entry): Promise<void> {
  for await (const chunk of entry.content()) hash.update(chunk);
  if (!entry.children) return;
  for (const child of inSigningOrder(entry.children)) await hashContent(hash, child);
  hash.update(classOf(entry));
}

function hashMetadata(hash: Hash, entry: Entry, isRoot = false): Hash {
  const { name, record, children } = entry;
  const [flags, times, size] = [
    record.subarray(96, 100),
    record.subarray(100, 116),
    record.subarray(120, 124),
  ];
  const fields = isRoot ? [classOf(entry), flags] : [name, children ? classOf(entry) : size, flags, times];
  for (const field of fields) hash.update(field);
  for (const child of inSigningOrder(children ?? [])) hashMetadata(hash, child);
  return hash;
}
