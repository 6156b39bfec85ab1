import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { KeyhingeError, openKey } from "../../src/index.js";
import { collect } from "../../src/testing/checks.js";
import type { Installed } from "../fakes/windows/index.js";
import { certifiedKeys } from "../support/certified-keys.js";
import { failsWith } from "../support/errors.js";
import { fakeStore, MY } from "./support.js";

const { root, issuer, signer, mail, p256, p521 } = certifiedKeys;
const all = () => [{ ...signer, issuers: [issuer, root] }, mail, p256, { certificate: p521.certificate }];
const spaced = signer.thumbprint.toLowerCase().replace(/..(?!$)/g, "$& ");

test.skipIf(process.platform === "win32")("elsewhere it is UNSUPPORTED, with the way out", async () => {
  expect((await failsWith("UNSUPPORTED", openKey(`${MY}?subject=Anybody`))).message).toContain("file:");
});

test.each([
  `${MY}?thumbprint=${signer.thumbprint}`,
  `${MY}?thumbprint=${spaced}`,
  `${MY}?thumbprint=\u200e${spaced}\u00a0`,
  `${MY}?thumbprint=%E2%80%8E${encodeURIComponent(spaced)}`,
  `${MY}?thumbprint=?${spaced}`,
  `${MY}?thumbprint=${signer.certificate.fingerprint256}`,
  `${MY}?subject=release SIGNER`,
  `${MY}?subject=\u200eRelease Signer `,
  `${MY}?subject=żółw, inc`,
  `${MY}?subject=CN=Release Signer, O="Żółw, Inc.", S=Pomorskie, C=PL`,
  `${MY}?subject=C=PL,ST=Pomorskie,O=Żółw\\, Inc.,CN=Release Signer`,
  "windows://currentuser?subject=Release Signer",
  "windows:CurrentUser\\My?subject=Release Signer",
])("%s selects the certificate, and so does the URI that it gives", async (uri) => {
  const fake = fakeStore(all());
  const key = await fake.openKey(uri);
  expect((await key.sign("data")).version).toBe(signer.thumbprint);
  expect((await (await fake.openKey(key.uri)).info()).version).toBe(signer.thumbprint);
});

test("several matches are listed, and a version picks one", async () => {
  const provider = await fakeStore(all()).openProvider();
  const { message } = await failsWith("INVALID_CONFIG", provider.sign("Twin", "data"));
  expect(message).toMatch(new RegExp(`${p256.thumbprint}.*${p521.thumbprint}.*no private key`));
  await failsWith("INVALID_CONFIG", provider.sign("Release", "data"));
  await failsWith("NOT_FOUND", provider.sign("CN=Release", "data"));
  await failsWith("NOT_FOUND", provider.sign("Twin", "data", { version: signer.thumbprint }));
  expect((await provider.sign("Twin", "data", { version: p256.thumbprint })).version).toBe(p256.thumbprint);
});

test("an extended validation subject is found as PowerShell prints it", async () => {
  const file = new URL("../fixtures/certified-keys/extended-validation.crt", import.meta.url);
  const provider = await fakeStore([{ certificate: new X509Certificate(readFileSync(file)) }]).openProvider();
  const subject = [
    'CN="Contoso, Inc.", O="Contoso, Inc.", STREET=1 Main St, PostalCode=43004, S=Ohio, C=US',
    "OID.2.5.4.97=NTRUS-4710, SERIALNUMBER=4710, OID.2.5.4.15=Private Organization",
    "OID.1.3.6.1.4.1.311.60.2.1.1=Dover, OID.1.3.6.1.4.1.311.60.2.1.2=Delaware, OID.1.3.6.1.4.1.311.60.2.1.3=US",
  ].join(", ");
  expect((await provider.info(subject)).type).toBe("ec-p256");
  await failsWith("NOT_FOUND", provider.info(subject.replace("Delaware", "Ohio")));
});

