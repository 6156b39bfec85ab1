// Reading timestamps: RFC 3161 tokens, and the countersignatures that Authenticode had before them.
import type { X509Certificate } from "node:crypto";
import type { HashName } from "../../core/algorithms.js";
import { KeyhingeError } from "../../core/errors.js";
import type { Value } from "../asn1/read.js";
import { TAG } from "../asn1/write.js";
import { type Content, checkIntegrity, contentOf, digestOf } from "../cms/integrity.js";
import {
  CMS,
  MAX_SIGNERS,
  readSignedData,
  readSignerInfo,
  type SignerInfo,
  signedAttribute,
  usesSha1,
} from "../cms/signed-data.js";
import { readHash } from "../x509/algorithms.js";
import { fieldsOf, validityFault } from "../x509/certificate-fields.js";
import { PURPOSES } from "../x509/extensions.js";
import { findPath } from "../x509/path.js";
import type { RevocationCheck } from "../x509/revocation.js";

/** A timestamp that is intact, and is for the signature that it came with. Whether to trust it is left open. */
export interface Stamp {
  time: Date;
  /** The authority's. */
  certificate: X509Certificate;
  /** Those that may link it to a root. */
  certificates: readonly X509Certificate[];
  /** The hash of the imprint. */
  hash: HashName | undefined;
  /** The authority's signature. */
  signer: SignerInfo;
  nonce?: bigint | undefined;
}

function invalid(fault: string): KeyhingeError {
  return new KeyhingeError("INTEGRITY", `The timestamp is not valid. ${fault}`);
}

/** Reads a token, and checks its imprint against the `signature` that it stamps, and its own signature. */
export function readToken(
  token: Value,
  signature: Uint8Array,
  known: readonly X509Certificate[] = [],
): Stamp {
  const { contentType, content, signers, ...signedData } = readSignedData(token);
  const [signer, another] = signers;
  if (contentType !== CMS.timestampInfo || !content || !signer || another)
    throw invalid("It is not an RFC 3161 token.");
  const info = content.unwrapped().fields();
  info.next(TAG.integer);
  info.next(TAG.oid);
  const imprint = info.next().fields();
  info.next(TAG.integer);
  const time = info.next(TAG.generalizedTime).time();
  info.optional(TAG.sequence);
  info.optional(TAG.boolean);
  const nonce = info.optional(TAG.integer)?.integer();

  const hash = readHash(imprint.next());
  if (!hash || !imprint.next().octets().equals(digestOf(hash, signature)))
    throw invalid("Its imprint is of other data than this signature.");
  const certificates = [...signedData.certificates, ...known];
  const stamp = checkAuthority(signer, contentOf(contentType, content.octets()), certificates, time);
  return { ...stamp, hash, nonce };
}

function readCountersignature(
  value: Value,
  signature: Uint8Array,
  certificates: readonly X509Certificate[],
): Stamp {
  const signer = readSignerInfo(value);
  const time = signedAttribute(signer, CMS.signingTime)?.time();
  if (!time) throw invalid("It holds no time.");
  return checkAuthority(signer, contentOf(undefined, signature), certificates, time);
}

function checkAuthority(
  signer: SignerInfo,
  content: Content,
  certificates: readonly X509Certificate[],
  time: Date,
): Stamp {
  const { certificate, fault } = checkIntegrity(signer, content, certificates);
  if (fault !== undefined) throw invalid(fault);
  if (!fieldsOf(certificate).purposes?.includes(PURPOSES.timeStamping))
    throw invalid("The authority's certificate is not for timestamping.");
  const outOfDate = validityFault(certificate, time);
  if (outOfDate) throw invalid(`The authority's certificate ${outOfDate}.`);
  return { time, certificate, certificates, hash: signer.hash, signer };
}

/** The timestamps in a signer's unsigned attributes of these types. One that is not intact is `INTEGRITY`. */
export function readTimestamps(
  { unsignedAttributes, signature }: SignerInfo,
  types: readonly string[],
  certificates: readonly X509Certificate[],
): Stamp[] {
  return types.flatMap((type) => {
    const values = unsignedAttributes.get(type) ?? [];
    if (values.length > MAX_SIGNERS) throw invalid(`There are more than ${MAX_SIGNERS} of them.`);
    const read = type === CMS.counterSignature ? readCountersignature : readToken;
    return values.map((value) => read(value, signature, certificates));
  });
}

/** Why a timestamp's time is not to be trusted under these roots. */
export function authorityFault(
  { time: at, certificate, certificates: intermediates, hash, signer }: Stamp,
  roots: readonly X509Certificate[],
  revocation?: RevocationCheck,
): string | undefined {
  if (hash === "sha1" || usesSha1(signer)) return "The timestamp uses SHA-1, which can be forged.";
  // RFC 3161, 2.3. A key that may also sign code could date its own signatures back, for ever.
  if (fieldsOf(certificate).purposes?.length !== 1)
    return "The authority's certificate is not for timestamping alone.";
  return findPath(certificate, { roots, intermediates, at, purposes: [PURPOSES.timeStamping], revocation })
    .fault;
}
