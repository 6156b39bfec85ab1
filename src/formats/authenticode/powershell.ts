// PowerShell files, which end with their signature as comments. The text is signed as UTF-16, mark included.
import { isAscii, isUtf8 } from "node:buffer";
import { createHash } from "node:crypto";
import { extname } from "node:path";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { dataAfterSignature, type Existing, type Signable } from "./signable.js";
import type { Source } from "./source.js";

const MAX_BYTES = 64 * 1024 * 1024;
const BEGIN = "SIG # Begin signature block";
const END = "SIG # End signature block";

type Comment = readonly [open: string, close: string];

const [SCRIPT, XML]: [Comment, Comment] = [
  ["# ", ""],
  ["<!-- ", " -->"],
];

/** Windows tells these files by their names alone. */
const COMMENTS: ReadonlyMap<string, Comment> = new Map([
  [".ps1", SCRIPT],
  [".psm1", SCRIPT],
  [".psd1", SCRIPT],
  [".ps1xml", XML],
  [".psc1", XML],
  [".cdxml", XML],
]);

const commentOf = ({ path }: Source): Comment | undefined => COMMENTS.get(extname(path).toLowerCase());

/** Whether a file is named as one of PowerShell's. */
export const looksLikePowerShell = (source: Source): boolean => commentOf(source) !== undefined;

/** Reads the text and the signature. The text is written back byte for byte. */
export async function openPowerShell(source: Source, existing: Existing): Promise<Signable> {
  source.checkSize(MAX_BYTES, "64 MiB, the limit for a script");
  const comment = commentOf(source) as Comment;
  const bytes = await source.read([[0, source.size]]);
  const encoding = encodingOf(source, bytes);
  const { text, block } = split(source, bytes.toString(encoding), comment, existing);
  if (text.replace("\ufeff", "") === "")
    throw new KeyhingeError(
      "UNSUPPORTED",
      `${quote(source.path)} is empty, and an empty script cannot be signed. Leave it out.`,
    );
  const ambiguous = !text.startsWith("\ufeff") && !isAscii(bytes);
  return {
    type: "powershell",
    signatures: block ? [block] : [],
    warning: ambiguous
      ? `${quote(source.path)} has characters outside ASCII but no byte order mark. It is signed as UTF-8, but Windows may read it in a local code page and reject the signature. Save it as UTF-8 with BOM.`
      : undefined,
    digest: async (name) => createHash(name).update(text, "utf16le").digest(),
    write(output, signatures) {
      const lines =
        Buffer.concat(signatures)
          .toString("base64")
          .match(/.{1,64}/g) ?? [];
      const comments = [BEGIN, ...lines, END].map((line) => `\r\n${comment.join(line)}`);
      return output.write(Buffer.from(`${text}${comments.join("")}\r\n`, encoding));
    },
  };
}

function encodingOf({ path }: Source, bytes: Buffer): "utf8" | "utf16le" {
  if (bytes[0] === 0xff && bytes[1] === 0xfe && bytes.length % 2 === 0 && (bytes[2] || bytes[3]))
    return "utf16le";
  // A zero this early is UTF-16 or UTF-32 without a mark.
  if (isUtf8(bytes) && !bytes.subarray(0, 4).includes(0)) return "utf8";
  throw new KeyhingeError(
    "UNSUPPORTED",
    `${quote(path)} is neither UTF-8 nor UTF-16LE with a byte order mark, so the text to sign is not certain. Save it as UTF-8 with BOM.`,
  );
}

function split(
  source: Source,
  whole: string,
  [open, close]: Comment,
  existing: Existing,
): { text: string; block?: Buffer } {
  // Other readers take any line that starts so for the block, and would miss a second one after it.
  const beginAt = whole.indexOf(`\n${open}${BEGIN}`);
  if (beginAt === -1) return { text: whole };
  const last = `\n${open}${END}${close}`;
  const endAt = whole.indexOf(last, beginAt);
  if (endAt === -1) throw source.damaged("its signature block has no end");
  if (/[^ \t\r\n]/.test(whole.slice(endAt + last.length))) throw dataAfterSignature(source);
  const [heading = "", ...lines] = whole.slice(beginAt + 1, endAt).split("\n");
  const hasReturn = heading.endsWith("\r") && whole[beginAt - 1] === "\r";
  if (existing === "keep" && !hasReturn) {
    throw new KeyhingeError(
      "INTEGRITY",
      `The line ends of ${quote(source.path)} were changed after it was signed, as Git may do. Sign it anew, and mark it -text in .gitattributes.`,
    );
  }
  // Nothing but base64 may stand in the block, or code could hide there.
  const lineOf = (content: string): RegExp =>
    new RegExp(`^${open}${content}${close}${existing === "keep" ? "\r?" : "[ \t\r]*"}$`);
  const pattern = lineOf("([A-Za-z0-9+/=]+)");
  const base64 = lines.map((line) => pattern.exec(line)?.[1]);
  const block = Buffer.from(base64.join(""), "base64");
  // Decoding stops at the padding, and would overlook what follows it.
  if (
    !lineOf(BEGIN).test(heading) ||
    base64.includes(undefined) ||
    block.toString("base64") !== base64.join("")
  )
    throw source.damaged("its signature block holds other text");
  return { text: whole.slice(0, beginAt - Number(hasReturn)), block };
}
