// Whether one signature matches its content and its certificate. Trust is another matter.
import { createHash, type Verify, type X509Certificate } from "node:crypto";
import type { HashName } from "../../core/algorithms.js";
import { hasCode } from "../../core/errors.js";
import type { Value } from "../asn1/read.js";
import { TAG } from "../asn1/write.js";
import { checkWith, readHash, verifies } from "../x509/algorithms.js";
import { fieldsOf, publicKeyOf } from "../x509/certificate-fields.js";
import { comparableName } from "../x509/names.js";
import { CMS, type SignerInfo, signedAttribute } from "./signed-data.js";

/** The fault of a signature whose content is not what was signed. */
export const CONTENT_CHANGED =
  "The content does not match the signature: it was changed after it was signed.";

/** What a signature is checked against. */
export interface Content {
  /** Undefined for a countersignature, which names no type. */
  type: string | undefined;
  digest(hash: HashName): Uint8Array | undefined;
  /** For a signer without attributes: a verifier that has been fed the content. */
  verifiers?: Map<SignerInfo, Verify>;
}

/** The signer's certificate if it was found, and why the signature is not intact, if it is not. */
export type Integrity =
  | { certificate: X509Certificate; fault: undefined }
  | { certificate: X509Certificate | undefined; fault: string };

/** The digest of some bytes. */
export const digestOf = (hash: HashName, bytes: Uint8Array): Buffer =>
  createHash(hash).update(bytes).digest();

/** Content that is at hand. */
export function contentOf(type: string | undefined, bytes: Uint8Array): Content {
  return { type, digest: (hash) => digestOf(hash, bytes) };
}

/** The message of an error that says that data is damaged. Any other error is thrown on. */
export function damageOf(error: unknown): string {
  if (hasCode(error, "INTEGRITY")) return error.message;
  throw error;
}

/** Checks a signature under the certificate that it names, which is looked for among `certificates`. */
export function checkIntegrity(
  signer: SignerInfo,
  content: Content,
  certificates: readonly X509Certificate[],
): Integrity {
  const certificate = certificates.find((entry) => isNamedBy(entry, signer.id));
  if (!certificate)
    return {
      certificate,
      fault: "The signer's certificate is neither in the signature nor among those given.",
    };
  const fault = signatureFault(signer, content, certificate);
  return fault === undefined ? { certificate, fault } : { certificate, fault };
}

function isNamedBy(certificate: X509Certificate, id: Value): boolean {
  try {
    const { keyId, issuer, serialNumber } = fieldsOf(certificate);
    if (id.tag !== TAG.sequence) return keyId?.equals(id.content) ?? false;
    const fields = id.fields();
    const name = fields.next();
    return (
      fields.next().content.equals(serialNumber.content) && comparableName(name) === comparableName(issuer)
    );
  } catch (error) {
    damageOf(error);
    return false;
  }
}

function signatureFault(
  signer: SignerInfo,
  content: Content,
  certificate: X509Certificate,
): string | undefined {
  const { hash, scheme, message, signature } = signer;
  if (!hash || !scheme) return "The signature uses a hash or an algorithm that is not supported.";
  const publicKey = publicKeyOf(certificate);
  if (!message) {
    const verifier = content.verifiers?.get(signer);
    if (!verifier) return "The signature lacks the signed attributes that this content needs.";
    return checkWith(publicKey, scheme, (key) => verifier.verify(key, signature))
      ? undefined
      : CONTENT_CHANGED;
  }
  if (!verifies(publicKey, scheme, message, signature))
    return "The signature does not verify under the signer's certificate.";
  if (content.type !== undefined && signedAttribute(signer, CMS.contentType)?.oid() !== content.type)
    return "The content's type is not the one that was signed.";
  const digest = content.digest(hash);
  if (!digest || !signedAttribute(signer, CMS.messageDigest)?.octets().equals(digest)) return CONTENT_CHANGED;
  return commitsTo(signer, certificate)
    ? undefined
    : "The signer's certificate is not the one that was signed for.";
}

/** A signing-certificate attribute keeps another certificate for the same key from being put in (RFC 5035). */
function commitsTo(signer: SignerInfo, certificate: X509Certificate): boolean {
  return [CMS.signingCertificate, CMS.signingCertificateV2].every((type) => {
    const fields = signedAttribute(signer, type)?.fields().next().fields().next().fields();
    if (!fields) return true;
    const named = fields.optional(TAG.sequence);
    const hash = named ? readHash(named) : type === CMS.signingCertificate ? "sha1" : "sha256";
    return !!hash && fields.next().octets().equals(digestOf(hash, certificate.raw));
  });
}
