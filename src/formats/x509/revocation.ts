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

/** Why the lists do not show that a certificate was good at a time, as the end of a sentence. */
export function revocationFault(
  certificate: X509Certificate,
  issuer: X509Certificate,
  crls: readonly Crl[],
  at: Date,
): string | undefined {
  const fields = fieldsOf(certificate);
  const issuerName = comparableName(fields.issuer);
  const maySign = fieldsOf(issuer).keyUsage?.includes("cRLSign") ?? true;
  const lists = crls.filter(
    (crl) =>
      maySign && crl.issuer === issuerName && covers(crl, fields) && isSignedBy(crl, publicKeyOf(issuer)),
  );
  for (const entry of lists.flatMap((crl) => crl.entries)) {
    const parts = entry.fields();
    if (!parts.next().content.equals(fields.serialNumber.content)) continue;
    const date = parts.next().time();
    const reason = readExtensions(parts.optional())
      .get(REASON_CODE)
      ?.value.unwrapped()
      .integer(TAG.enumerated);
    if (date <= at || COMPROMISES.includes(reason ?? 0n)) return `was revoked at ${date.toISOString()}`;
  }
  if (lists.some(({ nextUpdate }) => !nextUpdate || nextUpdate >= at)) return undefined;
  return "is covered by no current revocation list of its issuer";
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
