import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";

const read = (file: string) =>
  readFileSync(join(import.meta.dirname, "../fixtures/certified-keys", file), "utf8");

function certified(name: string) {
  const certificate = new X509Certificate(read(`${name}.crt`));
  const thumbprint = certificate.fingerprint.replaceAll(":", "");
  return { key: createPrivateKey(read(`${name}.key`)), certificate, thumbprint, pem: read(`${name}.key`) };
}

/** Throwaway certificates and keys, made by OpenSSL. */
export const certifiedKeys = {
  root: new X509Certificate(read("root.crt")),
  issuer: new X509Certificate(read("issuer.crt")),
  /** RSA, for signatures only. */
  signer: certified("signer"),
  /** RSA, for signatures and encryption. */
  mail: certified("mail"),
  /** These two have the same subject. The second is self-signed. */
  p256: certified("p256"),
  p521: certified("p521"),
};
