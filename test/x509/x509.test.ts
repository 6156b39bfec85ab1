import { createPublicKey, X509Certificate } from "node:crypto";
import { AsnConvert } from "@peculiar/asn1-schema";
import { Certificate } from "@peculiar/asn1-x509";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { fieldsOf } from "../../src/formats/x509/certificate-fields.js";
import { createCertificate, createCsr, issueCertificate } from "../../src/formats/x509/index.js";
import { type Key, KeyhingeError, openKey, openProvider } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { modelService } from "../support/model-service.js";
import { mutationsOf, runs } from "./mutations.js";
import { curveKey, ecKey, edKey, inDays, keyFileOf, onDay, type Party, party, rsaKey } from "./pki.js";

let key: Key;
let ca: Party;
beforeAll(async () => {
  key = await openKey(keyFileOf(ecKey()));
  ca = await party("CN=Root_CA,O=Acme", { preset: "ca" });
});

const selfSigned = (options = {}) => createCertificate(key, { subject: "CN=x", ...options });
const bodyOf = (certificate: X509Certificate) =>
  AsnConvert.parse(certificate.raw, Certificate).tbsCertificate;
const derOf = (pem: string) => Buffer.from(pem.replace(/-----.*-----/g, ""), "base64");

describe("a self-signed certificate", () => {
  test.each([
    ["RS256", () => rsaKey(0)],
    ["PS512", () => rsaKey(0)],
    ["ES256", ecKey],
    ["ES512", () => curveKey("P-521")],
    ["ES256K", () => curveKey("secp256k1")],
    ["Ed25519", edKey],
  ] as const)("verifies under its key with %s", async (algorithm, make) => {
    const { certificate, privateKey } = await party("x", { privateKey: make(), algorithm });
    expect(certificate.checkPrivateKey(privateKey)).toBe(true);
    expect(certificate.verify(createPublicKey(privateKey))).toBe(true);
  });

  test("is by default no CA, lasts a year and has a random serial number", async () => {
    const [one, other] = [await selfSigned(), await selfSigned()];
    expect(one.ca).toBe(false);
    expect(one.serialNumber).toMatch(/^4[0-9A-F]{31}$/);
    expect(one.serialNumber).not.toBe(other.serialNumber);
    expect(Date.parse(one.validFrom)).toBeLessThan(Date.now());
    expect((Date.parse(one.validTo) - Date.now()) / 86_400_000).toBeCloseTo(365, 1);
  });

  test("holds dates on both sides of 2050, and a serial number with its top bit set", async () => {
    const [notBefore, notAfter] = [new Date("2049-12-31T23:59:59Z"), new Date("2050-01-01T00:00:00Z")];
    const certificate = await selfSigned({ notBefore, notAfter, serialNumber: 0x80n });
    expect(bodyOf(certificate).validity).toMatchObject({
      notBefore: { utcTime: notBefore },
      notAfter: { generalTime: notAfter },
    });
    expect(certificate.serialNumber).toBe("80");
  });

  test("has the code-signing usages", async () => {
    const certificate = await selfSigned({ preset: "code-signing" });
    expect(certificate.keyUsage).toEqual(["1.3.6.1.5.5.7.3.3"]);
    expect(certificate.raw.toString("hex")).toContain("0603551d0f0101ff040403020780");
  });

  test("holds each kind of alternative name", async () => {
    const altNames = [
      "DNS:*.Example.com",
      "bücher.example",
      "192.0.2.1",
      "IP:2001:db8::1.2.3.4",
      "::",
      "ops@example.com",
      "spiffe://acme/ci",
    ];
    expect((await selfSigned({ altNames })).subjectAltName).toBe(
      "DNS:*.example.com, DNS:xn--bcher-kva.example, IP Address:192.0.2.1, IP Address:2001:DB8:0:0:0:0:102:304, IP Address:0:0:0:0:0:0:0:0, email:ops@example.com, URI:spiffe://acme/ci",
    );
  });

  test.each([
    [{ altNames: ["a.example,b.example"] }, "not a valid alternative name"],
    [{ altNames: ["DNS:good.example/evil"] }, "not a valid alternative name"],
    [{ altNames: ["300.1.1.1"] }, "not a valid alternative name"],
    [{ altNames: "a.example" }, "array of strings"],
    [{ preset: "codesigning" }, 'Did you mean "code-signing"'],
    [{ keyUsage: ["keyCertSign"] }, 'preset "ca"'],
    [{ extendedKeyUsage: ["codeSignin"] }, 'Did you mean "codeSigning"'],
    [{ pathLength: 1 }, "limits a CA"],
    [{ days: 0 }, "positive"],
    [{ days: 1e9 }, "9999"],
    [{ days: 1, notAfter: inDays(1) }, "not both"],
    [{ notAfter: inDays(-1) }, "before it starts"],
    [{ notBefore: "2030-01-01" }, "must be a Date"],
    [{ serialNumber: 0n }, "positive"],
    [{ extensions: [{ oid: "2.5.29.19", value: Buffer.of(0x30, 0) }] }, "other options set"],
    [{ day: 3 }, 'Did you mean "days"'],
  ])("refuses %o", async (options, message) => {
    expect((await failsWith("INVALID_ARGUMENT", selfSigned(options))).message).toContain(message);
  });

  test("cannot be for a secret key", async () => {
    const provider = await openProvider("memory:");
    await provider.create("mac", { type: "hmac-256" });
    await failsWith("UNSUPPORTED", createCertificate(provider.key("mac"), { subject: "CN=x" }));
  });

  test("is signed by the version whose public key it holds, though the key rotates meanwhile", async () => {
    const service = modelService([ecKey()]);
    service.before = (operation) => operation === "sign" && service.rotate();
    const certificate = await createCertificate(await service.open(), { subject: "CN=x" });
    expect(certificate.checkPrivateKey(service.versions[0].key)).toBe(true);
    expect(certificate.verify(certificate.publicKey)).toBe(true);
  });
});

