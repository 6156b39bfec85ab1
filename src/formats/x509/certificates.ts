// Making certificates (RFC 5280).
import { randomBytes, type X509Certificate } from "node:crypto";
import type { Key } from "../../core/api.js";
import { KeyhingeError } from "../../core/errors.js";
import { checkOptionNames } from "../../core/options.js";
import type { Bytes } from "../../core/types.js";
import { malformed } from "../asn1/read.js";
import {
  bitString,
  element,
  explicit,
  integer,
  octetString,
  primitiveTag,
  sequence,
  time,
} from "../asn1/write.js";
import { type Scheme, signatureIdentifier } from "./algorithms.js";
import { certificateOf, encodePublicKey, fieldsOf, keyIdOf } from "./certificate-fields.js";
import { EXTENSION } from "./extensions.js";
import { encodeName } from "./names.js";
import { encodeProfile, extension, PROFILE_OPTIONS, type ProfileOptions, type Subject } from "./profile.js";
import { readCsr } from "./request.js";
import {
  CLOCK_SKEW,
  type Identity,
  resolveIdentity,
  resolveSigner,
  SIGNER_OPTIONS,
  type SignedMessage,
  type SignerOptions,
  signAs,
  signEachAs,
  unfitCertificate,
} from "./signer.js";

const DAY = 86_400_000;
const DEFAULT_DAYS = 365;
const DEFAULT_CA_DAYS = 3650;

/** Options of {@link issueCertificate}. What they leave unsaid is taken from the request. */
export interface IssueOptions extends ProfileOptions, SignerOptions {
  /** A distinguished name, as `CN=Acme,O=Acme Inc,C=US` or `/C=US/O=Acme Inc/CN=Acme`. */
  subject?: string;
  /** How long it is valid: by default 365, or 3650 for a CA, but no longer than its issuer. */
  days?: number;
  /** By default five minutes ago, for clocks that are behind. */
  notBefore?: Date;
  /** In place of `days`. */
  notAfter?: Date;
  /** Positive, and below 2^159. By default random. */
  serialNumber?: bigint;
}

/** Options of {@link createCertificate}. */
export interface CertificateOptions extends IssueOptions {
  subject: string;
}

const OPTIONS = [
  "subject",
  "days",
  "notBefore",
  "notAfter",
  "serialNumber",
  ...PROFILE_OPTIONS,
  ...SIGNER_OPTIONS,
];

interface Issuer {
  name: Buffer;
  keyId: Buffer;
  scheme: Scheme;
  notAfter?: Date;
}

/**
 * Makes a self-signed certificate for the key.
 *
 * @example
 * const root = await createCertificate(key, { subject: "CN=Acme Root", preset: "ca" });
 * await writeFile("root.pem", root.toString());
 */
export async function createCertificate(key: Key, options: CertificateOptions): Promise<X509Certificate> {
  checkOptionNames(options, OPTIONS);
  const name = encodeName(options.subject);
  const signer = await resolveSigner(key, options);
  const { publicKey, scheme } = signer;
  const body = encodeBody({ name, publicKey }, { name, keyId: keyIdOf(publicKey), scheme }, options);
  return assemble(body, scheme, await signAs(key, signer, body, options));
}

/**
 * Issues a certificate from a request in PEM or DER. `caKey` must have a CA's certificate. A request alone
 * never makes a CA: that takes the preset `"ca"`.
 *
 * @example
 * const ca = await openKey("awskms:///alias/ca?certificate=ca.pem");
 * const certificate = await issueCertificate(ca, csr, { preset: "code-signing", days: 90 });
 */
