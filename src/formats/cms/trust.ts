// From intact signatures to a verdict: the caller's roots or key, the timestamp, and the report.
import type { KeyObject, X509Certificate } from "node:crypto";
import type { HashName } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { wrongType } from "../../core/bytes.js";
import { certifies } from "../../core/chain.js";
import { KeyhingeError } from "../../core/errors.js";
import { CALL_OPTIONS } from "../../core/options.js";
import type { Bytes, CallOptions } from "../../core/types.js";
import { authorityFault, readTimestamps, type Stamp } from "../timestamp/token.js";
import { fieldsOf } from "../x509/certificate-fields.js";
import { type Certificates, readCertificates } from "../x509/certificate-input.js";
import { checkedDate } from "../x509/certificates.js";
import { about, findPath, type PathResult, type PathRules } from "../x509/path.js";
import { authorityRevocation, type Crl, readCrls, signerRevocation } from "../x509/revocation.js";
import { type Content, checkIntegrity, damageOf } from "./integrity.js";
import { CMS, type SignedData, type SignerInfo, signedAttribute, usesSha1 } from "./signed-data.js";

/** An extended key usage by which a CA says that a timestamp does not outlast the certificate. */
const LIFETIME_SIGNING = "1.3.6.1.4.1.311.10.3.13";
const SHA1 = "The signature uses SHA-1, which can be forged.";
const NO_ANCHOR =
  "The signature is intact, but who made it was not checked. Give the roots to trust, or the key.";

/** Whom to trust. With both `roots` and `key`, both must hold; with neither, nothing is trusted. */
export interface TrustOptions extends CallOptions {
  /** The signer's chain must lead to one of these. No system store is read. */
  roots?: Certificates;
  /** The signer must be an enabled version of this key. Alone, it leaves the certificate unchecked. */
  key?: Key;
  /** Certificates that the signature should hold, but does not. They are not trusted for themselves. */
  intermediates?: Certificates;
  /** The roots for timestamp authorities; by default `roots`. */
  timestampRoots?: Certificates;
  /** Revocation lists in PEM or DER. With these, each certificate below the signer's root must be covered by one. */
  crls?: readonly Bytes[];
  /** When certificates must be valid, unless a trusted timestamp says. By default now. */
  at?: Date;
}

/** The names in {@link TrustOptions}. */
export const TRUST_OPTIONS: readonly string[] = [
  ...CALL_OPTIONS,
  "roots",
  "key",
  "intermediates",
  "timestampRoots",
  "crls",
  "at",
];

/** What a verdict on one signature, and on all of them, have in common. */
export interface Verdict {
  /** The one thing to act on: it is intact, and was made by whom the options trust. */
  trusted: boolean;
  /** The content is what the certificate's key signed. Anybody can make a signature that is intact. */
  intact: boolean;
  /** Why it is not trusted, for people. */
  reason: string | undefined;
  /** Whether revocation lists vouched for the signer's chain. */
  revocation: "checked" | "not-checked";
}

/** A timestamp on a signature. */
export interface TimestampReport {
  time: Date;
  /** The authority's certificate. */
  certificate: X509Certificate;
  /** Only a trusted timestamp's time is used. */
  trusted: boolean;
  reason: string | undefined;
}

/** The verdict on one signature. */
export interface SignerReport extends Verdict {
  /** The signer's certificate, then its issuers as far as they were found. Empty if it is missing. */
  chain: X509Certificate[];
  hash: HashName | undefined;
  /** When the signer claims to have signed, which proves nothing. */
  signingTime: Date | undefined;
  timestamp: TimestampReport | undefined;
}

/** The verdict on signed data: intact if all its signatures are, and trusted if one of them is as well. */
export interface Verification extends Verdict {
  signers: SignerReport[];
}

/** {@link TrustOptions}, read. */
export interface Trust {
  roots: X509Certificate[] | undefined;
  publicKeys: KeyObject[] | undefined;
  intermediates: X509Certificate[];
  timestampRoots: X509Certificate[] | undefined;
  crls: Crl[] | undefined;
  at: Date;
  purposes: readonly string[] | undefined;
  /** Looks past the key's cache, for a version made by another process. */
  refresh(): Promise<void>;
}

/** Reads the options. A fault in them is thrown, never reported as a bad signature. */
export async function loadTrust(options: TrustOptions, purposes: Trust["purposes"]): Promise<Trust> {
  const { key, crls, at, signal, timeout } = options;
  if (key !== undefined && typeof key?.publicKeys !== "function")
    throw wrongType("key", "a Key from openKey", key);
  if (crls !== undefined && !Array.isArray(crls)) throw wrongType("crls", "an array", crls);
  const roots = await readCertificates(options.roots, "roots");
  if (!roots && (crls || at))
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "Revocation lists and a time apply to a chain. Give its roots too.",
    );
  const publicKeys = async (refresh: boolean): Promise<KeyObject[] | undefined> =>
    (await key?.publicKeys({ refresh, signal, timeout }))?.map(({ publicKey }) => publicKey);
  const trust: Trust = {
    roots,
    intermediates: (await readCertificates(options.intermediates, "intermediates")) ?? [],
    timestampRoots: (await readCertificates(options.timestampRoots, "timestampRoots")) ?? roots,
    crls: crls?.flatMap(readCrls),
    at: at ? checkedDate(at, "at") : new Date(),
    purposes,
    publicKeys: await publicKeys(false),
    refresh: async () => {
      trust.publicKeys = await publicKeys(true);
    },
  };
  return trust;
}

