// Path validation (RFC 5280, 6): whether a certificate leads to a trusted one. Policies are not processed.
import type { X509Certificate } from "node:crypto";
import { hasCode } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { isSignedBy } from "./algorithms.js";
import {
  type CertificateFields,
  fieldsOf,
  publicKeyOf,
  validityFault,
  weakKeyFault,
} from "./certificate-fields.js";
import { EXTENSION, PURPOSES } from "./extensions.js";
import { namesArePermitted } from "./name-constraints.js";
import { displayName } from "./names.js";
import type { RevocationCheck } from "./revocation.js";

const MAX_PATH_LENGTH = 10;
/** Certificates that issue each other allow a number of paths that grows exponentially. */
const MAX_LINKS_TRIED = 200;
const ANY_PURPOSE = "2.5.29.37.0";
const UNDERSTOOD: readonly string[] = Object.values(EXTENSION);

const checkedLinks = new WeakMap<X509Certificate, WeakMap<X509Certificate, boolean>>();

/** What a path must meet. */
export interface PathRules {
  /** Trusted for themselves, whether they are self-signed or not. */
  roots: readonly X509Certificate[];
  intermediates: readonly X509Certificate[];
  at: Date;
  /** Extended key usages, of which the whole path must allow one. Undefined for any. */
  purposes: readonly string[] | undefined;
  /** Asked about every certificate below the root. */
  revocation?: RevocationCheck | undefined;
}

/** A path, leaf first, and what is wrong with it, if anything. */
export interface PathResult {
  chain: X509Certificate[];
  fault: string | undefined;
}

/** A sentence about a certificate. */
export function about(certificate: X509Certificate, fault: string): string {
  return `The certificate for ${quote(displayName(certificate))} ${fault}.`;
}

/** Finds a valid path from a signer's certificate to a root, or else the most telling fault. */
export function findPath(leaf: X509Certificate, rules: PathRules): PathResult {
  const roots = new Set(rules.roots.map((root) => root.fingerprint256));
  const all = [...rules.roots, ...rules.intermediates];
  const candidates = [...new Map(all.map((entry) => [entry.fingerprint256, entry])).values()];
  let rejected: PathResult | undefined;
  let longest = [leaf];
  let links = 0;

  const extend = (chain: X509Certificate[]): PathResult | undefined => {
    const last = chain.at(-1) as X509Certificate;
    if (roots.has(last.fingerprint256)) {
      const result = { chain, fault: pathFault(chain, rules) };
      rejected ??= result;
      return result.fault ? undefined : result;
    }
    if (chain.length > longest.length) longest = chain;
    if (chain.length === MAX_PATH_LENGTH) return undefined;
    for (const next of candidates) {
      if (!sameName(next.subject, last.issuer) || chain.some(({ raw }) => raw.equals(next.raw))) continue;
      if (++links > MAX_LINKS_TRIED) return undefined;
      const found = issued(next, last) ? extend([...chain, next]) : undefined;
      if (found) return found;
    }
    return undefined;
  };

  const result = extend([leaf]) ?? rejected;
  if (result) return result;
  const end = longest.at(-1) as X509Certificate;
  const fault = isSelfIssued(end)
    ? "is self-signed, and is not one of the trusted roots"
    : `was not signed by a trusted root or by a certificate that leads to one. It names ${quote(displayName(end, "issuer"))} as its issuer`;
  return { chain: longest, fault: about(end, fault) };
}

function sameName(a = "", b = ""): boolean {
  const plain = (name: string): string => name.toLowerCase().replace(/ +/g, " ");
  return plain(a) === plain(b);
}

/** Whether a certificate names itself as its issuer. */
export function isSelfIssued({ subject, issuer }: X509Certificate): boolean {
  return sameName(subject, issuer);
}

/** Each of a file's signatures and timestamps may search the same certificates, so a link is checked once. */
function issued(issuer: X509Certificate, certificate: X509Certificate): boolean {
  const answers = checkedLinks.get(certificate) ?? new WeakMap<X509Certificate, boolean>();
  const answer = answers.get(issuer) ?? signed(issuer, certificate);
  checkedLinks.set(certificate, answers.set(issuer, answer));
  return answer;
}

function signed(issuer: X509Certificate, certificate: X509Certificate): boolean {
  try {
    return isSignedBy(fieldsOf(certificate), publicKeyOf(issuer));
  } catch (error) {
    // One damaged certificate in a bundle must not hide a path through the others.
    if (hasCode(error, "INTEGRITY")) return false;
    throw error;
  }
}

function pathFault(chain: X509Certificate[], { at, revocation, ...rules }: PathRules): string | undefined {
  let { purposes } = rules;
  for (const [depth, certificate] of chain.entries()) {
    const fields = fieldsOf(certificate);
    const issuer = chain[depth + 1];
    purposes = purposes?.filter((purpose) => allowsPurpose(fields, purpose));
    const fault =
      validityFault(certificate, at) ??
      (depth === 0 ? signingFault(fields) : issuingFault(certificate, chain.slice(0, depth), !issuer)) ??
      (purposes?.length === 0 ? purposeFault(rules.purposes ?? []) : undefined) ??
      soundnessFault(certificate, !issuer) ??
      (issuer && revocation?.(certificate, issuer, at));
    if (fault) return about(certificate, fault);
  }
  return undefined;
}

/** Whether a certificate's extended key usage, if it has one, takes in this purpose. */
export function allowsPurpose({ purposes }: CertificateFields, purpose: string): boolean {
  return !purposes || purposes.includes(purpose) || purposes.includes(ANY_PURPOSE);
}

function purposeFault(purposes: readonly string[]): string {
  const names = Object.entries(PURPOSES).flatMap(([name, id]) => (purposes.includes(id) ? [name] : []));
  return `has an extended key usage that does not allow ${(names.length > 0 ? names : purposes).join(" or ")}`;
}

/** Why a certificate's key may not sign data, as the end of a sentence. */
export function signingFault({ keyUsage }: CertificateFields): string | undefined {
  const maySign = !keyUsage || keyUsage.includes("digitalSignature") || keyUsage.includes("nonRepudiation");
  return maySign ? undefined : "has a key usage that does not allow signing data";
}

function issuingFault(
  issuer: X509Certificate,
  below: X509Certificate[],
  isRoot: boolean,
): string | undefined {
  const ca = fieldsOf(issuer);
  // Old roots are of version 1, but so is a signer's certificate that was issued without extensions.
  if (!ca.ca && !(isRoot && ca.isVersion1 && isSelfIssued(issuer)))
    return "issued another, but is not a CA's";
  if (ca.keyUsage?.includes("keyCertSign") === false) return "has a key usage that does not allow issuing";
  // A CA's certificates for its own new keys do not count.
  const counted = below.filter((entry, depth) => depth === 0 || !isSelfIssued(entry));
  if (counted.length - 1 > (ca.pathLength ?? Infinity))
    return "has more CAs below it than its path length allows";
  const stray = counted.find((entry) => !namesArePermitted(fieldsOf(entry), ca));
  return stray && `has name constraints that do not permit a name of ${quote(displayName(stray))}`;
}

function soundnessFault(certificate: X509Certificate, isRoot: boolean): string | undefined {
  const { extensions, scheme } = fieldsOf(certificate);
  const unknown = [...extensions].find(([id, { critical }]) => critical && !UNDERSTOOD.includes(id));
  if (unknown) return `has a critical extension that is not understood (${unknown[0]})`;
  if (!isRoot && scheme?.hash === "sha1") return "is signed with SHA-1, which can be forged";
  return weakKeyFault(publicKeyOf(certificate));
}
