// The fields of a certificate that `X509Certificate` does not give, or gives only as text.
import { createHash, type KeyObject, type X509Certificate } from "node:crypto";
import { isSoundEcKey } from "../../core/key-types.js";
import { certificateFrom } from "../../keydata/plain-der.js";
import { decode, malformed, type Value } from "../asn1/read.js";
import { constructedTag, primitiveTag, TAG } from "../asn1/write.js";
import { readSigned, type Signed } from "./algorithms.js";
import { EXTENSION, type Extensions, readExtensions, readUsage, type Usage } from "./extensions.js";

/** A decoded certificate. */
export interface CertificateFields extends Signed, Usage {
  /** Version 1 has no extensions, and so cannot say whether it is a CA's. */
  isVersion1: boolean;
  serialNumber: Value;
  issuer: Value;
  subject: Value;
  notBefore: Date;
  notAfter: Date;
  keyId: Buffer | undefined;
  extensions: Extensions;
}

const MIN_RSA_BITS = 1024;

const decoded = new WeakMap<X509Certificate, CertificateFields>();
const publicKeys = new WeakMap<X509Certificate, KeyObject>();

/** The certificate that `der` encodes, or undefined. */
export function certificateOf(der: Buffer): X509Certificate | undefined {
  try {
    return certificateFrom(der);
  } catch {
    return undefined;
  }
}

/** A certificate's fields, decoded once. */
export function fieldsOf(certificate: X509Certificate): CertificateFields {
  const known = decoded.get(certificate);
  if (known) return known;
  const signed = readSigned(decode(certificate.raw, "A certificate"));
  const body = signed.body.fields();
  const isVersion1 = !body.optional(constructedTag(0));
  const serialNumber = body.next(TAG.integer);
  // The copy outside the signature must be the same (RFC 5280, 4.1.1.2).
  const scheme = body.next(TAG.sequence).encoded.equals(signed.algorithm.encoded) ? signed.scheme : undefined;
  const issuer = body.next(TAG.sequence);
  const validity = body.next().fields();
  const subject = body.next(TAG.sequence);
  body.next(TAG.sequence);
  body.optional(primitiveTag(1));
  body.optional(primitiveTag(2));
  const extensions = readExtensions(body.optional(constructedTag(3))?.only());
  const fields: CertificateFields = {
    ...signed,
    ...readUsage(extensions),
    scheme,
    isVersion1,
    serialNumber,
    issuer,
    subject,
    notBefore: validity.next().time(),
    notAfter: validity.next().time(),
    keyId: extensions.get(EXTENSION.subjectKeyId)?.value.unwrapped().octets(),
    extensions,
  };
  decoded.set(certificate, fields);
  return fields;
}

/** A certificate's public key. */
export function publicKeyOf(certificate: X509Certificate): KeyObject {
  const key = publicKeys.get(certificate) ?? soundKey(() => certificate.publicKey, "A certificate");
  publicKeys.set(certificate, key);
  return key;
}

/** The public key that `read` gives, unless it fails or the key is one that anybody can sign for. */
export function soundKey(read: () => KeyObject, what: string): KeyObject {
  try {
    const key = read();
    if (key.asymmetricKeyType !== "ec" || isSoundEcKey(key)) return key;
  } catch {
    // Reported below.
  }
  throw malformed(what, "its public key cannot be read");
}

/** Why a key is too weak to certify or to trust, as the end of a sentence. */
export function weakKeyFault(publicKey: KeyObject): string | undefined {
  const bits = publicKey.asymmetricKeyDetails?.modulusLength ?? Infinity;
  return bits < MIN_RSA_BITS ? `has a key of only ${bits} bits` : undefined;
}

/** A public key's `SubjectPublicKeyInfo`. */
export function encodePublicKey(publicKey: KeyObject): Buffer {
  return publicKey.export({ type: "spki", format: "der" });
}

/** A key identifier by the usual method, which only links certificates (RFC 5280, 4.2.1.2). */
export function keyIdOf(publicKey: KeyObject): Buffer {
  const fields = decode(encodePublicKey(publicKey), "The public key").fields();
  fields.next();
  return createHash("sha1").update(fields.next().bits()).digest();
}

/** Why a certificate is not valid at a time, as the end of a sentence; undefined if it is. */
export function validityFault(certificate: X509Certificate, at: Date, allowance = 0): string | undefined {
  const { notBefore, notAfter } = fieldsOf(certificate);
  if (at.getTime() + allowance < notBefore.getTime()) return `is not valid before ${notBefore.toISOString()}`;
  // The last second counts in full.
  return at.getTime() >= notAfter.getTime() + 1000 ? `expired at ${notAfter.toISOString()}` : undefined;
}
