import { sign, X509Certificate } from "node:crypto";
import { AsnConvert } from "@peculiar/asn1-schema";
import * as asn from "@peculiar/asn1-x509";
import { beforeAll, describe, expect, test } from "vitest";
import { PURPOSES } from "../../src/formats/x509/extensions.js";
import { findPath } from "../../src/formats/x509/path.js";
import { ecKey, inDays, type Party, type Pki, party, testPki } from "./pki.js";

let pki: Pki;
beforeAll(async () => {
  pki = await testPki();
});

const faultOf = ({ chain }: Pick<Party, "chain">, rules = {}) =>
  findPath(chain[0], {
    roots: [pki.roots],
    intermediates: chain,
    at: new Date(),
    purposes: [PURPOSES.codeSigning],
    ...rules,
  }).fault;

/** What keyhinge refuses to issue: a certificate edited and signed again. */
function reissued(
  { certificate }: Party,
  issuer: Party,
  edit: (body: asn.TBSCertificate) => void,
  hash = "sha256",
) {
  const parsed = AsnConvert.parse(certificate.raw, asn.Certificate);
  const body = parsed.tbsCertificate;
  body.issuer = AsnConvert.parse(issuer.certificate.raw, asn.Certificate).tbsCertificate.subject;
  if (hash === "sha1") body.signature.algorithm = "1.2.840.10045.4.1";
  edit(body);
  const signatureValue = new Uint8Array(
    sign(hash, Buffer.from(AsnConvert.serialize(body)), issuer.privateKey),
  ).buffer;
  const whole = new asn.Certificate({
    tbsCertificate: body,
    signatureAlgorithm: body.signature,
    signatureValue,
  });
  return new X509Certificate(Buffer.from(AsnConvert.serialize(whole)));
}

