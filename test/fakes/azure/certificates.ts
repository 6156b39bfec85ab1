import { createPublicKey, type KeyObject, randomBytes, sign, X509Certificate } from "node:crypto";
import forge from "node-forge";

const HOUR = 3_600_000;
const SUBJECT_PUBLIC_KEY_FIELD = 6;

export interface Issuer {
  name: string;
  /** An RSA key. */
  key: KeyObject;
}

export const derOf = (node) => Buffer.from(forge.asn1.toDer(node).getBytes(), "binary");
export const nodeOf = (der: Buffer) =>
  forge.asn1.fromDer(der.toString("binary"), { decodeBitStrings: false });

/** A certificate for any kind of key, valid from an hour ago. */
export function issueCertificate(
  subject: Issuer,
  issuer: Issuer,
  { hours = 72, extensions = [] as object[] } = {},
) {
  const draft = forge.pki.createCertificate();
  // node-forge writes only RSA keys, so the issuer's stands in until the field is replaced.
  draft.publicKey = forge.pki.publicKeyFromPem(
    createPublicKey(issuer.key).export({ type: "spki", format: "pem" }),
  );
  draft.serialNumber = `33${randomBytes(12).toString("hex")}`;
  draft.validity.notBefore = new Date(Date.now() - HOUR);
  draft.validity.notAfter = new Date(Date.now() + (hours - 1) * HOUR);
  draft.setSubject([{ name: "commonName", value: subject.name }]);
  draft.setIssuer([{ name: "commonName", value: issuer.name }]);
  draft.setExtensions(extensions);
  draft.signatureOid = draft.siginfo.algorithmOid = forge.pki.oids.sha256WithRSAEncryption;
  draft.tbsCertificate = forge.pki.getTBSCertificate(draft);
  draft.tbsCertificate.value[SUBJECT_PUBLIC_KEY_FIELD] = nodeOf(
    createPublicKey(subject.key).export({ type: "spki", format: "der" }),
  );
  draft.signature = sign("sha256", derOf(draft.tbsCertificate), issuer.key).toString("binary");
  const body = forge.asn1.toDer(forge.pki.certificateToAsn1(draft)).getBytes();
  return new X509Certificate(forge.pem.encode({ type: "CERTIFICATE", body }));
}
