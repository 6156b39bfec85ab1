import type { KeyObject, X509Certificate } from "node:crypto";
import { KeyhingeError } from "./errors.js";
import { quote } from "./text.js";

/** Whether two public keys are the same key, however each was encoded. */
export function samePublicKey(a: KeyObject, b: KeyObject): boolean {
  // Comparing keys of two types leaves an error on OpenSSL's queue, which fails a later, unrelated call.
  return a.asymmetricKeyType === b.asymmetricKeyType && a.equals(b);
}

/** Whether a certificate is for this public key. */
export function certifies(certificate: X509Certificate, publicKey: KeyObject): boolean {
  try {
    return samePublicKey(certificate.publicKey, publicKey);
  } catch {
    // A key of a type that this Node cannot read is not ours.
    return false;
  }
}

/**
 * Puts certificates in order: the leaf, then each issuer, then any CA certificates that did not link up.
 * Duplicates and other keys' leaves are dropped. The leaf is the one for `publicKey` (else
 * `CERTIFICATE_MISMATCH`), or without one, the one that issued no other. This orders; it does not validate.
 */
export function orderChain(
  certificates: readonly X509Certificate[],
  publicKey?: KeyObject,
): X509Certificate[] {
  const rest = new Set(new Map(certificates.map((entry) => [entry.fingerprint256, entry])).values());
  const [first] = rest;
  if (!first) return [];
  const leaf = publicKey
    ? mostCurrent([...rest].filter((entry) => certifies(entry, publicKey)))
    : guessLeaf([...rest]);
  if (!leaf) {
    throw new KeyhingeError(
      "CERTIFICATE_MISMATCH",
      `The certificate for ${subjectOf(first)} belongs to another key. Give the certificate that was issued for this key and version.`,
    );
  }
  const chain: X509Certificate[] = [];
  for (let next: X509Certificate | undefined = leaf; next; ) {
    const current: X509Certificate = next;
    chain.push(current);
    rest.delete(current);
    next = isSelfIssued(current)
      ? undefined
      : mostCurrent([...rest].filter((entry) => current.checkIssued(entry)));
  }
  return [...chain, ...[...rest].filter((entry) => entry.ca)];
}

/** A warning if an ordered chain lacks the leaf's issuer. Leaving out the root is normal. */
export function missingIssuerWarning(chain: readonly X509Certificate[]): string | undefined {
  const [leaf, issuer] = chain;
  if (!leaf || isSelfIssued(leaf) || (issuer && leaf.checkIssued(issuer))) return undefined;
  return `The chain of ${subjectOf(leaf)} lacks its issuer, ${quote((leaf.issuer ?? "").replaceAll("\n", ", "))}. Unless that is a root, add it to the certificate file, or verifiers may not trust the signature.`;
}

function subjectOf(certificate: X509Certificate): string {
  return quote((certificate.subject ?? "").replaceAll("\n", ", "));
}

function isSelfIssued(certificate: X509Certificate): boolean {
  return certificate.subject === certificate.issuer;
}

function guessLeaf(certificates: X509Certificate[]): X509Certificate | undefined {
  const issuers = new Set(certificates.filter((entry) => !isSelfIssued(entry)).map((entry) => entry.issuer));
  const ends = certificates.filter((entry) => !issuers.has(entry.subject));
  return ends.find((entry) => !entry.ca) ?? ends[0] ?? certificates[0];
}

/** Of a certificate and its renewals, the one that is valid now and lasts longest. */
function mostCurrent(certificates: X509Certificate[]): X509Certificate | undefined {
  const now = Date.now();
  const rank = (entry: X509Certificate): number =>
    Date.parse(entry.validFrom) <= now ? Date.parse(entry.validTo) : now;
  return certificates.sort((a, b) => rank(b) - rank(a))[0];
}
