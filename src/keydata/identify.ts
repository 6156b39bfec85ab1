// Tells the format of key data from its content, without decoding any key.
import { unescape as unescapeUrl } from "node:querystring";
import { asBuffer } from "../core/bytes.js";
import { KeyhingeError } from "../core/errors.js";
import { decodeText } from "../core/text.js";
import { checkEntryCount, MAX_KEY_DATA_BYTES } from "./contents.js";
import { isJwk } from "./jwk.js";
import { fromBase64, type PemBlock, readPem, unescaped } from "./pem.js";

/** Key data, with its wrappings taken off. */
export type Identified =
  | { format: "pem"; blocks: PemBlock[] }
  | { format: "der"; bytes: Buffer }
  | { format: "jwk" | "jwe"; json: Record<string, unknown> }
  | { format: "ssh-lines"; lines: { blob: Buffer; comment: string | undefined }[] };

/** Layers of encoding or quoting around the data. */
const MAX_WRAPPINGS = 4;
const MAX_JSON_BRACKETS = 20_000;

const SSH_LINE = /(?:^|[\s"'])(?:ssh|ecdsa|sk)-[\w@.-]{3,64}[ \t]+(AAAA[\w+/]+={0,2})(?:[ \t]+(\S.*))?/g;
const COMPACT_JWE = /^(eyJ[\w-]+)\.([\w-]*)\.([\w-]+)\.([\w-]+)\.([\w-]+)$/;

const FOREIGN: readonly [magic: RegExp, advice: string][] = [
  [/^PuTTY-User-Key-File/, "a PuTTY key. Convert it: puttygen KEY.ppk -O private-openssh -o KEY"],
  [
    /^(\xfe\xed\xfe\xed|\xce\xce\xce\xce)/,
    "a Java keystore. Convert it: keytool -importkeystore -srckeystore KEY.jks -destkeystore KEY.p12 -deststoretype pkcs12",
  ],
  [/^.\xf1\xb5\xb0/, "a Microsoft PVK file. Convert it: openssl rsa -inform pvk -in KEY.pvk -out KEY.pem"],
  [
    /^\p{Cc}{4}.{4}RSA[12]/su,
    "a Microsoft key blob. Convert it: openssl rsa -inform msblob -in KEY.snk -out KEY.pem",
  ],
];

/** The format of key data. Throws if it is none that is read here. */
export function identify(data: Uint8Array | string): Identified {
  if (data.length > MAX_KEY_DATA_BYTES) {
    const message = `The data is larger than the limit of ${MAX_KEY_DATA_BYTES} bytes. Check that it is the right file.`;
    throw new KeyhingeError("LIMIT_EXCEEDED", message);
  }
  let layer: Buffer | string | undefined = typeof data === "string" ? data : asBuffer(data);
  for (let depth = 0; layer !== undefined && depth <= MAX_WRAPPINGS; depth++) {
    if (typeof layer !== "string" && isDer(layer)) return { format: "der", bytes: layer };
    refuseForeign(layer);
    const text: string = (typeof layer === "string" ? layer : decodeText(layer)).trim();
    if (text === "" && depth === 0) throw invalid("The data is empty. Check where it came from.");
    const found = identifyText(text);
    if (found) return found;
    layer = unwrapped(text);
  }
  throw invalid(
    "The data is no key or certificate in PEM, DER, PKCS#12, JWK or OpenSSH form. Check that it is the right file, and whole.",
  );
}

/** Text may start with "0" too, but then not with a length in long form, or that of the whole file. */
function isDer(bytes: Buffer): boolean {
  const length = bytes[1] ?? 0;
  if (bytes[0] !== 0x30) return false;
  return length >= 0x80
    ? length <= 0x84
    : bytes[2] === 0x02 || (bytes[2] === 0x30 && (bytes[3] ?? 0) < 0x20) || length + 2 === bytes.length;
}

function refuseForeign(data: Buffer | string): void {
  const start = typeof data === "string" ? data.slice(0, 32) : data.toString("latin1", 0, 32);
  const advice = FOREIGN.find(([magic]) => magic.test(start))?.[1];
  if (advice) throw new KeyhingeError("UNSUPPORTED", `This is ${advice}`);
}

function identifyText(text: string): Identified | undefined {
  // A comment or a code fence may stand around a JWK.
  const braced = text.startsWith("{") || /[{,]\s*"kty"/.test(text);
  const json = braced ? parseObject(text.slice(text.indexOf("{"), text.lastIndexOf("}") + 1)) : undefined;
  if (json && isJwk(json)) return { format: "jwk", json };
  // As Azure Key Vault and its CLI give a key.
  if (json?.key && isJwk(Object(json.key))) return { format: "jwk", json: Object(json.key) };
  if (json?.protected && json.ciphertext) return { format: "jwe", json };
  // It has PEM inside, but that would be one version without its history.
  if (json?.keyhingeBackup) throw invalid("This is a backup, not a key file. Restore it.");
  const compact = COMPACT_JWE.exec(text);
  if (compact) {
    const [, header, encrypted_key, iv, ciphertext, tag] = compact;
    return { format: "jwe", json: { protected: header, encrypted_key, iv, ciphertext, tag } };
  }
  const blocks = readPem(text);
  if (blocks.length > 0) return { format: "pem", blocks };
  if (json) throw invalid('The JSON is no JWK: it has no "kty". Check that it is the right file.');
  if (braced)
    throw invalid(
      "The data is not valid JSON. Look for a missing end, a trailing comma, or quotes that a shell took off.",
    );

  const lines = [];
  for (const [, base64 = "", comment] of text.replace(/^[ \t]*#.*/gm, "").matchAll(SSH_LINE))
    checkEntryCount(lines.push({ blob: Buffer.from(base64, "base64"), comment: comment?.trim() }));
  return lines.length > 0 ? { format: "ssh-lines", lines } : undefined;
}

function parseObject(text: string): Record<string, unknown> | undefined {
  if (text.split(/[[{]/, MAX_JSON_BRACKETS + 1).length > MAX_JSON_BRACKETS) {
    const message = "The JSON is too large or too deeply nested for a key. Check that it is the right file.";
    throw new KeyhingeError("LIMIT_EXCEEDED", message);
  }
  // An ordinary JWK parses as it is. Pasted from a page or a chat, its spaces and quotes may be typographic.
  return parseJson(text) ?? parseJson(text.replace(/[\s\p{Cc}\u200b]/gu, " ").replace(/[“”]/g, '"'));
}

function parseJson<Value>(text: string): Value | undefined {
  try {
    return JSON.parse(text) as Value;
  } catch {
    return undefined;
  }
}

/** What is inside one layer of quotes, percent-encoding, hexadecimal or base64. */
function unwrapped(text: string): Buffer | string | undefined {
  // A JSON string, or the quotes that an env file left on a value.
  if (/^["'`]/.test(text) && text.length > 1 && text.endsWith(text.charAt(0)))
    return parseJson<string>(text) ?? text.slice(1, -1);
  if (/^(-----BEGIN%20|%7B)/i.test(text)) return unescapeUrl(text);
  // DER starts with 0x30, and base64 that starts with "30" is no key.
  const digits = text.startsWith("30") ? text.replace(/[\s:]/g, "") : "";
  if (/^[0-9a-f]+$/i.test(digits)) return Buffer.from(digits, "hex");
  return fromBase64(unescaped(text.replace(/^data:[^,]{0,100};base64,/, "")));
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_KEY_DATA", message);
}