/** One signature, and what it is judged with. */
export interface Signature {
  signedData: SignedData;
  signer: SignerInfo;
  content: Content;
  /** The types of the unsigned attributes that may hold a timestamp. */
  timestampTypes: readonly string[];
}

/** Judges one signature. */
export async function judge(signature: Signature, trust: Trust): Promise<SignerReport> {
  const { signedData, signer, content } = signature;
  const report: SignerReport = {
    ...rejection(""),
    chain: [],
    hash: signer.hash,
    signingTime: undefined,
    timestamp: undefined,
  };
  try {
    const intermediates = [...signedData.certificates, ...trust.intermediates];
    const { certificate, fault } = checkIntegrity(signer, content, [
      ...intermediates,
      ...(trust.roots ?? []),
    ]);
    report.chain = certificate ? [certificate] : [];
    if (fault !== undefined) return { ...report, reason: fault };
    report.signingTime = signedAttribute(signer, CMS.signingTime)?.time();
    report.timestamp = bestTimestamp(readTimestamps(signer, signature.timestampTypes, intermediates), trust);
    const { roots, at, purposes, crls } = trust;
    const rules = { intermediates, at, purposes, revocation: crls && signerRevocation(crls) };
    const path = roots && chainVerdict(certificate, report.timestamp, { ...rules, roots });
    const reason =
      (usesSha1(signer) ? SHA1 : undefined) ?? path?.fault ?? (await keyFault(certificate, trust));
    const revocation = crls && path && !path.fault && path.chain.length > 1 ? "checked" : "not-checked";
    return {
      ...report,
      intact: true,
      trusted: !reason,
      reason,
      revocation,
      chain: path?.chain ?? report.chain,
    };
  } catch (error) {
    return { ...report, reason: damageOf(error) };
  }
}

function chainVerdict(
  certificate: X509Certificate,
  timestamp: TimestampReport | undefined,
  rules: PathRules,
): PathResult {
  const outlasts = timestamp?.trusted && !fieldsOf(certificate).purposes?.includes(LIFETIME_SIGNING);
  const path = findPath(certificate, outlasts ? { ...rules, at: timestamp.time } : rules);
  if (!path.fault || !timestamp || timestamp.trusted) return path;
  const wouldHelp = !findPath(certificate, { ...rules, at: timestamp.time }).fault;
  return wouldHelp
    ? { ...path, fault: `${path.fault} Its timestamp does not count: ${timestamp.reason}` }
    : path;
}

async function keyFault(certificate: X509Certificate, trust: Trust): Promise<string | undefined> {
  if (!trust.publicKeys) return trust.roots ? undefined : NO_ANCHOR;
  const isKnown = (): boolean => !!trust.publicKeys?.some((publicKey) => certifies(certificate, publicKey));
  if (!isKnown()) await trust.refresh();
  return isKnown()
    ? undefined
    : about(certificate, "signed it, and is not for an enabled version of the given key");
}

/** The earliest trusted one, else the earliest. */
function bestTimestamp(stamps: Stamp[], { timestampRoots, crls }: Trust): TimestampReport | undefined {
  const reports = stamps.map((stamp) => {
    const reason = timestampRoots
      ? authorityFault(stamp, timestampRoots, crls && authorityRevocation(crls))
      : "No roots were given for the timestamp authority.";
    return { time: stamp.time, certificate: stamp.certificate, trusted: !reason, reason };
  });
  reports.sort((a, b) => a.time.getTime() - b.time.getTime());
  return reports.find(({ trusted }) => trusted) ?? reports[0];
}

/** The verdict on something that is not intact. */
export function rejection(reason: string): Verdict {
  return { trusted: false, intact: false, reason, revocation: "not-checked" };
}

/** The verdict on all the signatures of one piece of data, of which there is at least one. */
export function conclude<Report extends SignerReport>(signers: Report[]): Verdict & { signers: Report[] } {
  const decisive =
    signers.find(({ intact }) => !intact) ??
    signers.find(({ trusted }) => trusted) ??
    signers.find(({ hash }) => hash !== "sha1") ??
    (signers[0] as Report);
  const { trusted, intact, reason, revocation } = decisive;
  return { trusted, intact, reason, revocation, signers };
}
