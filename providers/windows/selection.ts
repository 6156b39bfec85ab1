// Which of a store's certificates a thumbprint or subject means.
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";
import type { StoredCertificate } from "./store.js";
import { cleanThumbprint, type Selector } from "./uri.js";

const MAX_NAMED = 10;
/** Windows's names for attributes that OpenSSL calls otherwise. */
const ALIASES: Readonly<Record<string, string>> = {
  s: "st",
  e: "emailaddress",
  g: "gn",
  t: "title",
  i: "initials",
  pobox: "postofficebox",
  // Those of extended validation and qualified certificates, for which it has only the number.
  "oid.2.5.4.15": "businesscategory",
  "oid.2.5.4.97": "organizationidentifier",
  "oid.1.3.6.1.4.1.311.60.2.1.1": "jurisdictionl",
  "oid.1.3.6.1.4.1.311.60.2.1.2": "jurisdictionst",
  "oid.1.3.6.1.4.1.311.60.2.1.3": "jurisdictionc",
};

/** The one certificate that a selector means. A version is a thumbprint, without which no archived one is found. */
export function select(
  all: readonly StoredCertificate[],
  selector: Selector,
  version: string | undefined,
): StoredCertificate {
  const found =
    "thumbprint" in selector
      ? all.filter((entry) => hasThumbprint(entry, selector.thumbprint))
      : withSubject(
          all.filter(({ archived }) => !archived || version !== undefined),
          selector.subject,
        );
  const matches = found.filter(
    (entry) => version === undefined || hasThumbprint(entry, cleanThumbprint(version)),
  );
  const [only, another] = matches;
  if (only && !another) return only;
  if (!only) {
    throw new KeyhingeError(
      "NOT_FOUND",
      found.length > 0
        ? `No such certificate has the thumbprint ${quote(version ?? "")}, which is its version. Leave version out.`
        : "The store has no such certificate. List the store; it may be in the other location, or another account's.",
    );
  }
  const named = matches.slice(0, MAX_NAMED).map(({ thumbprint, certificate, link }) => {
    const subject = quote(oneLine(certificate.subject));
    return `${thumbprint} (${subject}, valid to ${certificate.validTo}${link ? "" : ", no private key"})`;
  });
  throw new KeyhingeError(
    "INVALID_CONFIG",
    `${matches.length} certificates match: ${named.join("; ")}. Name one by thumbprint.`,
  );
}

/** A name as Node gives it, on one line. */
export function oneLine(name: string | undefined): string {
  return (name ?? "").replaceAll("\n", ", ");
}

function hasThumbprint({ thumbprint, certificate }: StoredCertificate, wanted: string | undefined): boolean {
  return wanted === (wanted?.length === 64 ? certificate.fingerprint256.replaceAll(":", "") : thumbprint);
}

/** By the common name, or by attributes in any order; failing that, as in signtool, by a part of a value. */
function withSubject(all: readonly StoredCertificate[], text: string): StoredCertificate[] {
  const subjects = all.map((entry) => ({
    entry,
    attributes: (entry.certificate.subject ?? "").split(/\n| \+ /).map(canonical),
  }));
  const isName = /^[\w.]+\s*=/.test(text);
  const wanted = isName ? text.split(/,(?=\s*[\w.]+\s*=)/).map(canonical) : [canonical(`CN=${text}`)];
  const exact = subjects.filter(({ attributes }) => wanted.every((each) => attributes.includes(each)));
  const part = attributeValue(wanted[0] as string);
  const found =
    exact.length > 0 || isName || part === ""
      ? exact
      : subjects.filter(({ attributes }) => attributes.some((each) => attributeValue(each).includes(part)));
  return found.map(({ entry }) => entry);
}

function attributeValue(attribute: string): string {
  return attribute.slice(attribute.indexOf("=") + 1);
}

/** `name=value` without case, invisible marks, and the quotes and escapes in which Windows and OpenSSL differ. */
function canonical(attribute: string): string {
  const plain = attribute
    .normalize()
    .toLowerCase()
    .replace(/["\\\p{Cf}]/gu, "");
  const name = plain.slice(0, plain.indexOf("=")).trim();
  return `${Object.hasOwn(ALIASES, name) ? ALIASES[name] : name}=${attributeValue(plain).trim()}`;
}
