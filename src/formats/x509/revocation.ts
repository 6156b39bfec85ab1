// Certificate revocation lists (RFC 5280, 5). They are given by the caller, never fetched.
import type { X509Certificate } from "node:crypto";
import { KeyhingeError } from "../../core/errors.js";
import type { Bytes } from "../../core/types.js";
import { unarmor } from "../asn1/armor.js";
import { decode, type Value } from "../asn1/read.js";
import { constructedTag, primitiveTag, TAG } from "../asn1/write.js";
import { isSignedBy, readSigned, type Signed } from "./algorithms.js";
import { type CertificateFields, fieldsOf, publicKeyOf } from "./certificate-fields.js";
import { EXTENSION, type Extensions, readExtensions } from "./extensions.js";
import { comparableName } from "./names.js";

/** The largest revocation list that is read. */
export const MAX_CRL_BYTES = 8 * 1024 * 1024;

const MAX_CRL_VALUES = 1_000_000;
const ISSUING_DISTRIBUTION_POINT = "2.5.29.28";
const REASON_CODE = "2.5.29.21";
const INVALIDITY_DATE = "2.5.29.24";
/** `keyCompromise` and `cACompromise`. A key may have been stolen long before anybody knew. */
const COMPROMISES = [1n, 2n];

/** A decoded revocation list. */
export interface Crl extends Signed {
  issuer: string;
  nextUpdate: Date | undefined;
  entries: Value[];
  extensions: Extensions;
}

/** Reads the lists in a PEM or DER file. */
export function readCrls(data: Bytes): Crl[] {
  if (data?.length > MAX_CRL_BYTES)
    throw new KeyhingeError(
      "LIMIT_EXCEEDED",
      "A revocation list is larger than 8 MiB. Use a partitioned one.",
    );
  const lists = unarmor(data, /X509 CRL$/, "Each of crls");
  if (lists.length === 0)
    throw new KeyhingeError("INVALID_KEY_DATA", "The data holds no revocation list. Give one in PEM or DER.");
  return lists.map((der) => {
    const signed = readSigned(decode(der, "A revocation list", MAX_CRL_VALUES));
    const fields = signed.body.fields();
    fields.optional(TAG.integer);
    fields.next(TAG.sequence);
    const issuer = comparableName(fields.next());
    fields.next().time();
    return {
      ...signed,
      issuer,
      nextUpdate: fields.optional(TAG.utcTime, TAG.generalizedTime)?.time(),
      entries: fields.optional(TAG.sequence)?.items() ?? [],
      extensions: readExtensions(fields.optional(constructedTag(0))?.only()),
    };
  });
}

/** Why the lists tell against a certificate at a time, as the end of a sentence. */
export type RevocationCheck = (
  certificate: X509Certificate,
  issuer: X509Certificate,
  at: Date,
) => string | undefined;

/** For a signer's chain, which the lists must show to have been good. */
export function signerRevocation(crls: readonly Crl[]): RevocationCheck {
  return (certificate, issuer, at) => {
    const lists = listsFor(certificate, issuer, crls);
    const fault = entryFault(lists, certificate, at, COMPROMISES);
    if (fault || lists.some(({ nextUpdate }) => !nextUpdate || nextUpdate >= at)) return fault;
    return "is covered by no current revocation list of its issuer";
  };
}

/**
 * For a timestamp authority's chain, which is often another CA's and so need not be covered. Revoked without
 * a reason, it loses all its tokens too (RFC 3161, 4).
 */
export function authorityRevocation(crls: readonly Crl[]): RevocationCheck {
  return (certificate, issuer, at) =>
    entryFault(listsFor(certificate, issuer, crls), certificate, at, [...COMPROMISES, undefined]);
}

function listsFor(certificate: X509Certificate, issuer: X509Certificate, crls: readonly Crl[]): Crl[] {
  if (fieldsOf(issuer).keyUsage?.includes("cRLSign") === false) return [];
  const fields = fieldsOf(certificate);
  const issuerName = comparableName(fields.issuer);
  return crls.filter(
    (crl) => crl.issuer === issuerName && covers(crl, fields) && isSignedBy(crl, publicKeyOf(issuer)),
  );
}

/** `retroactive` has the reasons that count against any time, however long before the revocation. */
function entryFault(
  lists: readonly Crl[],
  certificate: X509Certificate,
  at: Date,
  retroactive: readonly (bigint | undefined)[],
): string | undefined {
  const serialNumber = fieldsOf(certificate).serialNumber.content;
  for (const entry of lists.flatMap((crl) => crl.entries)) {
    const parts = entry.fields();
    if (!parts.next().content.equals(serialNumber)) continue;
    const date = parts.next().time();
    const extensions = readExtensions(parts.optional());
    const reason = extensions.get(REASON_CODE)?.value.unwrapped().integer(TAG.enumerated);
    const invalidSince = extensions.get(INVALIDITY_DATE)?.value.unwrapped().time() ?? date;
    if (date <= at || invalidSince <= at || retroactive.includes(reason))
      return `was revoked at ${date.toISOString()}`;
  }
  return undefined;
}

/** A list may be for some of its issuer's certificates only. Delta and indirect lists cover none. */
function covers({ extensions }: Crl, certificate: CertificateFields): boolean {
  if ([...extensions].some(([id, { critical }]) => critical && id !== ISSUING_DISTRIBUTION_POINT))
    return false;
  const limits = extensions.get(ISSUING_DISTRIBUTION_POINT)?.value.unwrapped().items() ?? [];
  return limits.every((limit) => {
    if (limit.tag !== constructedTag(0)) return limit.tag === primitiveTag(certificate.ca ? 2 : 1);
    const points = certificate.extensions.get(EXTENSION.distributionPoints)?.value.unwrapped().items() ?? [];
    const own = points.flatMap((point) => point.fields().optional(constructedTag(0))?.only().items() ?? []);
    return limit
      .only()
      .items()
      .some((name) => own.some(({ encoded }) => encoded.equals(name.encoded)));
  });
}
