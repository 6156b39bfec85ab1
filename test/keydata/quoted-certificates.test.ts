// Given DER, Node searches it for PEM first. So no backend may hand it a certificate as it came.
import { expect, test } from "vitest";
import { vault } from "../azure/helpers.js";
import { cscForTest } from "../csc/setup.js";
import { issueCertificate } from "../fakes/azure/certificates.js";
import { certificateObject, keyObjects } from "../fakes/pkcs11/index.js";
import { fakeToken } from "../pkcs11/support.js";
import { certifiedKeys } from "../support/certified-keys.js";
import { fakeStore, MY } from "../windows/support.js";

const { root, signer } = certifiedKeys;

function quoting(key) {
  const extensions = [{ id: "1.2.3.4", value: `\n${root}` }];
  return issueCertificate({ name: "Quoting", key }, { name: "CA", key: signer.key }, { extensions });
}

const backends = {
  async Azure() {
    const { fake, admin } = await vault();
    fake.store.addCertificate("k");
    const version = fake.store.version("k");
    version.certificate = quoting(version.key);
    return admin.key("k");
  },
  async CSC() {
    const { fake, open } = await cscForTest();
    const credential = fake.signing.credential("ec");
    credential.certificates = [quoting(credential.key)];
    return open();
  },
  "PKCS#11"() {
    const objects = [...keyObjects(signer.key, "k", "01"), certificateObject(quoting(signer.key), "k", "01")];
    const fake = fakeToken({ objects });
    return fake.openKey(fake.uriOf("object=k"));
  },
  Windows() {
    const certificate = quoting(signer.key);
    const thumbprint = certificate.fingerprint.replaceAll(":", "");
    return fakeStore([{ certificate, key: signer.key }]).openKey(`${MY}?thumbprint=${thumbprint}`);
  },
};

test.each(Object.entries(backends))("%s gives a certificate, not one that it quotes", async (_, open) => {
  const certificates = await (await open()).certificates();
  expect(certificates.map(({ subject }) => subject)).toEqual(["CN=Quoting"]);
});
