// Reading SignedData (RFC 5652, 5).
import type { X509Certificate } from "node:crypto";
import type { HashName } from "../../core/algorithms.js";
import { readAttributes, type Value } from "../asn1/read.js";
import { constructedTag, retagged, TAG } from "../asn1/write.js";
import { readHash, readScheme, type Scheme } from "../x509/algorithms.js";
import { certificateOf } from "../x509/certificate-fields.js";

/** The most signatures, or timestamps on one of them, that are read. */
export const MAX_SIGNERS = 32;

const MAX_CERTIFICATES = 100;
const MAX_CERTIFICATE_BYTES = 1024 * 1024;

/** Content types and attribute types. */
export const CMS = {
  data: "1.2.840.113549.1.7.1",
  signedData: "1.2.840.113549.1.7.2",
  contentType: "1.2.840.113549.1.9.3",
  messageDigest: "1.2.840.113549.1.9.4",
  signingTime: "1.2.840.113549.1.9.5",
  counterSignature: "1.2.840.113549.1.9.6",
  timestampInfo: "1.2.840.113549.1.9.16.1.4",
  signingCertificate: "1.2.840.113549.1.9.16.2.12",
  timestampToken: "1.2.840.113549.1.9.16.2.14",
  signingCertificateV2: "1.2.840.113549.1.9.16.2.47",
} as const;

/** One signature. An algorithm that is not supported is undefined. */
export interface SignerInfo {
  /** `IssuerAndSerialNumber`, or a key identifier. */
  id: Value;
  hash: HashName | undefined;
  scheme: Scheme | undefined;
  /** The signed attributes as they were signed. Without them, the content itself was. */
  message: Buffer | undefined;
  attributes: Map<string, Value[]>;
  signature: Buffer;
  unsignedAttributes: Map<string, Value[]>;
}

/** A decoded SignedData. */
export interface SignedData {
  contentType: string;
  /** An `OCTET STRING`; in Authenticode, which follows PKCS#7, a `SEQUENCE`. */
  content: Value | undefined;
  certificates: X509Certificate[];
  signers: SignerInfo[];
}

/** The `SignedData` in a `ContentInfo`. */
export function signedDataOf(contentInfo: Value): Value {
  const fields = contentInfo.fields();
  if (fields.next().oid() !== CMS.signedData) throw contentInfo.fault("it is not signed data");
  return fields.next(constructedTag(0)).only();
}

/** Reads a `ContentInfo` of signed data. */
export function readSignedData(contentInfo: Value): SignedData {
  const fields = signedDataOf(contentInfo).fields();
  fields.next(TAG.integer);
  fields.next(TAG.set);
  const encapsulated = fields.next().fields();
  const certificates = fields.optional(constructedTag(0))?.items() ?? [];
  fields.optional(constructedTag(1));
  const signers = fields.next(TAG.set).items();
  if (signers.length === 0) throw contentInfo.fault("it holds no signature");
  if (signers.length > MAX_SIGNERS || certificates.length > MAX_CERTIFICATES)
    throw contentInfo.fault(`it holds over ${MAX_SIGNERS} signatures or ${MAX_CERTIFICATES} certificates`);
  return {
    contentType: encapsulated.next().oid(),
    content: encapsulated.optional(constructedTag(0))?.only(),
    // The other choices are attribute certificates, which some timestamp authorities add.
    certificates: certificates.filter(({ tag }) => tag === TAG.sequence).map(readCertificate),
    signers: signers.map(readSignerInfo),
  };
}

function readCertificate(value: Value): X509Certificate {
  const certificate = value.encoded.length <= MAX_CERTIFICATE_BYTES && certificateOf(value.encoded);
  if (certificate) return certificate;
  throw value.fault("one of its certificates cannot be read");
}

/** Reads a `SignerInfo`. */
export function readSignerInfo(value: Value): SignerInfo {
  const fields = value.fields();
  fields.next(TAG.integer);
  const id = fields.next();
  const hash = readHash(fields.next());
  const attributes = fields.optional(constructedTag(0));
  return {
    id,
    hash,
    scheme: readScheme(fields.next(), hash),
    message: attributes && retagged(TAG.set, attributes.encoded),
    attributes: readAttributes(attributes),
    signature: fields.next().octets(),
    unsignedAttributes: readAttributes(fields.optional(constructedTag(1))),
  };
}

/** A signed attribute that may have one value only. */
export function signedAttribute({ attributes }: SignerInfo, type: string): Value | undefined {
  const [value, another] = attributes.get(type) ?? [];
  if (another) throw another.fault("a signed attribute appears twice");
  return value;
}

/** Whether a signature rests on SHA-1, for its content or for its attributes. */
export function usesSha1({ hash, scheme }: SignerInfo): boolean {
  return hash === "sha1" || scheme?.hash === "sha1";
}
