// PEM as it arrives from editors, shells, YAML, JSON and secret stores, which rarely keep its lines.
import { asBuffer } from "../core/bytes.js";
import { checkEntryCount, damaged } from "./contents.js";

/** One BEGIN to END block. */
export interface PemBlock {
  label: string;
  bytes: Buffer;
  /** The `DEK-Info` of a key that is encrypted in OpenSSL's traditional way. */
  encryption?: { cipher: string; iv: Buffer } | undefined;
  /** The `friendlyName` that `openssl pkcs12` writes above a block. */
  name?: string | undefined;
}

/** Word processors turn runs of hyphens into dashes, and RFC 4716 has four hyphens and a space. */
const BOUNDARY = /[-–—]\s?(BEGIN|END)\s{1,80}([A-Z0-9][A-Z0-9#.\s]{0,120})[-–—]{1,5}/g;
const COMMENTED_BOUNDARY = /^[ \t]{0,80}#[# \t]{0,80}-----(BEGIN|END) [A-Z0-9 ]{1,40}-----[ \t]{0,80}$/gm;
const DEK_INFO = /DEK-Info:\s*([A-Za-z0-9-]{1,40}),\s*([0-9A-Fa-f]{16,32})/;
const SSH2_HEADER = /^[ \t]*[\w-]{1,64}:(?:.*\\\r?\n)*.*/gm;

/** Text without the escapes that JSON, dotenv files, shells and XML put in for its line ends. */
export function unescaped(text: string): string {
  return text
    .replace(/\\{1,4}(?:[nrt]|u000[aAdD])|`[nr]|%0[AD]|&#(?:1[03]|x[AaDd]);/g, "\n")
    .replace(/\\{1,4}(?:\/|u00(2[bBfF]|3[dD]))/g, (_, code?: string) =>
      code ? String.fromCharCode(Number.parseInt(code, 16)) : "/",
    );
}

/** The bytes of base64 in either alphabet, however it is wrapped or quoted. Undefined for other text. */
export function fromBase64(text: string): Buffer | undefined {
  const compact = text.replace(/[\s"'`“”‘’\\,>\0\u200b]+/g, "");
  return /^[\w+/-]+={0,2}$/.test(compact) ? Buffer.from(compact, "base64") : undefined;
}

/** The blocks in a text, in order. What stands between them is passed over. */
export function readPem(source: string): PemBlock[] {
  // With its boundaries gone, a block that was commented out is text like any other.
  const text = unescaped(source).replace(COMMENTED_BOUNDARY, "");
  const blocks: PemBlock[] = [];
  let open: { label: string; bodyAt: number; preamble: string } | undefined;
  let endedAt = 0;
  for (const boundary of text.matchAll(BOUNDARY)) {
    const label = (boundary[2] as string).trim().replace(/\s+/g, " ");
    const after = boundary.index + boundary[0].length;
    if (boundary[1] === "BEGIN" && !open) {
      open = { label, bodyAt: after, preamble: text.slice(endedAt, boundary.index) };
      continue;
    }
    if (boundary[1] === "BEGIN" || open?.label !== label) throw damagedBlock(open?.label ?? label);
    const body = text.slice(open.bodyAt, boundary.index).replace(/[-–—]{1,5}$/, "");
    const name = /friendlyName: (.+)/.exec(open.preamble)?.[1]?.trim();
    checkEntryCount(blocks.push({ label, name, ...readBody(label, body) }));
    open = undefined;
    endedAt = after;
  }
  if (open) throw damagedBlock(open.label);
  return blocks;
}

function readBody(label: string, body: string): Pick<PemBlock, "bytes" | "encryption"> {
  // Its armour is not PEM's, and the label is enough to refuse it by name.
  if (label.startsWith("PGP ")) return { bytes: Buffer.alloc(0) };
  const info = DEK_INFO.exec(body);
  let encryption: PemBlock["encryption"];
  let base64 = label.startsWith("SSH2 ") ? body.replace(SSH2_HEADER, "") : body;
  if (info) {
    const [header, cipher = "", digits = ""] = info;
    // With the line ends gone, only the cipher's block size says where the IV stops.
    const iv = digits.slice(0, /^(DES|RC2|BF|IDEA|CAST)/i.test(cipher) ? 16 : 32);
    encryption = { cipher, iv: Buffer.from(iv, "hex") };
    base64 = body.slice(info.index + header.length - digits.length + iv.length);
  }
  const bytes = fromBase64(base64);
  if (!bytes) throw damagedBlock(label);
  return { bytes, encryption };
}

function damagedBlock(label: string): Error {
  // Where the BEGIN line lost its end, what passes for the label could be part of the key.
  return damaged(
    /^[A-Z0-9 ]{0,24}(KEY|CERTIFICATE|PKCS7)$/.test(label) ? `The ${label} block` : "A PEM block",
  );
}

/** One block in the strict form of RFC 7468. */
export function writePem(label: string, bytes: Uint8Array): string {
  const lines = asBuffer(bytes)
    .toString("base64")
    .replace(/.{1,64}/g, "$&\n");
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
}
