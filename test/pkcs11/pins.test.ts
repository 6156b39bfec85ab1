import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { describe, expect, test, vi } from "vitest";
import { collect } from "../../src/testing/checks.js";
import { A, keyObjects, PIN } from "../fakes/pkcs11/index.js";
import { certifiedKeys } from "../support/certified-keys.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { outcomesOf } from "../support/outcomes.js";
import { fakeToken } from "./support.js";

const ES256 = { algorithm: "ES256" } as const;
const PIN_PAD = 0x100;

describe("a wrong PIN", () => {
  test("is tried once, by any number of calls and providers, now or later", async () => {
    const fake = fakeToken({ triesLeft: 10 });
    const open = () => fake.openProvider(fake.uri, { password: "wrong" });
    const providers = [await open(), await open()];
    const outcomes = await outcomesOf(200, (index) => providers[index % 2]!.sign("ec", "data", ES256));
    expect(outcomes).toEqual({ BAD_PASSWORD: 200 });
    await fake.close();
    await failsWith("BAD_PASSWORD", (await open()).sign("ec", "data"));
    expect(fake.token.logins).toEqual(["wrong"]);
    await (await fake.openProvider()).sign("ec", "data");
  });

  test("is tried once even if the module gives no reason", async () => {
    const fake = fakeToken({ wrongPinResult: "DEVICE_ERROR" });
    const provider = await fake.openProvider(fake.uri, { password: "wrong" });
    expect(await outcomesOf(20, () => provider.sign("ec", "data", ES256))).toEqual({ UNAUTHENTICATED: 20 });
    await failsWith("UNAUTHENTICATED", provider.sign("ec", "data"));
    expect(fake.token.logins).toEqual(["wrong"]);
  });

  test("is tried once after the PIN has been changed under a running provider", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider();
    await provider.sign("ec", "warm");
    Object.assign(fake.token, { pin: "changed", loggedIn: false });
    expect(await outcomesOf(20, () => provider.sign("ec", "data"))).toEqual({ BAD_PASSWORD: 20 });
    expect(fake.token.triesLeft).toBe(2);
  });

  test.each(["wrong", undefined])("(%s) does not ride on another provider's login", async (password) => {
    const fake = fakeToken();
    await (await fake.openProvider()).sign("ec", "data");
    await failsWith("BAD_PASSWORD", (await fake.openProvider(fake.uri, { password })).sign("ec", "data"));
    expect(fake.token.logins).toEqual([PIN]);
  });
});

describe("a token near its lock", () => {
  test("is refused on its final try, unless the caller opts in", async () => {
    const fake = fakeToken({ triesLeft: 1 });
    const error = await failsWith("BAD_PASSWORD", (await fake.openProvider()).sign("ec", "data"));
    expect(error.message).toContain("allowFinalPinTry");
    expect(fake.token.logins).toEqual([]);
    await (await fake.openProvider(fake.uri, { allowFinalPinTry: true })).sign("ec", "data");
  });

  test("takes the opt-in from the URI, which does not pass it on", async () => {
    const fake = fakeToken({ triesLeft: 1 });
    const key = await fake.openKey(fake.uriOf("object=ec", "&allow-final-pin-try=true"));
    await key.sign("data");
    expect(key.uri).toBe(fake.uriOf("object=ec"));
  });

  test("gets no PIN once it is locked", async () => {
    const fake = fakeToken({ triesLeft: 0 });
    const provider = await fake.openProvider(fake.uri, { allowFinalPinTry: true });
    expect((await failsWith("BAD_PASSWORD", provider.sign("ec", "data"))).message).toContain("locked");
    expect(fake.token.logins).toEqual([]);
  });
});

describe("a key that wants the PIN for every use", () => {
  const objects = () => [
    ...keyObjects(certifiedKeys.p256.key, "always", "01", { [A.ALWAYS_AUTHENTICATE]: true }),
    ...keyObjects(certifiedKeys.signer.key, "plain", "02"),
  ];

  test("gets it each time, from one question, and so does its next version", async () => {
    const fake = fakeToken({ objects: objects() });
    const password = vi.fn(() => PIN);
    const provider = await fake.openProvider(fake.uri, { password });
    expect(await outcomesOf(8, () => provider.sign("always", "data"))).toEqual({ ok: 8 });
    await provider.rotate("always");
    await provider.sign("always", "data");
    expect([fake.token.logins.length, password.mock.calls.length]).toEqual([1 + 8 + 1, 1]);
  });

  test("and has a PIN of its own loses one try, and other keys go on working", async () => {
    const fake = fakeToken({ objects: objects(), keyPin: "its own", triesLeft: 10 });
    const provider = await fake.openProvider();
    expect(await outcomesOf(12, () => provider.sign("always", "data"))).toEqual({ BAD_PASSWORD: 12 });
    expect(fake.token.wrongPins).toBe(1);
    await provider.sign("plain", "data");
  });
});

