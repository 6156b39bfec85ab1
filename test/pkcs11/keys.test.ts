import { createHash, privateDecrypt, publicEncrypt, sign, verify } from "node:crypto";
import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { curvePublicKey } from "../../providers/pkcs11/public-keys.js";
import { collect } from "../../src/testing/checks.js";
import { A, certificateObject, keyObjects, M, makeToken } from "../fakes/pkcs11/index.js";
import { sample } from "../keydata/samples.js";
import { certifiedKeys } from "../support/certified-keys.js";
import { failsWith } from "../support/errors.js";
import { outcomesOf } from "../support/outcomes.js";
import { fakeToken } from "./support.js";

const { root, issuer, signer, mail, p256, p521 } = certifiedKeys;
const DATA = Buffer.from("data");
const KEY = Buffer.alloc(32, 7);
const live = (fake: ReturnType<typeof fakeToken>) => fake.token.objects.filter(Boolean);
const card = () => [
  keyObjects(p256.key, "Private key", "ff01")[0],
  certificateObject(root, "Root", "aa"),
  certificateObject(p256.certificate, "My certificate", "ff01"),
  certificateObject(p521.certificate, "Somebody else", "cc"),
  certificateObject(issuer, "Issuer", "bb"),
];

describe("a card with a certificate and no public key object", () => {
  test.each([
    "object=Private%20key",
    "id=%FF%01",
    "id=%FF%01;object=Private%20key;type=private",
    "object=My%20certificate",
    "id=%FF%01;object=My%20certificate;type=cert",
    "type=private",
  ])("is opened by %s", async (attributes) => {
    const fake = fakeToken({ objects: card() });
    const key = await fake.openKey(fake.uriOf(attributes));
    expect(verify("sha256", DATA, p256.certificate.publicKey, (await key.sign(DATA)).signature)).toBe(true);
    expect((await key.certificates()).map(String)).toEqual([p256.certificate, issuer, root].map(String));
  });

  test("an RSA certificate leads to its key under any id", async () => {
    const certificates = ["", "77"].map((id) => certificateObject(signer.certificate, "certificate", id));
    const provider = await fakeToken({
      objects: [keyObjects(signer.key, "key", "01")[0], ...certificates],
    }).openProvider();
    expect((await provider.sign("certificate", DATA)).signature).toEqual(sign("sha256", DATA, signer.key));
  });

  test("does not lose its private key to a URI that names the certificate", async () => {
    const fake = fakeToken({ objects: card() });
    for (const attributes of ["object=My%20certificate", "id=%FF%01;type=cert", "type=private"]) {
      const key = await fake.openKey(fake.uriOf(attributes));
      await failsWith("INVALID_ARGUMENT", key.delete({ permanent: true }));
      await failsWith("INVALID_ARGUMENT", key.update({ enabled: false }));
      await failsWith("INVALID_ARGUMENT", key.rotate());
    }
    expect(live(fake)).toEqual(card());
  });

  test("gives no signature if the certificate is another key's", async () => {
    const fake = fakeToken();
    await (await fake.openProvider()).create("other", { type: "ec-p256" });
    const other = live(fake).at(-1);
    fake.token.objects = [other, certificateObject(p256.certificate, "other", other[A.ID].toString("hex"))];
    await fake.close();
    await failsWith("CERTIFICATE_MISMATCH", (await fake.openProvider()).sign("other", DATA));
  });

  test("verifies with a certificate that has no key, and does nothing else with it", async () => {
    const provider = await fakeToken({
      objects: [certificateObject(mail.certificate, "alone", "01")],
    }).openProvider();
    expect(await provider.verify("alone", DATA, sign("sha256", DATA, mail.key))).toBe(true);
    expect((await failsWith("UNSUPPORTED", provider.sign("alone", DATA))).message).toContain(
      "no private key",
    );
    await failsWith("UNSUPPORTED", provider.encrypt("alone", DATA));
  });
});