test("an archived certificate still decrypts, and does not compete with its renewal", async () => {
  const store: Installed[] = [mail, p256, { ...p521, archived: true }];
  const fake = fakeStore(store);
  const box = await (await fake.openProvider()).encrypt(mail.thumbprint, "secret");
  store[0] = { ...mail, archived: true };
  const provider = await fake.openProvider();
  expect(String(await provider.decrypt(mail.thumbprint, box.ciphertext))).toBe("secret");
  expect((await provider.info(mail.thumbprint)).details).toMatchObject({ archived: "true" });
  expect((await provider.sign("Twin", "data")).version).toBe(p256.thumbprint);
  const old = await (await fake.openProvider()).sign(p521.thumbprint, "data");
  expect(await provider.verify("Twin", "data", old)).toBe(true);
});

test("calls run on a stack of the size that drivers expect", async () => {
  const fake = fakeStore([]);
  await fake.openProvider();
  expect(fake.settings.async_stack_size).toBe(2 ** 20);
});

test("a certificate that is there twice counts once, and an unreadable one hides no other", async () => {
  const provider = await fakeStore([
    { certificate: { raw: Buffer.from("junk") } },
    p256,
    p256,
  ]).openProvider();
  expect(await collect(provider.list())).toMatchObject([
    { name: p256.thumbprint, uri: `${MY}?thumbprint=${p256.thumbprint}`, details: { subject: "CN=Twin" } },
  ]);
  await provider.sign("Twin", "data");
});

test("the machine's store is another, and a missing store is named", async () => {
  const fake = fakeStore([], { "LocalMachine/WEBHOSTING": [p256] });
  await (await fake.openKey("windows://LocalMachine/WebHosting?subject=Twin")).sign("data");
  await failsWith("NOT_FOUND", (await fake.openKey(`${MY}?subject=Twin`)).sign("data"));
  const personal = await fake.openKey("windows://CurrentUser/Personal?subject=Twin");
  expect((await failsWith("NOT_FOUND", personal.sign("data"))).message).toContain(
    "MY is the one shown as Personal",
  );
});

test("the chain comes leaf first, and a removed certificate stops signing", async () => {
  const store = all();
  const key = await fakeStore(store).openKey(`${MY}?thumbprint=${signer.thumbprint}`);
  expect((await key.certificates()).map(String)).toEqual([signer.certificate, issuer, root].map(String));
  await key.sign("data");
  store.shift();
  await failsWith("NOT_FOUND", key.sign("data"));
});

test.each([
  ["windows://CurrentUsr/MY?subject=x", 'Did you mean "CurrentUser"'],
  [`${MY}/${signer.thumbprint}`, "?thumbprint=HEX"],
  ["windows://LocalMachine/%5C%5Chost%5CMY?subject=x", "LOCATION/STORE"],
  [`${MY}?thumbprint=${signer.thumbprint.slice(1)}`, "40 hexadecimal digits"],
  [`${MY}?thumbprint=${signer.thumbprint}&subject=x`, "Keep one"],
  [`${MY}?subject=x&silent=1`, "true or false"],
  [MY, "names a provider"],
])("%s is refused, with the way out", async (uri, words) => {
  expect((await failsWith("INVALID_CONFIG", fakeStore([]).openKey(uri))).message).toContain(words);
});

test("no subject gives anything but a certificate or a KeyhingeError, and marks alone match nothing", async () => {
  const provider = await fakeStore([{ certificate: p256.certificate }]).openProvider();
  for (const empty of ['""', "\u200e", "\\"]) await failsWith("NOT_FOUND", provider.info(empty));
  const piece = fc.constantFrom(...'CN = , " \\ + subject= Twin constructor \ud800 \0 ( *'.split(" "), " ");
  const property = fc.asyncProperty(fc.array(piece, { maxLength: 8 }), async (pieces) => {
    const error = await provider.info(pieces.join("")).catch((thrown) => thrown);
    if (error instanceof KeyhingeError) expect(["NOT_FOUND", "INVALID_ARGUMENT"]).toContain(error.code);
    else expect(error.version).toBe(p256.thumbprint);
  });
  await fc.assert(property, { seed: 3, numRuns: 300 });
});