describe("where the PIN comes from", () => {
  test("every source in the URI wins over the option", async () => {
    const file = join(tempFolder(), "my pin%.txt");
    writeFileSync(file, `\ufeff${PIN}\r\n`);
    vi.stubEnv("TOKEN_PIN", PIN);
    const encoded = encodeURI(file);
    for (const [attributes, query] of [
      ["", `&pin-value=${PIN}`],
      [`;pin-value=${PIN}`, ""],
      ["", `&pin-source=${encoded}`],
      ["", `&pin-source=file:${encoded}`],
      ["", `&pin-source=${pathToFileURL(file)}`],
      [`;pin-source=${encoded}`, ""],
      ["", `&password-file=${encoded}`],
      ["", "&password-env=TOKEN_PIN"],
    ]) {
      const fake = fakeToken();
      await (await fake.openKey(fake.uriOf(`object=ec${attributes}`, query), { password: "wrong" })).sign(
        "data",
      );
    }
    vi.unstubAllEnvs();
  });

  test("a missing or empty PIN costs no try", async () => {
    const fake = fakeToken();
    for (const query of ["", "&pin-value=", "&pin-source=/nowhere/pin", "&password-env=NOT_SET"]) {
      const provider = await fake.openProvider(fake.uri + query, { password: undefined });
      await failsWith("BAD_PASSWORD", provider.sign("ec", "data"));
    }
    expect(fake.token.logins).toEqual([]);
  });

  test("blank lines after a PIN cost no try", async () => {
    const file = join(tempFolder(), "pin");
    writeFileSync(file, `${PIN}\n \n\n`);
    const fake = fakeToken();
    const sign = async (query: string) => (await fake.openProvider(fake.uri + query)).sign("ec", "data");
    expect((await failsWith("BAD_PASSWORD", sign(`&password-file=${file}`))).message).toContain("line break");
    await sign(`&pin-source=${file}`);
    expect(fake.token.logins).toEqual([PIN]);
  });

  test("the clock stands still while somebody types", async () => {
    const fake = fakeToken();
    await (await fake.openProvider()).sign("ec", "warm");
    const provider = await fake.openProvider(fake.uri, { password: () => sleep(1500, PIN), timeout: 1000 });
    await provider.sign("ec", "data", ES256);
  });

  test("nobody is asked for a PIN that the token does not have, or takes on its own pad", async () => {
    const password = vi.fn();
    const open = keyObjects(certifiedKeys.p256.key, "ec", "01", { [A.PRIVATE]: false });
    const [pinless, padded] = [
      fakeToken({ pin: "", objects: open }),
      fakeToken({ flags: PIN_PAD, typedOnPad: PIN }),
    ];
    for (const fake of [pinless, padded])
      await (await fake.openProvider(fake.uri, { password })).sign("ec", "data");
    expect([pinless.token.logins, padded.token.logins, password.mock.calls]).toEqual([[], [""], []]);
  });

  test("a token that does not announce its login gets one when it insists", async () => {
    const objects = keyObjects(certifiedKeys.p256.key, "ec", "01", { [A.PRIVATE]: false });
    const fake = fakeToken({ hidesLogin: true, objects });
    await (await fake.openProvider()).sign("ec", "data");
    expect(fake.token.logins).toEqual([PIN]);
  });

  test("without one, signing keys verify and public objects are listed", async () => {
    const fake = fakeToken();
    fake.token.objects.push(...keyObjects(certifiedKeys.mail.key, "rsa", "02", { [A.DECRYPT]: true }));
    const owner = await fake.openProvider();
    await owner.create("aes", { type: "aes-256" });
    const signed = await owner.sign("ec", "data");
    await owner.rotate("ec");
    const onEvent = vi.fn();
    const guest = await fake.openProvider(fake.uri, { password: undefined, onEvent });
    expect(await guest.verify("ec", "data", signed.signature)).toBe(true);
    expect((await collect(guest.list())).map(({ name }) => name)).toEqual(["ec", "rsa"]);
    expect(onEvent).toHaveBeenCalledWith({ type: "warning", message: expect.stringContaining("No PIN") });
    await failsWith("BAD_PASSWORD", guest.decrypt("rsa", Buffer.alloc(256)));
    await failsWith("BAD_PASSWORD", guest.info("aes"));
    await owner.update("ec", { enabled: false });
    expect((await guest.info("ec")).state).toBe("disabled");
  });
});