describe("listing", () => {
  const summary = async (provider: { list(options: object): AsyncIterable<any> }, details = false) =>
    (await collect(provider.list({ details }))).map((entry) => `${entry.details.kind}: ${entry.name}`);

  test("shows keys with their certificates, and certificates that have no key", async () => {
    const fake = fakeToken({ objects: card() });
    const provider = await fake.openProvider();
    const entries = await collect(provider.list({ details: true }));
    expect(await summary(provider)).toEqual([
      "certificate: Issuer",
      "private key: Private key",
      "certificate: Root",
      "certificate: Somebody else",
    ]);
    expect(entries[1]).toMatchObject({
      type: "ec-p256",
      details: { id: "ff01", certificate: "My certificate", subject: "CN=Twin" },
    });
    expect(await summary(await fake.openProvider(fake.uriOf("token=test;type=cert")))).toContain(
      "certificate: My certificate",
    );
  });

  test.each([false, true])("shows slots when the URI names no token (details: %s)", async (details) => {
    const fake = fakeToken();
    fake.device.slots.push(undefined);
    const provider = await fake.openProvider(fake.uriOf(""));
    const slots = ["token: serial=0001;token=test", "empty slot: slot-id=1"];
    expect(await summary(provider, details)).toEqual([...slots, "private key: ec"]);
    await fake.close();

    fake.device.slots.push(makeToken({ label: "second", serial: "0002", triesLeft: 1 }));
    fake.token.logins.length = 0;
    const several = await fake.openProvider(fake.uriOf(""));
    const entries = await collect(several.list({ details }));
    expect(entries.map((entry) => entry.details?.pin)).toEqual([undefined, undefined, "final try"]);
    expect(await ((await several.client()) as any).slots()).toEqual(
      entries.map(({ uri, details }) => ({ ...details, uri })),
    );
    expect(fake.token.logins).toEqual([]);
    expect(await summary(await fake.openProvider(entries[0]!.uri))).toEqual(["private key: ec"]);
    await failsWith("INVALID_ARGUMENT", several.sign(entries[0]!.name, DATA));
  });

  test("names keys by id where labels are missing or shared, and never guesses among them", async () => {
    const objects = [
      ...keyObjects(p256.key, "same", "01"),
      ...keyObjects(signer.key, "same", "02"),
      ...keyObjects(mail.key, "", "03"),
    ];
    const fake = fakeToken({ objects });
    const provider = await fake.openProvider();
    const entries = await collect(provider.list());
    expect(entries.map(({ name }) => name)).toEqual(["id=%01;object=same", "id=%02;object=same", "id=%03"]);
    for (const [index, { key }] of [p256, signer, mail].entries()) {
      const { signature } = await (await fake.openKey(entries[index]!.uri)).sign(DATA);
      expect(verify("sha256", DATA, key, signature)).toBe(true);
    }
    expect((await failsWith("INVALID_CONFIG", provider.sign("same", DATA))).message).toContain(
      "id=%02;object=same",
    );
    await failsWith("INVALID_CONFIG", provider.delete("same", { permanent: true }));
  });
});

describe("no ciphertext that the token cannot open", () => {
  const rsa = (more: object = { [A.DECRYPT]: true }) => keyObjects(mail.key, "rsa", "01", more);
  const ciphers = async (provider: any) =>
    (await provider.info("rsa")).algorithms.filter((name: string) => name.startsWith("RSA"));

  test("a token with every OAEP hash gets the usual default, and is tried once", async () => {
    const fake = fakeToken({ objects: rsa() });
    const provider = await fake.openProvider();
    const box = await provider.encrypt("rsa", DATA);
    expect(privateDecrypt({ key: mail.key, oaepHash: "sha256" }, box.ciphertext)).toEqual(DATA);
    expect(await ciphers(provider)).toEqual(["RSA-OAEP-256", "RSA-OAEP-512", "RSA-OAEP", "RSA1_5"]);
    expect(fake.count("C_DecryptAsync")).toBe(4);
  });

  test("a token that accepts any hash but uses SHA-1 is found out", async () => {
    const provider = await fakeToken({ objects: rsa(), oaepHash: "sha1" }).openProvider();
    expect(await ciphers(provider)).toEqual(["RSA-OAEP", "RSA1_5"]);
    await failsWith("UNSUPPORTED", provider.encrypt("rsa", DATA, { algorithm: "RSA-OAEP-256" }));
    expect(await provider.decrypt("rsa", (await provider.encrypt("rsa", DATA)).ciphertext)).toEqual(DATA);
  });

  test("a passing failure of the trial is not remembered", async () => {
    const provider = await fakeToken(
      { objects: rsa() },
      { faults: { C_DecryptAsync: ["GENERAL_ERROR"] } },
    ).openProvider();
    expect(await ciphers(provider)).not.toContain("RSA-OAEP-256");
    expect(await ciphers(provider)).toContain("RSA-OAEP-256");
  });

  test("a key's allowed mechanisms count, and RSA1_5 does not become the default", async () => {
    const allowed = Buffer.from(BigUint64Array.of(BigInt(M.RSA_PKCS)).buffer);
    const provider = await fakeToken({
      objects: rsa({ [A.DECRYPT]: true, [A.ALLOWED_MECHANISMS]: allowed }),
    }).openProvider();
    expect((await provider.info("rsa")).algorithms).toEqual(["RS256", "RS384", "RS512", "RSA1_5"]);
    await failsWith("UNSUPPORTED", provider.encrypt("rsa", DATA));
  });

  test("a key that may only unwrap does, and leaves no object behind", async () => {
    const fake = fakeToken({ objects: rsa({ [A.UNWRAP]: true }) });
    const wrapped = publicEncrypt({ key: mail.key, oaepHash: "sha256" }, KEY);
    expect(await (await fake.openProvider()).unwrap("rsa", wrapped)).toEqual(KEY);
    expect(live(fake)).toHaveLength(2);
  });

  test("a card that is opened for a signature algorithm is spared the trial", async () => {
    const fake = fakeToken({ objects: rsa() }, { removable: true });
    const key = await fake.openKey(fake.uriOf("object=rsa", "&algorithm=RS256"));
    expect((await key.info()).algorithms).toEqual(["RS256", "RS384", "RS512"]);
    expect(fake.count("C_DecryptInit")).toBe(0);
  });

  test.each([
    ["wraps but keeps what it unwraps", { keepsUnwrapped: true }, "A256KW"],
    ["uses an IV that it does not tell", { iv: "ignored" }, "A256GCM"],
  ] as const)("nothing comes from a token that %s", async (_, settings, algorithm) => {
    const provider = await fakeToken(settings).openProvider();
    await provider.create("aes", { type: "aes-256" });
    expect(await outcomesOf(5, () => provider.wrap("aes", KEY, { algorithm }))).toEqual({ UNSUPPORTED: 5 });
  });

  test("an IV that the token chose is the one that is framed", async () => {
    const provider = await fakeToken({ iv: "overwritten" }).openProvider();
    await provider.create("aes", { type: "aes-256" });
    expect(await provider.decrypt("aes", await provider.encrypt("aes", DATA))).toEqual(DATA);
  });
});

