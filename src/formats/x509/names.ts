// Distinguished names: from text to DER, and how two of them compare.
import type { X509Certificate } from "node:crypto";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { quote, suggest } from "../../core/text.js";
import type { Value } from "../asn1/read.js";
import { element, isOid, oid, sequence, setOf, TAG } from "../asn1/write.js";

const MAX_NAME_LENGTH = 4096;

/** The identifier of the `emailAddress` attribute. */
export const EMAIL_ADDRESS = "1.2.840.113549.1.9.1";

interface AttributeType {
  names: string[];
  id: string;
  /** The upper bound from RFC 5280, appendix A. OpenSSL and public CAs refuse more. */
  maxLength?: number;
  form?: { tag: number; pattern: RegExp; description: string };
}

const COUNTRY = { tag: TAG.printableString, pattern: /^[A-Z]{2}$/, description: "two capitals, such as US" };
const ASCII = { tag: TAG.ia5String, pattern: /^[ -~]+$/, description: "ASCII" };
const PRINTABLE = {
  tag: TAG.printableString,
  pattern: /^[A-Za-z0-9 '()+,./:=?-]+$/,
  description: "letters, digits, spaces and '()+,-./:=?",
};

const TYPES: readonly AttributeType[] = [
  { names: ["CN", "commonName"], id: "2.5.4.3", maxLength: 64 },
  { names: ["O", "organizationName"], id: "2.5.4.10", maxLength: 64 },
  { names: ["OU", "organizationalUnitName"], id: "2.5.4.11", maxLength: 64 },
  { names: ["L", "localityName"], id: "2.5.4.7", maxLength: 128 },
  { names: ["ST", "S", "stateOrProvinceName"], id: "2.5.4.8", maxLength: 128 },
  { names: ["C", "countryName"], id: "2.5.4.6", form: COUNTRY },
  { names: ["street", "streetAddress"], id: "2.5.4.9" },
  { names: ["postalCode"], id: "2.5.4.17" },
  { names: ["emailAddress", "E", "email"], id: EMAIL_ADDRESS, maxLength: 255, form: ASCII },
  { names: ["serialNumber"], id: "2.5.4.5", maxLength: 64, form: PRINTABLE },
  { names: ["SN", "surname"], id: "2.5.4.4" },
  { names: ["GN", "G", "givenName"], id: "2.5.4.42" },
  { names: ["title", "T"], id: "2.5.4.12" },
  { names: ["description"], id: "2.5.4.13" },
  { names: ["pseudonym"], id: "2.5.4.65" },
  { names: ["dnQualifier"], id: "2.5.4.46", form: PRINTABLE },
  { names: ["businessCategory"], id: "2.5.4.15" },
  { names: ["organizationIdentifier"], id: "2.5.4.97" },
  { names: ["jurisdictionL"], id: "1.3.6.1.4.1.311.60.2.1.1" },
  { names: ["jurisdictionST"], id: "1.3.6.1.4.1.311.60.2.1.2" },
  { names: ["jurisdictionC"], id: "1.3.6.1.4.1.311.60.2.1.3", form: COUNTRY },
  { names: ["DC", "domainComponent"], id: "0.9.2342.19200300.100.1.25", form: ASCII },
  { names: ["UID", "userId"], id: "0.9.2342.19200300.100.1.1" },
];

/** A "+" joins two attributes only where another one follows, so "C++" needs no escape. */
const JOINS = /^\+\s*[\w.]+\s*=/;

function badName(fault: string): KeyhingeError {
  return new KeyhingeError("INVALID_ARGUMENT", `The subject is not a valid name: ${fault}`);
}

/** Encodes `CN=Acme,C=US` (RFC 4514, most specific first) or `/C=US/CN=Acme` (OpenSSL, most specific last). */
export function encodeName(name: string): Buffer {
  if (typeof name !== "string") throw wrongType("subject", 'a string such as "CN=Acme"', name);
  if (name.length > MAX_NAME_LENGTH) throw badName(`it is longer than ${MAX_NAME_LENGTH} characters.`);
  const slashed = name.trimStart().startsWith("/");
  const separator = slashed ? "/" : ",";
  let rest = name.trimStart().slice(slashed ? 1 : 0);
  const parts: Buffer[][] = [];
  let joined = false;
  do {
    const [head, label] = /^\s*([\w.]+)\s*=\s*/.exec(rest) ?? [];
    if (!head || !label) {
      throw badName(
        `expected TYPE=value at ${quote(rest)}. Write it like "CN=Acme,O=Acme\\, Inc.,C=US", with a backslash before a "${separator}" inside a value.`,
      );
    }
    const { value, length } = takeValue(rest.slice(head.length), separator);
    parts.push([...((joined && parts.pop()) || []), encodeAttribute(label, value)]);
    rest = rest.slice(head.length + length);
    joined = rest.startsWith("+");
    rest = rest.slice(1);
  } while (rest.trim() !== "");
  return sequence(...(slashed ? parts : parts.reverse()).map((part) => setOf(...part)));
}

/** The value at the start of `text`, and how much of the text it took. */
function takeValue(text: string, separator: string): { value: string; length: number } {
  const ends = (at: number): boolean =>
    at >= text.length || text[at] === separator || JOINS.test(text.slice(at));
  const quoted = /^"((?:[^"\\]|\\.)*)"\s*/s.exec(text);
  if (quoted && ends(quoted[0].length))
    return { value: unescaped(quoted[1] ?? ""), length: quoted[0].length };
  let length = 0;
  let kept = 0;
  while (!ends(length)) {
    const blank = /\s/.test(text[length] ?? "");
    length += text[length] === "\\" ? 2 : 1;
    if (!blank) kept = length;
  }
  return { value: unescaped(text.slice(0, kept)), length };
}

