import { sign } from "node:crypto";
import { AsnConvert, OctetString } from "@peculiar/asn1-schema";
import * as asn from "@peculiar/asn1-x509";
import fc from "fast-check";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { signCms, verifyCms } from "../../src/formats/cms/index.js";
import { KeyhingeError } from "../../src/index.js";
import { startTimestampFake } from "../fakes/timestamp/index.js";
import { failsWith } from "../support/errors.js";
import { mutationsOf, runs } from "./mutations.js";
import { ecKey, inDays, onDay, type Party, type Pki, party, testPki } from "./pki.js";

let pki: Pki;
let signature: Uint8Array;
beforeAll(async () => {
  pki = await testPki();
  ({ signature } = await signCms(pki.signer.key, "a"));
});

const bodyOf = ({ certificate }: Party) => AsnConvert.parse(certificate.raw, asn.Certificate).tbsCertificate;
const extension = (extnID: string, value: unknown, critical = false) =>
  new asn.Extension({ extnID, critical, extnValue: new OctetString(AsnConvert.serialize(value)) });

function crl(
  issuer: Party,
  {
    revoked = undefined as Party | undefined,
    reason = 4 as number | null,
    entryExtensions = [] as asn.Extension[],
    days = 7,
    crlExtensions = undefined as any,
  } = {},
) {
  const { subject, signature: algorithm } = bodyOf(issuer);
  const entry = (of: Party) =>
    new asn.RevokedCertificate({
      userCertificate: bodyOf(of).serialNumber,
      revocationDate: new asn.Time(inDays(-1)),
      crlEntryExtensions:
        reason === null ? undefined : [extension("2.5.29.21", new asn.CRLReason(reason)), ...entryExtensions],
    });
  const tbsCertList = new asn.TBSCertList({
    version: 1,
    signature: algorithm,
    issuer: subject,
    thisUpdate: new asn.Time(inDays(days - 7)),
    nextUpdate: new asn.Time(inDays(days)),
    revokedCertificates: revoked && [entry(revoked)],
    crlExtensions,
  });
  const signed = new Uint8Array(
    sign("sha256", Buffer.from(AsnConvert.serialize(tbsCertList)), issuer.privateKey),
  );
  return Buffer.from(
    AsnConvert.serialize(
      new asn.CertificateList({ tbsCertList, signatureAlgorithm: algorithm, signature: signed.buffer }),
    ),
  );
}

const check = (crls: Buffer[], given = signature) =>
  verifyCms(given, { content: "a", roots: pki.roots, crls });

test("lists that cover the chain make it checked", async () => {
  expect(await check([crl(pki.root), crl(pki.ca, { revoked: pki.authority })])).toMatchObject({
    trusted: true,
    revocation: "checked",
  });
});

test("a revoked signer or CA is not trusted, even beside an older list", async () => {
  expect((await check([crl(pki.root), crl(pki.ca), crl(pki.ca, { revoked: pki.signer })])).reason).toMatch(
    /Signer.*revoked/,
  );
  expect((await check([crl(pki.root, { revoked: pki.ca }), crl(pki.ca)])).reason).toMatch(
    /Issuing CA.*revoked/,
  );
});

test("a list that is missing, stale, forged or a delta covers nothing", async () => {
  const delta = [extension("2.5.29.27", new asn.BaseCRLNumber(1), true)];
  const lists = [
    [],
    [crl(pki.ca, { days: -1 })],
    [crl({ ...pki.ca, privateKey: ecKey() })],
    [crl(pki.ca, { crlExtensions: delta })],
  ];
  for (const list of lists)
    expect(await check([crl(pki.root), ...list])).toMatchObject({
      trusted: false,
      revocation: "not-checked",
      reason: expect.stringContaining("no current"),
    });
});

test("a partition covers only the certificates that point to it", async () => {
  const named = (uniformResourceIdentifier: string) => ({
    distributionPoint: new asn.DistributionPointName({
      fullName: [new asn.GeneralName({ uniformResourceIdentifier })],
    }),
  });
  const points = new asn.CRLDistributionPoints([new asn.DistributionPoint(named("http://ca.invalid/1"))]);
  const { key } = await party("x", {
    issuer: pki.ca,
    extensions: [{ oid: "2.5.29.31", value: Buffer.from(AsnConvert.serialize(points)) }],
  });
  const signed = (await signCms(key, "a")).signature;
  const trustedWith = async (limits: object) => {
    const crlExtensions = [extension("2.5.29.28", new asn.IssuingDistributionPoint(limits), true)];
    return (await check([crl(pki.root), crl(pki.ca, { crlExtensions })], signed)).trusted;
  };
  expect(await trustedWith({ ...named("http://ca.invalid/1"), onlyContainsUserCerts: true })).toBe(true);
  expect(await trustedWith(named("http://ca.invalid/2"))).toBe(false);
  expect(await trustedWith({ onlyContainsCACerts: true })).toBe(false);
});

test("a timestamp outlives a later revocation, unless the key was compromised", async () => {
  const authority = await startTimestampFake(pki.authority);
  onTestFinished(authority.close);
  authority.time = inDays(-2);
  const stamped = (await signCms(pki.signer.key, "a", { timestamp: authority.url })).signature;
  expect((await check([crl(pki.root), crl(pki.ca, { revoked: pki.signer })], stamped)).trusted).toBe(true);
  expect(
    (await check([crl(pki.root), crl(pki.ca, { revoked: pki.signer, reason: 1 })], stamped)).trusted,
  ).toBe(false);
  const entryExtensions = [extension("2.5.29.24", new asn.InvalidityDate(inDays(-3)))];
  const invalidBefore = crl(pki.ca, { revoked: pki.signer, entryExtensions });
  expect((await check([crl(pki.root), invalidBefore], stamped)).trusted).toBe(false);
});

test.each([
  ["retired later", -2, 4, true],
  ["retired earlier", 0, 4, false],
  ["compromised later", -2, 1, false],
  ["revoked later without a reason", -2, null, false],
])("the timestamp of an authority that was %s", async (_, day, reason, counts) => {
  const authority = await startTimestampFake(pki.authority);
  onTestFinished(authority.close);
  authority.time = inDays(day);
  const stamped = (await signCms(pki.signer.key, "a", { timestamp: authority.url })).signature;
  const crls = [crl(pki.root), crl(pki.ca, { revoked: pki.authority, reason })];
  const { trusted, signers } = await onDay(400, () => check(crls, stamped));
  expect([trusted, signers[0].timestamp!.trusted]).toEqual([counts, counts]);
});

test("a damaged list never clears a revoked signer", async () => {
  await failsWith("INVALID_KEY_DATA", check([Buffer.from("no list")]));
  const roots = pki.ca.certificate;
  const property = fc.asyncProperty(mutationsOf(crl(pki.ca, { revoked: pki.signer })), async (mutant) => {
    const result = await verifyCms(signature, { content: "a", roots, crls: [mutant] }).catch(
      (error) => error,
    );
    if (!(result instanceof KeyhingeError)) expect(result.trusted ?? result).toBe(false);
  });
  await fc.assert(property, runs(100));
});