describe("a path", () => {
  test("is found in any order, past certificates that only share a name", async () => {
    const { signer, ca, root } = pki;
    const twin = await party("Issuing CA", { issuer: root, preset: "ca" });
    const rules = { roots: [root.certificate], at: new Date(), purposes: undefined };
    const { chain, fault } = findPath(signer.certificate, {
      ...rules,
      intermediates: [twin.certificate, ca.certificate],
    });
    expect(fault).toBeUndefined();
    expect(chain.map(String)).toEqual(signer.chain.map(String));
  });

  test("may end at an intermediate, or at the signer itself", () => {
    expect(faultOf(pki.signer, { roots: [pki.ca.certificate] })).toBeUndefined();
    expect(faultOf(pki.signer, { roots: [pki.signer.certificate] })).toBeUndefined();
  });

  test("goes round an expired cross-certificate", async () => {
    const expired = await party("Issuing CA", {
      issuer: pki.root,
      preset: "ca",
      privateKey: pki.ca.privateKey,
      notBefore: inDays(-9),
      days: 1,
    });
    expect(faultOf({ chain: [pki.signer.certificate, expired.certificate] })).toMatch(
      /Issuing CA.*expired at/,
    );
    expect(
      faultOf({ chain: [pki.signer.certificate, expired.certificate, pki.ca.certificate] }),
    ).toBeUndefined();
  });

  test("does not end at a root that merely has the trusted one's name", async () => {
    expect(faultOf((await testPki()).signer)).toMatch(/CN=Root.*not one of the trusted roots/);
  });

  test("names the issuer that is missing", () => {
    expect(faultOf({ chain: [pki.signer.certificate] })).toContain('It names "CN=Issuing CA" as its issuer');
  });

  test("is valid only between its dates", () => {
    expect(faultOf(pki.signer, { at: inDays(-11) })).toContain("not valid before");
    expect(faultOf(pki.signer, { at: inDays(400) })).toContain("expired at");
  });

  test("does not pass through a certificate that is no CA's", async () => {
    const forged = reissued(await party("Forged"), pki.signer, () => {});
    expect(faultOf({ chain: [forged, ...pki.signer.chain] })).toMatch(/CN=Signer.*is not a CA's/);
  });

  test("ends at a certificate of version 1 only if that is a root's", async () => {
    const old = (subject: Party, issuer: Party) =>
      reissued(subject, issuer, (body) => Object.assign(body, { version: 0, extensions: undefined }));
    expect(faultOf(pki.signer, { roots: [old(pki.root, pki.root)] })).toBeUndefined();
    const forged = reissued(await party("Forged"), pki.signer, () => {});
    expect(faultOf({ chain: [forged] }, { roots: [old(pki.signer, pki.ca)] })).toContain("is not a CA's");
  });

  test("has no certificate that was altered outside what its issuer signed", async () => {
    const otherAlgorithm = AsnConvert.parse(pki.signer.certificate.raw, asn.Certificate);
    otherAlgorithm.signatureAlgorithm.parameters = null;
    const altered = [Buffer.from(AsnConvert.serialize(otherAlgorithm))];
    while (altered.length < 2) {
      // OpenSSL clears an unused bit, so it must be zero already.
      const raw = Buffer.from(reissued(pki.signer, pki.ca, () => {}).raw);
      raw[raw.length - AsnConvert.parse(raw, asn.Certificate).signatureValue.byteLength - 1] = 1;
      if (raw.at(-1)! % 2 === 0) altered.push(raw);
    }
    for (const raw of altered)
      expect(faultOf({ chain: [new X509Certificate(raw), ...pki.ca.chain] })).toContain("was not signed by");
  });

  test("does not pass through a CA that may not issue", async () => {
    const ca = await party("Lists only", { issuer: pki.root, preset: "ca", keyUsage: ["cRLSign"] });
    expect(faultOf({ chain: [reissued(pki.signer, ca, () => {}), ...ca.chain] })).toContain(
      "does not allow issuing",
    );
  });

  test("keeps to path lengths", async () => {
    const top = await party("Top", { issuer: pki.root, preset: "ca", pathLength: 1 });
    const middle = await party("Middle", { issuer: top, preset: "ca" });
    const low = await party("Low", { issuer: middle, preset: "ca" });
    expect(faultOf(await party("Leaf", { issuer: middle }))).toBeUndefined();
    expect(faultOf(await party("Leaf", { issuer: low }))).toMatch(/CN=Top.*path length/);
  });

  test("must allow signing, and the purpose at every step", async () => {
    expect(faultOf(await party("x", { issuer: pki.ca, keyUsage: ["keyAgreement"] }))).toContain(
      "does not allow signing",
    );
    expect(faultOf(await party("x", { issuer: pki.ca, preset: "tls-server" }))).toContain(
      "does not allow codeSigning",
    );
    const web = await party("Web CA", { issuer: pki.root, preset: "ca", extendedKeyUsage: ["serverAuth"] });
    expect(faultOf(await party("x", { issuer: web, preset: "code-signing" }))).toMatch(/Web CA.*codeSigning/);
  });

  test("has no critical extension that is not understood", async () => {
    const withExtension = (critical) =>
      party("x", { issuer: pki.ca, extensions: [{ oid: "1.2.3.4", critical, value: Buffer.of(5, 0) }] });
    expect(faultOf(await withExtension(false))).toBeUndefined();
    expect(faultOf(await withExtension(true))).toContain("(1.2.3.4)");
  });

  test("has no link made with SHA-1", () => {
    expect(faultOf({ chain: [reissued(pki.signer, pki.ca, () => {}, "sha1"), ...pki.ca.chain] })).toContain(
      "SHA-1",
    );
  });

  test("is given up on when certificates issue each other in too many ways", async () => {
    const privateKey = ecKey();
    const loop = await Promise.all(
      Array.from({ length: 20 }, () => party("Loop", { preset: "ca", privateKey })),
    );
    const leaf = await party("x", { issuer: loop[0] });
    expect(faultOf({ chain: [leaf.certificate, ...loop.map(({ certificate }) => certificate)] })).toContain(
      "not one of the trusted",
    );
  });
});

describe("name constraints", () => {
  let ca: Party;
  beforeAll(async () => {
    const subtrees = (...names) =>
      new asn.GeneralSubtrees(
        names.map((name) => new asn.GeneralSubtree({ base: new asn.GeneralName(name) })),
      );
    const value = new asn.AttributeValue({ printableString: "ACME" });
    const directoryName = new asn.Name([
      new asn.RelativeDistinguishedName([new asn.AttributeTypeAndValue({ type: "2.5.4.10", value })]),
    ]);
    const constraints = new asn.NameConstraints({
      permittedSubtrees: subtrees(
        { directoryName },
        { dNSName: "acme.example" },
        { rfc822Name: "acme.example" },
        { iPAddress: "10.0.0.0/8" },
        { uniformResourceIdentifier: ".acme.example" },
      ),
      excludedSubtrees: subtrees({ dNSName: "secret.acme.example" }),
    });
    const extensions = [
      { oid: "2.5.29.30", critical: true, value: Buffer.from(AsnConvert.serialize(constraints)) },
    ];
    ca = await party("Constrained", { issuer: pki.root, preset: "ca", extensions });
  });

  test("permit the names within them", async () => {
    const altNames = [
      "acme.example",
      "www.acme.example",
      "a@acme.example",
      "10.1.2.3",
      "https://ci.acme.example/x",
    ];
    expect(faultOf(await party("CN=x,O=Acme", { issuer: ca, altNames }))).toBeUndefined();
  });

  test.each([
    ["CN=x,O=Acme Evil", []],
    ["E=a@evil.example,O=Acme", []],
    ["O=Acme", ["notacme.example"]],
    ["O=Acme", ["a.secret.acme.example"]],
    ["O=Acme", ["a@sub.acme.example"]],
    ["O=Acme", ["11.0.0.1"]],
    ["O=Acme", ["::1"]],
    ["O=Acme", ["https://evil.example/.acme.example"]],
  ])("refuse %s with %j", async (subject, altNames) => {
    expect(faultOf(await party(subject, { issuer: ca, altNames }))).toContain("name constraints");
  });
});
