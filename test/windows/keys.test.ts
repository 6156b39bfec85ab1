import { constants, privateDecrypt, publicEncrypt, sign, verify } from "node:crypto";
import { describe, expect, test, vi } from "vitest";
import { KeyhingeError } from "../../src/index.js";
import { collect } from "../../src/testing/checks.js";
import { CODES, type Installed } from "../fakes/windows/index.js";
import { certifiedKeys } from "../support/certified-keys.js";
import { failsWith } from "../support/errors.js";
import { outcomesOf } from "../support/outcomes.js";
import { expectNoSecrets } from "../support/secrets.js";
import { fakeStore, MY } from "./support.js";

const { signer, mail, p256, p521 } = certifiedKeys;
const DATA = Buffer.from("plaintext-3c8e51f7");
const PIN = "pin-żó-82d4";
const DIGITAL_SIGNATURE = 0x80;
const RS256 = { algorithm: "RS256" } as const;

async function open(entry: Installed & { thumbprint: string }, options: object = {}, query = "") {
  const fake = fakeStore([entry]);
  return { fake, key: await fake.openKey(`${MY}?thumbprint=${entry.thumbprint}${query}`, options) };
}

const ciphersOf = async (key: any) =>
  (await key.info()).algorithms.filter((name: string) => name.startsWith("RSA"));

describe("CNG keys", () => {
  test.each([
    ["ES256", p256, "sha256"],
    ["ES512", p521, "sha512"],
    ["RS256", signer, "sha256"],
    ["RS384", signer, "sha384"],
  ] as const)("sign %s", async (algorithm, entry, hash) => {
    const { key } = await open(entry);
    expect(verify(hash, DATA, entry.key, (await key.sign(DATA, { algorithm })).signature)).toBe(true);
  });

  test.each([
    ["RSA-OAEP", { oaepHash: "sha1" }],
    ["RSA-OAEP-256", { oaepHash: "sha256" }],
    ["RSA-OAEP-512", { oaepHash: "sha512" }],
    ["RSA1_5", { padding: constants.RSA_PKCS1_PADDING }],
  ] as const)("decrypt and unwrap %s", async (algorithm, padding) => {
    const { key } = await open(mail);
    const ciphertext = publicEncrypt({ key: mail.key, ...padding }, DATA);
    expect(await key.decrypt(ciphertext, { algorithm })).toEqual(DATA);
    expect(await key.unwrap(ciphertext, { algorithm })).toEqual(DATA);
    await failsWith("DECRYPTION_FAILED", key.decrypt(Buffer.alloc(256, 1), { algorithm }));
    await failsWith("DECRYPTION_FAILED", key.decrypt(ciphertext.subarray(1), { algorithm }));
  });

  test.each([
    [{}, "RSA-OAEP-256"],
    [{ oaepHashes: ["SHA1"] }, "RSA-OAEP"],
  ])("with %j encrypt by default with %s, which they open", async (settings, algorithm) => {
    const { key } = await open({ ...mail, ...settings });
    const box = await key.encrypt(DATA);
    expect([box.algorithm, await key.decrypt(box.ciphertext)]).toEqual([algorithm, DATA]);
  });

  test("that only sign are not encrypted to", async () => {
    await failsWith("UNSUPPORTED", (await open({ ...mail, signOnly: true })).key.encrypt(DATA));
  });
});

describe("legacy keys", () => {
  test.each<Partial<Installed>>([
    { legacy: "sha2" },
    { legacy: "shared" },
    { legacy: "shared", machineKey: true },
    { legacy: "shared", cachedHandle: true },
    { legacy: "sha2", keySpec: 2, cachedHandle: true },
  ])("sign: %j", async (settings) => {
    const { key } = await open({ ...mail, ...settings });
    await failsWith("UNSUPPORTED", key.sign(DATA, { algorithm: "PS256" }));
    expect((await key.sign(DATA, { algorithm: "RS512" })).signature).toEqual(sign("sha512", DATA, mail.key));
    expect(await ciphersOf(key)).toEqual(settings.keySpec === 2 ? [] : ["RSA-OAEP", "RSA1_5"]);
  });

  test("without SHA-2 say so, and still decrypt", async () => {
    const { key } = await open({ ...mail, legacy: "sha1" });
    await failsWith("UNSUPPORTED", key.sign(DATA));
    expect(await key.decrypt(publicEncrypt(mail.key, DATA))).toEqual(DATA);
  });
});