describe("changes", () => {
  test("of calls that race, one creates and each rotates", async () => {
    const fake = fakeToken();
    const providers = [await fake.openProvider(), await fake.openProvider()];
    const created = await outcomesOf(6, (index) => providers[index % 2]!.create("aes", { type: "aes-256" }));
    expect(created).toEqual({ ok: 1, ALREADY_EXISTS: 5 });
    const rotated = await Promise.all([0, 1, 0].map((index) => providers[index]!.rotate("aes")));
    expect(rotated.map(({ version }) => version).sort()).toEqual(["2", "3", "4"]);
  });

  test("a key that another process made at the same moment wins", async () => {
    const fake = fakeToken({ objects: [] });
    const release = fake.hold();
    const creating = (await fake.openProvider()).create("ec", { type: "ec-p256" });
    await expect.poll(() => fake.device.running, { timeout: 60_000 }).toBe(1);
    const theirs = keyObjects(p256.key, "ec", "01");
    fake.token.objects.push(...theirs);
    release();
    await failsWith("ALREADY_EXISTS", creating);
    expect(live(fake)).toEqual(theirs);
  });

  test("an import brings its chain, leaves nothing if it fails, and is deleted whole", async () => {
    const fake = fakeToken({ objects: [] });
    const provider = await fake.openProvider();
    const material = [root, signer.pem, signer.certificate, issuer].join("");
    fake.device.faults.C_CreateObject = [undefined, undefined, undefined, undefined, "DEVICE_MEMORY"];
    await failsWith("LIMIT_EXCEEDED", provider.import("release", material));
    expect(live(fake)).toEqual([]);
    await provider.import("release", material);
    expect((await provider.certificates("release")).map(String)).toEqual(
      [signer.certificate, issuer, root].map(String),
    );
    await provider.rotate("release");
    expect(await provider.certificates("release")).toEqual([]);
    await provider.update("release", { enabled: false });
    await provider.delete("release", { permanent: true });
    expect(live(fake)).toEqual([]);
  });

  test("deleting spares another key that has the same id, or like it none", async () => {
    for (const id of ["01", ""]) {
      const kept = [
        ...keyObjects(mail.key, "kept", id),
        certificateObject(mail.certificate, "its certificate", id),
      ];
      const fake = fakeToken({ objects: [...keyObjects(p256.key, "doomed", id), ...kept] });
      await (await fake.openProvider()).delete("doomed", { permanent: true });
      expect(live(fake)).toEqual(kept);
    }
  });

  test("create takes the id in the URI, if it is free", async () => {
    const fake = fakeToken();
    const create = async (id: string) =>
      (await fake.openKey(fake.uriOf(`id=${id};object=new`))).create({ type: "ec-p256" });
    await failsWith("ALREADY_EXISTS", create("%01"));
    expect((await create("%02")).details).toMatchObject({ id: "02" });
  });

  test("a key is not disabled on a token that would never enable it again", async () => {
    const fake = fakeToken({ usesOnlyShrink: true });
    const provider = await fake.openProvider();
    await failsWith("UNSUPPORTED", provider.update("ec", { enabled: false }));
    expect(live(fake)).toEqual(keyObjects(p256.key, "ec", "01"));
  });

  test("enabling a key does not revive a version that was disabled by itself", async () => {
    const provider = await fakeToken().openProvider();
    await provider.rotate("ec");
    await provider.rotate("ec");
    await provider.update("ec", { version: 1, enabled: false });
    await provider.update("ec", { enabled: false });
    await provider.update("ec", { enabled: true });
    expect((await collect(provider.versions("ec"))).map(({ state }) => state)).toEqual([
      "enabled",
      "enabled",
      "disabled",
    ]);
  });

  test("a disabled key does not rotate, but a disabled version is replaced", async () => {
    const provider = await fakeToken().openProvider();
    await provider.update("ec", { version: 1, enabled: false });
    expect(await provider.rotate("ec")).toMatchObject({ version: "2", state: "enabled" });
    await provider.update("ec", { enabled: false });
    await failsWith("KEY_DISABLED", provider.rotate("ec"));
    await failsWith("KEY_DISABLED", provider.sign("ec", DATA));
  });

  test("an RSA key of three primes is not imported as two", async () => {
    const fake = fakeToken({ objects: [] });
    await failsWith("UNSUPPORTED", (await fake.openProvider()).import("rsa", sample("rsa-three-primes.pem")));
    expect(live(fake)).toEqual([]);
  });

  test("a token written in format 1 still opens", async () => {
    const stored = JSON.parse(
      readFileSync(new URL("../fixtures/pkcs11-v1/token.json", import.meta.url), "utf8"),
      (_, value) => (value?.hex === undefined ? value : Buffer.from(value.hex, "hex")),
    );
    const provider = await fakeToken({ objects: stored.objects }).openProvider();
    const versions = await collect(provider.versions("orders"));
    expect(
      versions.map(({ version, state, createdAt }) => [version, state, createdAt?.toISOString()]),
    ).toEqual(stored.versions);
    await provider.update("orders", { version: 1, enabled: true });
    for (const [index, ciphertext] of stored.ciphertexts.entries())
      expect(String(await provider.decrypt("orders", ciphertext, { aad: "tenant-7" }))).toBe(
        `version ${index + 1}`,
      );
  });
});

