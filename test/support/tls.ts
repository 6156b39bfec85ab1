import { X509Certificate } from "node:crypto";
import forge from "node-forge";
import { rsaKey } from "./model-service.js";

/** A private CA, and a server certificate from it for `localhost` and `127.0.0.1`. All as PEM. */
export function privateTls() {
  const [caKey, key] = [0, 1].map((index) => String(rsaKey(index).export({ type: "pkcs8", format: "pem" })));
  const issue = (name: string, subjectKey: string, extensions: object[]) => {
    const { n, e } = forge.pki.privateKeyFromPem(subjectKey);
    const certificate = forge.pki.createCertificate();
    certificate.publicKey = forge.pki.setRsaPublicKey(n, e);
    certificate.serialNumber = "01";
    certificate.validity = {
      notBefore: new Date(Date.now() - 3_600_000),
      notAfter: new Date(Date.now() + 86_400_000),
    };
    certificate.setSubject([{ shortName: "CN", value: name }]);
    certificate.setIssuer([{ shortName: "CN", value: "Test CA" }]);
    certificate.setExtensions(extensions);
    certificate.sign(forge.pki.privateKeyFromPem(caKey), forge.md.sha256.create());
    return String(new X509Certificate(forge.pki.certificateToPem(certificate)));
  };
  const altNames = [
    { type: 2, value: "localhost" },
    { type: 7, ip: "127.0.0.1" },
  ];
  return {
    ca: issue("Test CA", caKey, [{ name: "basicConstraints", cA: true }]),
    cert: issue("localhost", key, [{ name: "subjectAltName", altNames }]),
    key,
  };
}
