// What Authenticode puts in SignedData.
import type { HashName } from "../../core/algorithms.js";
import { KeyhingeError } from "../../core/errors.js";
import { readAttributes, type Value } from "../asn1/read.js";
import {
  attribute,
  bitString,
  constructedTag,
  element,
  explicit,
  integer,
  octetString,
  oid,
  primitiveTag,
  retagged,
  sequence,
  setOf,
  TAG,
} from "../asn1/write.js";
import {
  CMS,
  MAX_SIGNERS,
  readSignedData,
  type SignedData,
  type SignerInfo,
  signedAttribute,
  signedDataOf,
} from "../cms/signed-data.js";
import { hashIdentifier, readHash } from "../x509/algorithms.js";
import type { AuthenticodeFileType } from "./signable.js";

const MAX_TEXT_LENGTH = 2048;

/** Microsoft's identifiers. */
export const SPC = {
  indirectData: "1.3.6.1.4.1.311.2.1.4",
  statementType: "1.3.6.1.4.1.311.2.1.11",
  opusInfo: "1.3.6.1.4.1.311.2.1.12",
  peImageData: "1.3.6.1.4.1.311.2.1.15",
  individualSigning: "1.3.6.1.4.1.311.2.1.21",
  sipInfo: "1.3.6.1.4.1.311.2.1.30",
  nestedSignature: "1.3.6.1.4.1.311.2.4.1",
  timestampToken: "1.3.6.1.4.1.311.3.3.1",
} as const;

/** The version and GUID of the part of Windows that reads each kind of file other than an executable. */
const SUBJECT_PACKAGES = {
  msi: { version: 1, guid: "f1100c0000000000c000000000000046" },
  powershell: { version: 65536, guid: "1fcc3b60594b084eb724d2c6297ef351" },
};

const unicodeString = (text: string): Buffer =>
  element(primitiveTag(0), Buffer.from(text, "utf16le").swap16());

/** The fields of `SpcIndirectDataContent`: the kind of file and its digest. They are signed without their `SEQUENCE`. */
export function encodeIndirectData(type: AuthenticodeFileType, hash: HashName, digest: Uint8Array): Buffer {
  return Buffer.concat([subjectOf(type), sequence(hashIdentifier(hash), octetString(digest))]);
}

function subjectOf(type: AuthenticodeFileType): Buffer {
  if (type === "pe") {
    const file = explicit(0, explicit(2, unicodeString("<<<Obsolete>>>")));
    return sequence(oid(SPC.peImageData), sequence(bitString(Buffer.alloc(0)), file));
  }
  const { version, guid } = SUBJECT_PACKAGES[type];
  const reserved = Array.from({ length: 5 }, () => integer(0));
  return sequence(
    oid(SPC.sipInfo),
    sequence(integer(version), octetString(Buffer.from(guid, "hex")), ...reserved),
  );
}

/** What Windows shows of a program. */
export interface Program {
  /** Its name. For an installer, this is what the elevation prompt shows. */
  description?: string | undefined;
  /** Where to read more about it. */
  url?: string | undefined;
}

/** The signed attributes that are Authenticode's own. */
export function encodeProgram({ description, url }: Program): Buffer[] {
  const isText = (text: unknown): text is string =>
    typeof text === "string" && text !== "" && text.length <= MAX_TEXT_LENGTH;
  if (description !== undefined && !isText(description))
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `The description must be text of 1 to ${MAX_TEXT_LENGTH} characters.`,
    );
  if (url !== undefined && !(isText(url) && URL.canParse(url)))
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "The program's URL is not one. Write it as https://HOST/PATH.",
    );
  // The field holds ASCII only.
  const link = url && (/^[!-~]+$/.test(url) ? url : new URL(url).href);
  const info = sequence(
    !!description && explicit(0, unicodeString(description)),
    !!link && explicit(1, element(primitiveTag(0), Buffer.from(link))),
  );
  return [attribute(SPC.statementType, sequence(oid(SPC.individualSigning))), attribute(SPC.opusInfo, info)];
}

/** Undoes {@link encodeProgram}. */
export function readProgram(signer: SignerInfo): Program {
  const fields = signedAttribute(signer, SPC.opusInfo)?.fields();
  const [name, link] = [0, 1].map((number) => fields?.optional(constructedTag(number))?.only());
  const encoding = name?.tag === primitiveTag(0) ? "utf-16be" : "utf-8";
  return {
    description: name && new TextDecoder(encoding).decode(name.content),
    url: link?.tag === primitiveTag(0) ? link.content.toString() : undefined,
  };
}

/** One signature of a file. */
export interface FileSignature {
  signedData: SignedData;
  signer: SignerInfo;
  /** What the signer's digest is of: the content of `SpcIndirectDataContent`. */
  indirectData: Buffer;
  /** The file's digest under the signer's hash; undefined if it is for another kind of file, or another hash. */
  digest: Buffer | undefined;
}

/** A file's signatures, each followed by those that are nested in it. */
export function readSignatures(stored: readonly Value[], type: AuthenticodeFileType): FileSignature[] {
  const all: FileSignature[] = [];
  const add = (value: Value): void => {
    if (all.length === MAX_SIGNERS) throw value.fault(`there are over ${MAX_SIGNERS} signatures`);
    const signedData = readSignedData(value);
    const { contentType, content, signers } = signedData;
    const [signer, another] = signers;
    if (contentType !== SPC.indirectData || !content || !signer || another)
      throw value.fault("it is not Authenticode");
    const fields = content.fields();
    const fits = isSubject(fields.next(), type);
    const digestInfo = fields.next().fields();
    const digest =
      readHash(digestInfo.next()) === signer.hash && fits ? digestInfo.next().octets() : undefined;
    all.push({ signedData, signer, indirectData: content.content, digest });
    signer.unsignedAttributes.get(SPC.nestedSignature)?.forEach(add);
  };
  stored.forEach(add);
  return all;
}

function isSubject(subject: Value, type: AuthenticodeFileType): boolean {
  const fields = subject.fields();
  if (fields.next().oid() !== (type === "pe" ? SPC.peImageData : SPC.sipInfo)) return false;
  if (type === "pe") return true;
  const info = fields.next().fields();
  info.next(TAG.integer);
  return info.next().octets().toString("hex") === SUBJECT_PACKAGES[type].guid;
}

/** The first signature with another in its unsigned attributes. All that it signed stays byte for byte. */
export function withNested(first: Value, nested: Uint8Array): Buffer {
  const encoded = (values: Value[] = []): Buffer[] => values.map((value) => value.encoded);
  const outer = signedDataOf(first).items();
  const fields = (outer.pop() as Value).only().items();
  const unsigned = readAttributes(fields.at(-1)?.tag === constructedTag(1) ? fields.pop() : undefined);
  const others = [...unsigned].filter(([type]) => type !== SPC.nestedSignature);
  const attributes = setOf(
    ...others.map(([type, values]) => attribute(type, ...encoded(values))),
    attribute(SPC.nestedSignature, ...encoded(unsigned.get(SPC.nestedSignature)), nested),
  );
  const signer = sequence(...encoded(fields), retagged(constructedTag(1), attributes));
  return sequence(oid(CMS.signedData), explicit(0, sequence(...encoded(outer), setOf(signer))));
}