describe("what tokens write in their own way", () => {
  test("an RSA signature that lost its leading zero gets it back", async () => {
    const provider = await fakeToken({
      objects: keyObjects(signer.key, "rsa", "01"),
      dropsLeadingZeros: true,
    }).openProvider();
    const message = Buffer.from("message 481");
    const { signature } = await provider.sign("rsa", {
      digest: createHash("sha256").update(message).digest(),
    });
    expect(signature[0]).toBe(0);
    expect(signature).toEqual(sign("sha256", message, signer.key));
  });

  test("a point may be wrapped or bare, whole or compressed", () => {
    for (const [type, { certificate }, size] of [
      ["ec-p256", p256, 32],
      ["ec-p521", p521, 66],
    ] as const) {
      const whole = certificate.publicKey.export({ type: "spki", format: "der" }).subarray(-(1 + 2 * size));
      const compressed = Buffer.concat([Buffer.of(2 + (whole.at(-1)! & 1)), whole.subarray(1, 1 + size)]);
      const wrapped = (point: Buffer) =>
        Buffer.concat([Buffer.from(point.length > 127 ? [4, 0x81] : [4]), Buffer.of(point.length), point]);
      for (const point of [whole, compressed, wrapped(whole), wrapped(compressed)])
        expect(curvePublicKey(type, point)?.export({ format: "jwk" })).toEqual(
          certificate.publicKey.export({ format: "jwk" }),
        );
    }
  });

  test("what is no point is no key", () => {
    const noise = fc.uint8Array({ minLength: 34, maxLength: 70 });
    fc.assert(
      fc.property(
        noise,
        (bytes) => curvePublicKey("ec-p256", Buffer.concat([Buffer.of(4), bytes])) === undefined,
      ),
      { seed: 11 },
    );
  });
});