describe("a key that cannot be reached", () => {
  test.each([
    ["PERMISSION_DENIED", CODES.NTE_BAD_KEYSET],
    ["PERMISSION_DENIED", 0x80070005],
    ["UNAVAILABLE", CODES.SCARD_E_NO_SMARTCARD],
  ])("is %s (%i) for all but verifying, and nothing is encrypted to it", async (code, fault) => {
    const { fake, key } = await open(mail);
    fake.faults.CryptAcquireCertificatePrivateKey = Array(20).fill(fault);
    expect(await key.verify(DATA, sign("sha256", DATA, mail.key))).toBe(true);
    await failsWith(code, key.sign(DATA));
    await failsWith(code, key.encrypt(DATA));
    await failsWith(code, key.decrypt(Buffer.alloc(256)));
    expect(await ciphersOf(key)).toEqual([]);
  });

  test("somebody else's certificate is encrypted to, and does not sign", async () => {
    const { key } = await open({ ...mail, key: undefined });
    expect(
      privateDecrypt({ key: mail.key, oaepHash: "sha256" }, (await key.encrypt(DATA)).ciphertext),
    ).toEqual(DATA);
    await failsWith("NOT_FOUND", key.sign(DATA));
  });

  test("a certificate that is linked to another key gives no signature and takes no plaintext", async () => {
    const { key } = await open({ ...mail, key: signer.key });
    await failsWith("CERTIFICATE_MISMATCH", key.sign(DATA));
    await failsWith("UNSUPPORTED", key.encrypt(DATA));
  });

  test("a card that was taken out and put back works again", async () => {
    const { fake, key } = await open({ ...p256, pin: PIN }, { password: PIN });
    await key.sign(DATA);
    fake.faults.NCryptSignHash = [CODES.SCARD_W_REMOVED_CARD];
    await key.sign(DATA);
    expect(fake.pinsTried).toEqual([PIN, PIN]);
  });
});

describe("PINs and dialogs", () => {
  const kinds: Partial<Installed>[] = [
    {},
    { checksPinLate: true },
    { legacy: "sha2" },
    { legacy: "sha2", keySpec: 2 },
  ];

  test.each(kinds)("the PIN is sent once for many signatures: %j", async (settings) => {
    const { fake, key } = await open({ ...signer, ...settings, pin: PIN }, { password: PIN });
    expect(await outcomesOf(10, () => key.sign(DATA))).toEqual({ ok: 10 });
    expect([fake.pinsTried, fake.dialogs]).toEqual([[PIN], 0]);
  });

  test.each(kinds)("a wrong PIN is tried once, also by a later provider: %j", async (settings) => {
    const password = `wrong ${JSON.stringify(settings)}`;
    const { fake, key } = await open({ ...signer, ...settings, pin: PIN }, { password });
    expect(await outcomesOf(10, () => key.sign(DATA))).toEqual({ BAD_PASSWORD: 10 });
    await failsWith("BAD_PASSWORD", (await fake.openKey(key.uri, { password })).sign(DATA));
    expect(fake.pinsTried).toEqual([password]);
  });

  test("nobody is asked for a key without a PIN, nor to list or to verify", async () => {
    const password = vi.fn();
    const fake = fakeStore([
      p256,
      { ...signer, keyUsage: DIGITAL_SIGNATURE, pin: PIN },
      { ...mail, pin: PIN },
    ]);
    const provider = await fake.openProvider(MY, { password });
    await provider.sign("Twin", DATA);
    expect(await collect(provider.list({ details: true }))).toHaveLength(3);
    expect(await provider.verify(signer.thumbprint, DATA, sign("sha256", DATA, signer.key))).toBe(true);
    expect([password.mock.calls, fake.dialogs]).toEqual([[], 0]);
  });

  test("without a PIN, Windows asks once", async () => {
    const { fake, key } = await open({ ...mail, pin: PIN }, { password: "" });
    expect(await outcomesOf(5, () => key.sign(DATA, RS256))).toEqual({ ok: 5 });
    expect(await key.decrypt(await key.encrypt(DATA))).toEqual(DATA);
    expect([fake.dialogs, fake.pinsTried]).toEqual([1, []]);
  });

  test("one cancelled dialog ends the calls that wait, but not later ones", async () => {
    const entry = { ...signer, pin: PIN, cancelsDialog: true };
    const { fake, key } = await open(entry);
    expect(await outcomesOf(5, () => key.sign(DATA, RS256))).toEqual({ ABORTED: 5 });
    entry.cancelsDialog = false;
    await key.sign(DATA, RS256);
    expect(fake.dialogs).toBe(2);
  });

  test.each([
    [{ silent: true }, ""],
    [{}, "&silent=true"],
  ])("silent (%j%s) forbids the dialog", async (options, query) => {
    const { fake, key } = await open({ ...signer, pin: PIN }, options, query);
    await failsWith("BAD_PASSWORD", key.sign(DATA));
    expect(fake.dialogs).toBe(0);
  });
});

