import { createHash, verify } from "node:crypto";
import { createReadStream, readFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { ContentInfo, SignedData } from "@peculiar/asn1-cms";
import { AsnConvert } from "@peculiar/asn1-schema";
import { Certificate } from "@peculiar/asn1-x509";
import * as asn1 from "asn1js";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { signCms, signCmsMany, verifyCms } from "../../src/formats/cms/index.js";
import { createCertificate } from "../../src/formats/x509/index.js";
import { openKey, openProvider } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { root } from "../support/files.js";
import { modelService } from "../support/model-service.js";
import { mutationsOf, runs } from "../x509/mutations.js";
import {
  curveKey,
  ecKey,
  edKey,
  inDays,
  keyFileOf,
  onDay,
  type Pki,
  party,
  rsaKey,
  testPki,
} from "../x509/pki.js";

const content = Buffer.from("The release, version 1\n");
let pki: Pki;
let signature: Uint8Array;
beforeAll(async () => {
  pki = await testPki(rsaKey(0));
  ({ signature } = await signCms(pki.signer.key, content));
});

const check = (given = signature, options = {}) =>
  verifyCms(given, { content, roots: pki.roots, ...options });
const parse = (der: Uint8Array) => AsnConvert.parse(AsnConvert.parse(der, ContentInfo).content, SignedData);
const attributeTypes = (der: Uint8Array) =>
  parse(der).signerInfos[0].signedAttrs!.map(({ attrType }) => attrType.replace("1.2.840.113549.1.9.", ""));

function edited(der: Uint8Array, edit: (signedData: SignedData) => void) {
  const signedData = parse(der);
  edit(signedData);
  const contentInfo = new ContentInfo({
    contentType: "1.2.840.113549.1.7.2",
    content: AsnConvert.serialize(signedData),
  });
  return Buffer.from(AsnConvert.serialize(contentInfo));
}

/** The signed attributes as they are signed, cut out with asn1js. */
function signedAttributes(der: Uint8Array) {
  const parts = (value: any) => value.valueBlock.value;
  const [signer] = parts(parts(parts(parts(asn1.fromBER(der).result)[1])[0]).at(-1));
  const attributes = parts(signer)[3];
  return {
    message: Buffer.concat([Buffer.of(0x31), attributes.valueBeforeDecodeView.subarray(1)]),
    each: parts(attributes).map((entry) => Buffer.from(entry.valueBeforeDecodeView)),
  };
}

describe("signing", () => {
  test.each([
    ["RS384", () => rsaKey(0)],
    ["PS256", () => rsaKey(0)],
    ["ES256", ecKey],
    ["ES512", () => curveKey("P-521")],
    ["Ed25519", edKey],
  ] as const)("with %s is trusted, detached and attached", async (algorithm, make) => {
    const { key } = await party("x", { issuer: pki.ca, privateKey: make() });
    expect(await check((await signCms(key, content, { algorithm })).signature)).toMatchObject({
      trusted: true,
      content: undefined,
    });
    const attached = await signCms(key, content, { algorithm, attached: true });
    expect(await check(attached.signature, { content: undefined })).toMatchObject({ trusted: true, content });
  });

  test("holds the chain, and the CAdES attributes in DER order", () => {
    expect(parse(signature).certificates).toHaveLength(3);
    expect([...attributeTypes(signature)].sort()).toEqual(["16.2.47", "3", "4", "5"]);
    const { message, each } = signedAttributes(signature);
    expect(each).toEqual(each.toSorted(Buffer.compare));
    expect(
      verify(
        "sha256",
        message,
        pki.signer.certificate.publicKey,
        Buffer.from(parse(signature).signerInfos[0].signature.buffer),
      ),
    ).toBe(true);
  });

  test("gives the same for bytes, text, a stream and a digest, and can leave out the time", async () => {
    const digest = createHash("sha256").update(content).digest();
    const inputs = [
      content,
      String(content),
      Readable.from([content.subarray(0, 5), content.subarray(5)]),
      { digest },
    ];
    const outcomes = await signCmsMany(pki.signer.key, inputs, { signingTime: false });
    expect(new Set(outcomes.map((outcome) => Buffer.from(outcome.signature!).toString("hex"))).size).toBe(1);
    expect(attributeTypes(outcomes[0].signature!)).not.toContain("5");
    expect((await check(outcomes[0].signature, { content: { digest } })).trusted).toBe(true);
  });

  test("holds any content, the empty one too", () =>
    fc.assert(
      fc.asyncProperty(fc.uint8Array({ maxLength: 70_000, size: "max" }), async (bytes) => {
        const signed = await signCms(pki.signer.key, bytes, { attached: true });
        const verdict = await check(signed.signature, { content: undefined });
        expect(Buffer.compare(verdict.content!, bytes)).toBe(0);
      }),
      { ...runs(6), examples: [[new Uint8Array()], [new Uint8Array(127)], [new Uint8Array(128)]] },
    ));

  test("reports an input that fails, and signs the rest", async () => {
    const seen: number[] = [];
    const inputs = [content, createReadStream("no such file"), { digest: Buffer.alloc(20) }, content];
    const outcomes = await signCmsMany(pki.signer.key, inputs, { onResult: (_, index) => seen.push(index) });
    expect(outcomes.map(({ error }) => error?.code)).toEqual([
      undefined,
      "NOT_FOUND",
      "INVALID_ARGUMENT",
      undefined,
    ]);
    expect(seen.sort()).toEqual([0, 1, 2, 3]);
    expect((await check(outcomes[3].signature)).trusted).toBe(true);
  });

  test("refuses a certificate that is missing, another key's, expired or not for signing, before it asks the key", async () => {
    const service = modelService([ecKey()]);
    await failsWith(
      "CERTIFICATE_MISMATCH",
      signCms(await service.open({ certificate: pki.signer.chain }), content),
    );
    const { certificate } = await party("x", {
      privateKey: service.versions[0].key,
      keyUsage: ["keyAgreement"],
    });
    await failsWith("CERTIFICATE_MISMATCH", signCms(await service.open({ certificate }), content));
    expect(service.requests).not.toContain("sign");
    await failsWith("INVALID_CONFIG", signCms(await openKey(keyFileOf(ecKey())), content));
    await onDay(400, () => failsWith("CERTIFICATE_MISMATCH", signCms(pki.signer.key, content)));
  });

  test("needs only the permission to sign", async () => {
    const service = modelService([pki.signer.privateKey]);
    service.denied = ["describe", "versions"];
    const signed = await signCms(await service.open({ certificate: pki.signer.chain }), content);
    expect((await check(signed.signature)).trusted).toBe(true);
  });

  test("refuses bad arguments, and stops when aborted", async () => {
    const { key } = pki.signer;
    await failsWith("INVALID_ARGUMENT", signCms(key, content, { detached: true } as any));
    await failsWith("INVALID_ARGUMENT", signCms(key, 7 as any));
    await failsWith("INVALID_ARGUMENT", signCms("file:key" as any, content));
    await failsWith("INVALID_ARGUMENT", signCms(key, { digest: Buffer.alloc(32) }, { attached: true }));
    const controller = new AbortController();
    async function* endless() {
      for (;;) yield controller.abort() ?? content;
    }
    await failsWith("ABORTED", signCms(key, endless(), { signal: controller.signal }));
  });
});

describe("verifying", () => {
  test("reports the chain, and that revocation was not checked", async () => {
    const { signers, ...verdict } = await check();
    expect(verdict).toEqual({
      trusted: true,
      intact: true,
      reason: undefined,
      revocation: "not-checked",
      content: undefined,
    });
    expect(signers[0].chain.map(({ subject }) => subject)).toEqual(["CN=Signer", "CN=Issuing CA", "CN=Root"]);
  });

  test("trusts what version 0.1 signed and timestamped", async () => {
    const fixture = (name: string) => readFileSync(join(root, "test/fixtures/code-signing-v1", name));
    const verdict = await onDay(20_000, () =>
      verifyCms(fixture("signed.p7m"), { roots: fixture("root.pem") }),
    );
    expect(String(verdict.content)).toBe("Sample\n");
  });

  test("trusts nothing without roots or a key, though the signature holds its own root", async () => {
    expect(await check(signature, { roots: undefined })).toMatchObject({ intact: true, trusted: false });
    expect(await check(signature, { roots: [] })).toMatchObject({ intact: true, trusted: false });
  });

  test("gives attached content only when it is trusted, and compares it with any that is given", async () => {
    const attached = (await signCms(pki.signer.key, content, { attached: true })).signature;
    expect(await verifyCms(attached)).toMatchObject({ intact: true, content: undefined });
    expect((await check(attached)).trusted).toBe(true);
    expect((await check(attached, { content: "other" })).intact).toBe(false);
    const swapped = Buffer.from(attached);
    swapped.write("Our", swapped.indexOf("The release"));
    expect(await check(swapped)).toMatchObject({ intact: false, content: undefined });
  });

  test("rejects other content, other roots and a later time", async () => {
    expect(await check(signature, { content: "other" })).toMatchObject({
      intact: false,
      reason: expect.stringContaining("was changed"),
    });
    expect(await check(signature, { roots: (await testPki()).roots })).toMatchObject({
      intact: true,
      trusted: false,
    });
    expect((await check(signature, { at: inDays(400) })).reason).toContain("expired");
  });

  test("does not go by the time that the signer claims", async () => {
    expect((await onDay(400, () => check())).trusted).toBe(false);
  });

  test("trusts a key's enabled versions, and with roots demands both", async () => {
    const key = (await openProvider("memory:")).key("release");
    await key.import(pki.signer.privateKey);
    await key.rotate();
    expect((await check(signature, { key, roots: undefined })).trusted).toBe(true);
    expect((await check(signature, { key, roots: (await testPki()).roots })).trusted).toBe(false);
    await key.update({ version: 1, enabled: false });
    expect((await check(signature, { key })).reason).toContain("not for an enabled version");
  });

  test("demands a purpose that is for signing, or the one named", async () => {
    const server = await party("Server", { issuer: pki.ca, preset: "tls-server" });
    const signed = (await signCms(server.key, content)).signature;
    expect((await check(signed)).reason).toContain("extended key usage");
    expect((await check(signed, { purpose: "any" })).trusted).toBe(true);
    expect((await check(signature, { purpose: "emailProtection" })).trusted).toBe(false);
  });

  test("takes certificates that the signature lacks, without trusting them", async () => {
    const bare = edited(signature, (signedData) => delete signedData.certificates);
    expect((await check(bare)).reason).toContain("neither in the signature");
    expect((await check(bare, { intermediates: pki.signer.chain })).trusted).toBe(true);
    expect((await check(bare, { intermediates: pki.signer.chain, roots: undefined })).trusted).toBe(false);
  });

  test("rejects another certificate for the same key", async () => {
    const serialNumber = BigInt(`0x${pki.signer.certificate.serialNumber}`);
    const other = await createCertificate(pki.signer.key, { subject: "CN=Issuing CA", serialNumber });
    const swapped = edited(signature, (signedData) => {
      signedData.certificates!.length = 1;
      signedData.certificates![0].certificate = AsnConvert.parse(other.raw, Certificate);
    });
    expect((await check(swapped, { roots: other })).reason).toContain("not the one that was signed for");
  });

  test("does not take a certificate that is quoted inside another for that one", async () => {
    const value = Buffer.from(new asn1.Utf8String({ value: `\n${pki.root.certificate}` }).toBER());
    const quoting = await party("Quoting", { issuer: pki.ca, extensions: [{ oid: "1.2.3.4", value }] });
    expect(quoting.certificate.subject).toBe("CN=Quoting");
    const { trusted, signers } = await check((await signCms(quoting.key, content)).signature);
    expect([trusted, signers[0].chain[0].subject]).toEqual([true, "CN=Quoting"]);
  });

  test("does not take signed attributes for content that was signed without any", async () => {
    const stripped = edited(signature, ({ signerInfos }) => delete signerInfos[0].signedAttrs);
    expect((await check(stripped, { content: signedAttributes(signature).message })).intact).toBe(false);
  });

  test("of several signers needs all intact and one trusted", async () => {
    const stranger = await party("Stranger");
    const beside = async (signed: Buffer | string) => {
      const other = parse((await signCms(stranger.key, signed)).signature);
      return edited(signature, ({ signerInfos, certificates }) => {
        signerInfos.push(...other.signerInfos);
        certificates!.push(...other.certificates!);
      });
    };
    const verdict = await check(await beside(content));
    expect([verdict.trusted, verdict.signers.map(({ trusted }) => trusted).sort()]).toEqual([
      true,
      [false, true],
    ]);
    expect((await check(await beside("other"))).trusted).toBe(false);
    expect((await check(edited(signature, ({ signerInfos }) => signerInfos.splice(0)))).reason).toContain(
      "no signature",
    );
  });

  test("reads PEM, base64 and zero padding, but no other data after the signature", async () => {
    const base64 = Buffer.from(signature).toString("base64");
    const pem = `-----BEGIN PKCS7-----\r\n${base64}\r\n-----END PKCS7-----\r\n`;
    for (const form of [
      base64,
      pem,
      Buffer.from(`\ufeff${pem}`, "utf16le"),
      Buffer.concat([signature, Buffer.alloc(99)]),
    ])
      expect((await check(form as any)).trusted).toBe(true);
    expect((await check(Buffer.concat([signature, content]))).intact).toBe(false);
  });

  test("throws for the caller's own faults", async () => {
    await failsWith("INVALID_ARGUMENT", verifyCms(signature, { roots: pki.roots }));
    await failsWith("INVALID_ARGUMENT", verifyCms(signature, { content, root: pki.roots } as any));
    await failsWith("INVALID_ARGUMENT", verifyCms(signature, { content, crls: [] }));
    await failsWith("INVALID_KEY_DATA", check(signature, { roots: "roots.pem" }));
    await failsWith("NOT_FOUND", check(signature, { content: createReadStream("no such file") }));
  });

  test("refuses deep nesting and countless parts", async () => {
    const start = Buffer.from("30800600", "hex");
    for (const rest of [Buffer.alloc(2e6, "3080", "hex"), Buffer.alloc(2e6, "0500", "hex")])
      expect((await check(Buffer.concat([start, rest]))).reason).toContain("too many parts");
  });

  test("refuses an identifier of many megabytes undecoded", async () => {
    const huge = Buffer.concat([
      Buffer.from("30800683f00000", "hex"),
      Buffer.alloc(0xf00000, 1),
      Buffer.alloc(2),
    ]);
    expect((await check(huge)).reason).toContain("too long");
  });

  test("rejects a certificate whose key is the point at infinity, which can abort Node", async () => {
    const { key } = await party("x");
    const forged = edited((await signCms(key, content)).signature, ({ certificates }) => {
      certificates![0].certificate!.tbsCertificate.subjectPublicKeyInfo.subjectPublicKey = new ArrayBuffer(1);
      certificates![0].certificate!.tbsCertificateRaw = undefined;
    });
    expect((await check(forged, { key })).reason).toContain("public key cannot be read");
  });

  test("never throws on a damaged signature, and never trusts other content or another signer", async () => {
    const original = (await signCms(pki.signer.key, content, { attached: true })).signature;
    const property = fc.asyncProperty(mutationsOf(original), async (mutant) => {
      const verdict = await check(mutant);
      if (!verdict.trusted) return void expect(verdict.reason).toBeTruthy();
      expect(verdict.content).toEqual(content);
      expect(verdict.signers[0].chain[0].subject).toBe("CN=Signer");
    });
    await fc.assert(property, runs(300));
  });
});