export async function issueCertificate(
  caKey: Key,
  csr: Bytes,
  options: IssueOptions = {},
): Promise<X509Certificate> {
  checkOptionNames(options, OPTIONS);
  const subject = readCsr(csr);
  if (options.subject !== undefined) subject.name = encodeName(options.subject);
  const build = (item: Subject, ca: Identity): Buffer => encodeBody(item, issuerOf(ca, options), options);
  const [signed] = await signEachAs(caKey, await resolveIdentity(caKey, options), [subject], build, options);
  const { identity, message, signature } = signed as SignedMessage;
  return assemble(message, identity.scheme, signature);
}

function issuerOf({ certificate, publicKey, scheme }: Identity, options: IssueOptions): Issuer {
  const { ca, keyUsage, pathLength, subject, keyId, notAfter } = fieldsOf(certificate);
  if (!ca || keyUsage?.includes("keyCertSign") === false)
    throw unfitCertificate(certificate, 'may not issue others. Use a CA\'s, such as the preset "ca" makes');
  if (options.preset === "ca" && pathLength === 0)
    throw unfitCertificate(certificate, "allows no CA below it. Issue from a CA higher up");
  return { name: subject.encoded, keyId: keyId ?? keyIdOf(publicKey), scheme, notAfter };
}

function encodeBody(subject: Subject, issuer: Issuer, options: IssueOptions): Buffer {
  const extensions = sequence(
    ...encodeProfile(options, subject),
    extension(EXTENSION.subjectKeyId, octetString(keyIdOf(subject.publicKey))),
    extension(EXTENSION.authorityKeyId, sequence(element(primitiveTag(0), issuer.keyId))),
  );
  return sequence(
    explicit(0, integer(2)),
    integer(serialNumberOf(options)),
    signatureIdentifier(issuer.scheme),
    issuer.name,
    sequence(...validityOf(options, issuer).map(time)),
    subject.name,
    encodePublicKey(subject.publicKey),
    explicit(3, extensions),
  );
}

function serialNumberOf({ serialNumber }: IssueOptions): bigint {
  if (serialNumber === undefined) return BigInt(`0x4${randomBytes(16).toString("hex").slice(1)}`);
  if (typeof serialNumber === "bigint" && serialNumber > 0n && serialNumber < 2n ** 159n) return serialNumber;
  throw new KeyhingeError("INVALID_ARGUMENT", "serialNumber must be a positive bigint below 2^159.");
}

function validityOf({ days, notBefore, notAfter, preset }: IssueOptions, issuer: Issuer): Date[] {
  if (days !== undefined && notAfter !== undefined)
    throw new KeyhingeError("INVALID_ARGUMENT", "Pass days or notAfter, not both.");
  if (days !== undefined && !(typeof days === "number" && days > 0))
    throw new KeyhingeError("INVALID_ARGUMENT", "days must be a positive number.");
  const start = checkedDate(notBefore ?? new Date(Date.now() - CLOCK_SKEW), "notBefore");
  const after = (count: number): number => (notBefore?.getTime() ?? Date.now()) + count * DAY;
  const usual = Math.min(
    after(preset === "ca" ? DEFAULT_CA_DAYS : DEFAULT_DAYS),
    issuer.notAfter?.getTime() ?? Infinity,
  );
  const end = checkedDate(notAfter ?? new Date(days ? after(days) : usual), "The end of the validity");
  if (end > start) return [start, end];
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    "The certificate would expire before it starts. Check its dates.",
  );
}

/** A caller's date, if ASN.1 can hold it. */
export function checkedDate(date: Date, what: string): Date {
  const year = date?.getUTCFullYear?.();
  if (year >= 1950 && year <= 9999) return date;
  throw new KeyhingeError("INVALID_ARGUMENT", `${what} must be a Date in the years 1950 to 9999.`);
}

function assemble(body: Buffer, scheme: Scheme, signature: Uint8Array): X509Certificate {
  const certificate = certificateOf(sequence(body, signatureIdentifier(scheme), bitString(signature)));
  if (certificate) return certificate;
  // Only the subject is copied without being encoded anew.
  throw malformed("The request", "its subject cannot go into a certificate");
}