describe("a subject", () => {
  const valuesOf = async (subject: string) =>
    bodyOf(await selfSigned({ subject })).subject.map((part) =>
      part.map(({ value }) => String(value)).join("|"),
    );

  test.each([
    ["CN=a, O=b, C=US", ["US", "b", "a"]],
    ["/C=US/O=b, c/CN=a\\/z/", ["US", "b, c", "a/z"]],
    ['CN = "Acme, Inc." , o=x', ["x", "Acme, Inc."]],
    ["CN=Acme\\, Inc.\\ ", ["Acme, Inc. "]],
    ["CN=Zo\\C3\\AB 😀", ["Zoë 😀"]],
    ["CN=C++ Tools", ["C++ Tools"]],
    ["CN=a+OU=b,2.5.4.65=c", ["c", "a|b"]],
  ])("%s is read in the order of its notation", async (subject, values) => {
    expect([...(await valuesOf(subject))]).toEqual(values);
  });

  test("is UTF8String, but for the attributes whose type is fixed", async () => {
    const { subject } = bodyOf(await selfSigned({ subject: "/C=US/CN=my_app/emailAddress=a@b.example" }));
    expect([...subject].map(([{ value }]) => value)).toMatchObject([
      { printableString: "US" },
      { utf8String: "my_app" },
      { ia5String: "a@b.example" },
    ]);
  });

  test.each([
    "",
    "Acme",
    "O=Acme, Inc.",
    "CN=",
    "CM=x",
    "C=USA",
    "CN=a\nb",
    "CN=a\\00b",
    "CN=DOMAIN\\user",
    `CN=${"x".repeat(65)}`,
    "serialNumber=a_b",
  ])("%j is refused", (subject) => failsWith("INVALID_ARGUMENT", selfSigned({ subject })));

  test("keeps any text that is escaped", () =>
    fc.assert(
      fc.asyncProperty(fc.string({ unit: "grapheme", minLength: 1, maxLength: 8 }), async (text) => {
        fc.pre([...text].length <= 64 && !/^\s|\s$|\ufffd/.test(text));
        expect([...(await valuesOf(`CN=${text.replace(/[\\,+"]/g, "\\$&")}`))]).toEqual([text]);
      }),
      runs(40),
    ));
});

