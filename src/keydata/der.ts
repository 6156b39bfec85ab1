// Every ASN.1 format, told apart by the shape of its outermost sequence.
import { KeyhingeError } from "../core/errors.js";
import { Element } from "./asn1.js";
import { type Contents, checkEntryCount, damaged } from "./contents.js";
import { encryptedPkcs8, lockedKey, plainPrivateKey } from "./der-keys.js";
import { OID } from "./oids.js";
import { encryptedPem } from "./pbe.js";
import type { PemBlock } from "./pem.js";
import { readPkcs12 } from "./pkcs12.js";
import { certificateFrom, publicKeyFrom } from "./plain-der.js";
import type { Unlocker } from "./unlocker.js";

type Format = "private" | "encrypted" | "public" | "certificate" | "pkcs7" | "pkcs12";

const SHAPES: readonly [RegExp, Format][] = [
  [/^integer (sequence octets|octets|(integer ){4})/, "private"],
  [/^sequence octets$/, "encrypted"],
  [/^sequence bits$/, "public"],
  [/^sequence sequence bits$/, "certificate"],
  [/^oid \[0\]$/, "pkcs7"],
  [/^integer sequence( sequence)?$/, "pkcs12"],
];

/** What DER or BER bytes hold, if they are key data at all. */
export function derFormat(bytes: Buffer): Format | undefined {
  return formatOf(Element.parse(bytes));
}

function formatOf(element: Element): Format | undefined {
  const fields = element.kind === "sequence" ? element.children : [];
  const shape = fields.map(({ kind }) => kind).join(" ");
  // An ECDSA signature is two integers as well, but of one size.
  if (shape === "integer integer") return element.at(1).encoded.length <= 16 ? "public" : undefined;
  // A certificate request or a CRL is signed in the same way, but has fewer sequences in it.
  const isRequestOrList = (): boolean =>
    element.at(0).children.filter(({ kind }) => kind === "sequence").length < 5;
  const format = SHAPES.find(([pattern]) => pattern.test(shape))?.[1];
  return format === "certificate" && isRequestOrList() ? undefined : format;
}

/** The keys and certificates in a binary file, or in the body of a PEM block. */
export async function readDer(
  { bytes, encryption }: Pick<PemBlock, "bytes" | "encryption">,
  unlocker: Unlocker,
): Promise<Contents> {
  if (encryption) return { keys: [lockedKey(encryptedPem(encryption, bytes), unlocker)], certificates: [] };
  const element = Element.parse(bytes);
  switch (formatOf(element)) {
    case "private":
      return { keys: [{ open: () => ({ key: plainPrivateKey(element) }) }], certificates: [] };
    case "encrypted":
      return { keys: [lockedKey(encryptedPkcs8(element), unlocker)], certificates: [] };
    case "public": {
      const key = publicKeyFrom(element.encoded);
      if (!key) throw damaged("The public key");
      return { keys: [{ isPublic: true, open: () => ({ key }) }], certificates: [] };
    }
    case "certificate":
      return certificatesOf(concatenated(element, bytes));
    case "pkcs7":
      return certificatesOf(pkcs7Certificates(element));
    case "pkcs12":
      return readPkcs12(element, unlocker);
    default:
      throw notKeyData();
  }
}

/** `cat` makes a chain of DER files as readily as of PEM ones. */
function concatenated(first: Element, bytes: Buffer): Element[] {
  const all = [first];
  for (let offset = first.encoded.length; bytes[offset] === 0x30; ) {
    const next = Element.parse(bytes.subarray(offset));
    checkEntryCount(all.push(next));
    offset += next.encoded.length;
  }
  return all;
}

function pkcs7Certificates(contentInfo: Element): Element[] {
  if (contentInfo.at(0).oid() !== OID.signedData) throw notKeyData();
  const set = contentInfo
    .at(1)
    .at(0)
    .children.find(({ kind }) => kind === "[0]");
  // The tagged choices are attribute certificates and the like.
  return set?.children.filter(({ kind }) => kind === "sequence") ?? [];
}

function certificatesOf(elements: Element[]): Contents {
  checkEntryCount(elements.length);
  return { keys: [], certificates: elements.map(({ encoded }) => certificateFrom(encoded)) };
}

function notKeyData(): KeyhingeError {
  return new KeyhingeError(
    "INVALID_KEY_DATA",
    "The data is ASN.1, but no key or certificate: perhaps a signature, a request or a CRL. Check that it is the right file.",
  );
}