function unescaped(text: string): string {
  return text.replace(/((?:\\[0-9a-f]{2})+)|\\([ "#+,/;<=>\\]?)/gi, (_, pairs?: string, mark?: string) => {
    if (pairs) return Buffer.from(pairs.replaceAll("\\", ""), "hex").toString();
    if (mark) return mark;
    throw badName(`${quote(text)} has a stray backslash. Write two for a backslash in a value.`);
  });
}

function encodeAttribute(label: string, value: string): Buffer {
  const wanted = label.toLowerCase().replace(/^oid\./, "");
  const known = TYPES.find(
    ({ id, names }) => id === wanted || names.some((name) => name.toLowerCase() === wanted),
  );
  if (!known && !isOid(wanted)) {
    const names = TYPES.flatMap((type) => type.names.slice(0, 1));
    throw badName(`there is no attribute ${quote(label)}. ${suggest(label, names)}`);
  }
  const { id = wanted, maxLength = Infinity, form } = known ?? {};
  if (value === "") throw badName(`${label} is empty. Give it a value or leave it out.`);
  if (/[\p{Cc}\p{Cs}\ufffd]/u.test(value))
    throw badName(`${label} holds a control character or broken text. Remove it.`);
  if ([...value].length > maxLength) throw badName(`${label} may have ${maxLength} characters. Shorten it.`);
  if (form && !form.pattern.test(value)) throw badName(`${label} must be ${form.description}.`);
  return sequence(oid(id), element(form?.tag ?? TAG.utf8String, Buffer.from(value)));
}

/** The attributes of a name, grouped as it groups them. */
export function readName(name: Value): { type: string; value: Value }[][] {
  return name
    .expect(TAG.sequence)
    .items()
    .map((part) =>
      part.items().map((entry) => {
        const fields = entry.fields();
        return { type: fields.next().oid(), value: fields.next() };
      }),
    );
}

/** A name as text that is equal where names match: whatever the string type, case or spacing (RFC 5280, 7.1). */
export function comparableName(name: Value): string {
  const comparable = (value: Value): string => {
    const text = value.text()?.normalize("NFKC").toLowerCase().trim().replace(/\s+/g, " ");
    return text === undefined ? value.encoded.toString("hex") : JSON.stringify(text);
  };
  const parts = readName(name).map((part) => part.map(({ type, value }) => `${type}=${comparable(value)}`));
  // Each part ends a line, so that a name starts with those that it is under.
  return parts.map((part) => `${part.sort().join("+")}\n`).join("");
}

/** A certificate's subject or issuer on one line, most specific first. */
export function displayName(certificate: X509Certificate, field: "subject" | "issuer" = "subject"): string {
  return (certificate[field] ?? "").split("\n").reverse().join(", ");
}