describe("issuing", () => {
  const request = (options = {}) => createCsr(key, { subject: "CN=Leaf", ...options });

  test("takes the names and usages of the request, and the issuer's name byte for byte", async () => {
    const leaf = await issueCertificate(
      ca.key,
      await request({ preset: "tls-server", altNames: ["a.example"] }),
    );
    expect(leaf.checkIssued(ca.certificate) && leaf.verify(ca.certificate.publicKey)).toBe(true);
    expect(leaf).toMatchObject({
      subject: "CN=Leaf",
      subjectAltName: "DNS:a.example",
      keyUsage: ["1.3.6.1.5.5.7.3.1"],
    });
    expect(leaf.publicKey.equals(await key.publicKey())).toBe(true);
    expect(fieldsOf(leaf).issuer.encoded).toEqual(fieldsOf(ca.certificate).subject.encoded);
  });

  test("lets options replace them", async () => {
    const csr = await request({ preset: "ca", altNames: ["a.example"] });
    const leaf = await issueCertificate(ca.key, csr, {
      subject: "CN=Other",
      preset: "code-signing",
      altNames: [],
    });
    expect(leaf).toMatchObject({
      subject: "CN=Other",
      ca: false,
      subjectAltName: undefined,
      keyUsage: ["1.3.6.1.5.5.7.3.3"],
    });
  });

  test("makes a CA only when told to", async () => {
    const csr = await request({ preset: "ca" });
    await failsWith("INVALID_ARGUMENT", issueCertificate(ca.key, csr));
    expect((await issueCertificate(ca.key, csr, { preset: "ca" })).ca).toBe(true);
  });

  test("by default ends with the issuer", async () => {
    const brief = await party("Brief", { preset: "ca", days: 10 });
    expect((await issueCertificate(brief.key, await request())).validTo).toBe(brief.certificate.validTo);
  });

  test("refuses an issuer that is unfit", async () => {
    const csr = await request();
    await failsWith("INVALID_CONFIG", issueCertificate(key, csr));
    await failsWith("CERTIFICATE_MISMATCH", issueCertificate((await party("No CA")).key, csr));
    await failsWith(
      "CERTIFICATE_MISMATCH",
      issueCertificate(await openKey(keyFileOf(ecKey()), { certificate: ca.certificate }), csr),
    );
    const last = await party("Last", { preset: "ca", pathLength: 0 });
    await failsWith("CERTIFICATE_MISMATCH", issueCertificate(last.key, csr, { preset: "ca" }));
    const expired = await onDay(4000, () => failsWith("CERTIFICATE_MISMATCH", issueCertificate(ca.key, csr)));
    expect(expired.message).toContain("expired at");
  });

  test("reads a request however it was saved", async () => {
    const pem = await request();
    const forms = [
      derOf(pem),
      derOf(pem).toString("base64"),
      `\ufeff${pem.replaceAll("\n", "\r\n")}`,
      Buffer.from(`\ufeff${pem}`, "utf16le"),
      JSON.stringify(pem),
      pem.replaceAll("\n", " "),
      `0. Our request -----\n${ca.certificate}${pem.replaceAll("CERTIFICATE", "NEW CERTIFICATE")}`,
    ];
    for (const form of forms) expect((await issueCertificate(ca.key, form)).subject).toBe("CN=Leaf");
    await failsWith("INVALID_KEY_DATA", issueCertificate(ca.key, pem + pem));
    await failsWith("INVALID_KEY_DATA", issueCertificate(ca.key, String(ca.certificate)));
  });

  test("refuses a request that was edited", async () => {
    const der = derOf(await request());
    der.write("Loaf", der.indexOf("Leaf"));
    expect((await failsWith("INTEGRITY", issueCertificate(ca.key, der))).message).toContain(
      "does not verify",
    );
  });

  test("answers a damaged request with a KeyhingeError, or with what was asked for", async () => {
    const original = derOf(await request({ altNames: ["a.example"] }));
    const check = async (mutant: Buffer) => {
      const result = await issueCertificate(ca.key, mutant).catch((error) => error);
      if (result instanceof X509Certificate)
        expect(result).toMatchObject({ subject: "CN=Leaf", subjectAltName: "DNS:a.example" });
      else expect(result).toBeInstanceOf(KeyhingeError);
    };
    await fc.assert(fc.asyncProperty(mutationsOf(original), check), runs(300));
  });
});