test("a handle is freed only after the call that outlived its caller has ended", async () => {
  const { fake, key } = await open(p256);
  await key.sign(DATA);
  let release = () => {};
  fake.held = new Promise((resolve) => {
    release = resolve;
  });
  expect(await outcomesOf(3, () => key.sign(DATA, { timeout: 50 }))).toEqual({ TIMEOUT: 3 });
  await key.close();
  expect(fake.calls).not.toContain("NCryptFreeObject");
  release();
  await expect.poll(() => fake.handles.size, { timeout: 60_000 }).toBe(0);
  expect(fake.calls.filter((name) => name === "NCryptSignHash")).toHaveLength(2);
});

test.each<Partial<Installed>>([{}, { legacy: "shared" }])(
  "whichever call fails, every handle is freed, and no error or event shows the PIN or the plaintext: %j",
  async (settings) => {
    const useEverything = async (faults: Record<string, number[]>, pin: string) => {
      const seen: unknown[] = [];
      const onEvent = (event: unknown) => seen.push(event);
      const { fake, key } = await open({ ...mail, ...settings, pin }, { password: pin, onEvent });
      fake.faults = faults;
      const errors: unknown[] = [];
      const ciphertext = publicEncrypt(mail.key, DATA);
      const uses = [
        () => key.sign(DATA),
        () => key.decrypt(ciphertext, { algorithm: "RSA-OAEP" }),
        () => key.encrypt(DATA),
        key.certificates,
      ];
      for (const use of uses) await use().catch((error: unknown) => errors.push(error));
      expectNoSecrets([seen, errors, key], [pin, String(DATA)]);
      return { errors, calls: fake.calls };
    };
    const healthy = await useEverything({}, PIN);
    expect(healthy.errors).toEqual([]);
    const fallible = new Set(
      healthy.calls.filter((name) =>
        /Open|Acquire|Create|Set|Sign|Decrypt|GetUser|GetCertificateChain/.test(name),
      ),
    );
    const codes = new Set<string>();
    for (const name of fallible) {
      for (const fault of [...Object.values(CODES), 0x80004005]) {
        // A refused PIN stays refused, so each run has its own.
        for (const error of (
          await useEverything({ [name]: [fault, fault] }, `${PIN} ${name} ${fault} ${settings.legacy}`)
        ).errors) {
          expect(error).toBeInstanceOf(KeyhingeError);
          expect(String(error)).not.toContain("unexpected way");
          codes.add((error as KeyhingeError).code);
        }
      }
    }
    const expected = [
      "ABORTED",
      "BAD_PASSWORD",
      "NOT_FOUND",
      "PERMISSION_DENIED",
      "UNAVAILABLE",
      "UNSUPPORTED",
    ];
    expect([...codes]).toEqual(expect.arrayContaining(expected));
  },
);
