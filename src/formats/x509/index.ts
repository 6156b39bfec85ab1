export {
  type CertificateOptions,
  createCertificate,
  type IssueOptions,
  issueCertificate,
} from "./certificates.js";
export type { CertificateKeyUsage, ExtendedKeyUsage } from "./extensions.js";
export type { CertificatePreset } from "./profile.js";
export { type CsrOptions, createCsr } from "./request.js";
