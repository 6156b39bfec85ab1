import type { KeyObject, X509Certificate } from "node:crypto";
import { certifies } from "../../src/core/chain.js";
import { CKA, CKO, type Handle } from "./cryptoki.js";
import { partnersOf, readCertificate, type TokenObject } from "./objects.js";
import type { Session } from "./session.js";

async function readCertificates(session: Session, handles: Handle[]): Promise<X509Certificate[]> {
  const certificates: X509Certificate[] = [];
  for (const handle of handles) {
    const certificate = await readCertificate(session, handle);
    if (certificate) certificates.push(certificate);
  }
  return certificates;
}

/** The certificates that are stored under a key's id. */
export async function storedWith(session: Session, key: TokenObject): Promise<X509Certificate[]> {
  const partners = await partnersOf(session, key, CKO.CERTIFICATE);
  return readCertificates(
    session,
    partners.map(({ handle }) => handle),
  );
}

/** A key's certificates and their issuers. One that is stored with it but is not its own is for the core to refuse. */
export async function chainOnToken(
  session: Session,
  key: TokenObject,
  publicKey: KeyObject | undefined,
): Promise<X509Certificate[]> {
  if (key.objectClass === CKO.SECRET_KEY) return [];
  const all = await readCertificates(session, await session.find({ [CKA.CLASS]: CKO.CERTIFICATE }));
  const own = all.filter((certificate) => publicKey && certifies(certificate, publicKey));
  const chain = new Set(own.length > 0 ? own : await storedWith(session, key));
  // A set's iterator also visits what is added on the way.
  for (const certificate of chain) {
    if (certificate.subject === certificate.issuer) continue;
    for (const issuer of all) if (certificate.checkIssued(issuer)) chain.add(issuer);
  }
  return [...chain];
}
