import { symlinkSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { describe, expect, test, vi } from "vitest";
import { A, keyObjects, makeToken, PIN, pkcs11js } from "../fakes/pkcs11/index.js";
import { certifiedKeys } from "../support/certified-keys.js";
import { failsWith } from "../support/errors.js";
import { outcomesOf } from "../support/outcomes.js";
import { fakeToken } from "./support.js";

const running = (fake: ReturnType<typeof fakeToken>, count: number) =>
  vi.waitFor(() => expect(fake.device.running).toBe(count), { timeout: 60_000, interval: 5 });

describe("the pool", () => {
  test("opening calls nothing, and a warm signature is one operation", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider();
    expect(fake.device.calls).toEqual([]);
    await provider.sign("ec", "first");
    fake.device.calls.length = 0;
    await provider.sign("ec", "second");
    expect(fake.device.calls).toEqual(["C_SignInit", "C_SignAsync"]);
  });

  test.each([
    ["four by default", {}, {}, {}, 4],
    ["as many as concurrency says", {}, {}, { concurrency: 7 }, 7],
    ["no more than the token states", { maxSessions: 2 }, {}, {}, 2],
    ["no more than the token turns out to allow", { maxSessions: 2, hidesMaxSessions: true }, {}, {}, 2],
    ["one on a card", {}, { removable: true }, {}, 1],
    ["one in a module that cannot lock", {}, { cannotLock: true }, {}, 1],
  ])("runs %s", async (_, token, device, options, expected) => {
    const fake = fakeToken(token, device);
    const provider = await fake.openProvider(fake.uri, options);
    await provider.sign("ec", "warm");
    expect(await outcomesOf(24, () => provider.sign("ec", "data"))).toEqual({ ok: 24 });
    expect(fake.device.mostRunning).toBe(expected);
    expect(fake.token.logins).toEqual([PIN]);
  });

  test("a write-protected token signs, and refuses changes", async () => {
    const provider = await fakeToken({ readOnly: true }).openProvider();
    await provider.sign("ec", "data");
    await failsWith("PERMISSION_DENIED", provider.create("new", { type: "aes-256" }));
  });
});

describe("what would crash a module", () => {
  test("an aborted call keeps its session until the module answers, and waiting calls never start", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider();
    await provider.sign("ec", "warm");
    const release = fake.hold();
    const abort = new AbortController();
    const aborted = outcomesOf(10, () => provider.sign("ec", "data", { signal: abort.signal }));
    await running(fake, 4);
    abort.abort();
    expect(await aborted).toEqual({ ABORTED: 10 });
    await failsWith("TIMEOUT", provider.sign("ec", "data", { timeout: 5 }));
    const later = outcomesOf(3, () => provider.sign("ec", "data"));
    await nextTurn();
    expect(fake.count("C_SignInit")).toBe(1 + 4);
    release();
    expect(await later).toEqual({ ok: 3 });
    expect(fake.count("C_SignInit")).toBe(1 + 4 + 3);
  });

  test("close returns although a call is stuck, and finalizes only once it has ended", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider();
    await provider.sign("ec", "warm");
    const release = fake.hold();
    const abort = new AbortController();
    const stuck = failsWith("ABORTED", provider.sign("ec", "data", { signal: abort.signal }));
    await running(fake, 1);
    abort.abort();
    await stuck;
    await provider.close();
    expect([fake.count("C_CloseSession"), fake.count("C_Finalize")]).toEqual([0, 0]);
    release();
    await vi.waitFor(() => expect(fake.count("C_Finalize")).toBe(1), { timeout: 60_000 });
  });

  test("two providers share a module, also by another path, and the last to close finalizes it", async () => {
    const fake = fakeToken();
    symlinkSync(fake.path, `${fake.path}.1`);
    const first = await fake.openProvider();
    const second = await fake.openProvider(`${fake.uri}.1`);
    await Promise.all([first.sign("ec", "data"), second.sign("ec", "data")]);
    const busy = outcomesOf(20, () => second.sign("ec", "data"));
    await first.close();
    expect(await busy).toEqual({ ok: 20 });
    expect([fake.count("C_Initialize"), fake.count("C_Finalize"), fake.count("C_Login")]).toEqual([1, 0, 1]);
    await second.close();
    expect([fake.count("C_Finalize"), fake.count("C_CloseSession")]).toEqual([
      1,
      fake.count("C_OpenSession"),
    ]);
  });

  test("a module that other code has initialized is left alone, and run in a process of its own", async () => {
    const fake = fakeToken();
    const theirs = new pkcs11js.PKCS11();
    theirs.load(fake.path);
    theirs.C_Initialize({ flags: 0 });
    const provider = await fake.openProvider();
    expect(await outcomesOf(8, () => provider.sign("ec", "data"))).toEqual({ ok: 8 });
    await provider.close();
    expect(fake.device.calls).toEqual(["C_Initialize", "C_Initialize"]);
  });

  test("closing a provider logs its token out while another token stays in use", async () => {
    const fake = fakeToken();
    const other = makeToken({ label: "other", pin: PIN, objects: fake.token.objects });
    fake.device.slots.push(other);
    const [first, second] = [await fake.openProvider(), await fake.openProvider(fake.uriOf("token=other"))];
    await Promise.all([first.sign("ec", "data"), second.sign("ec", "data")]);
    await first.close();
    expect([fake.token.loggedIn, other.loggedIn]).toEqual([false, true]);
  });

  test("a caller may reuse its buffer while the token still works", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider();
    await provider.create("aes", { type: "aes-256" });
    await provider.encrypt("aes", "warm");
    const release = fake.hold();
    const plaintext = Buffer.from("original");
    const sealed = provider.encrypt("aes", plaintext);
    await running(fake, 1);
    plaintext.fill(0);
    release();
    expect(String(await provider.decrypt("aes", await sealed))).toBe("original");
  });
});

describe("recovery", () => {
  const mishaps: Record<string, (fake: ReturnType<typeof fakeToken>) => unknown> = {
    "idle sessions die": (fake) => fake.device.sessions.clear(),
    "the login lapses": (fake) => Object.assign(fake.token, { loggedIn: false }),
    "the module is finalized behind our back": (fake) => {
      fake.remove();
      Object.assign(fake.device, { initialized: false, slots: [fake.token] });
    },
    "the token comes back in another slot, with other handles": (fake) => {
      fake.remove();
      fake.token.objects.unshift(...keyObjects(certifiedKeys.mail.key, "other", "02"));
      fake.device.slots.push(fake.token);
    },
    "the token comes back to a module that looks only when it starts": (fake) => {
      fake.remove();
      fake.device.scansOnlyAtStart = true;
      fake.device.slots.push(fake.token);
    },
    "the device fails once": (fake) => Object.assign(fake.device.faults, { C_SignAsync: ["DEVICE_ERROR"] }),
  };
  for (const warmSessions of [1, 4]) {
    test.each(Object.keys(mishaps))(`with ${warmSessions} open, calls succeed after %s`, async (mishap) => {
      const fake = fakeToken();
      const provider = await fake.openProvider();
      await provider.resolve("ec");
      await outcomesOf(warmSessions, () => provider.sign("ec", "warm"));
      mishaps[mishap]!(fake);
      const signatures = await Promise.all(Array.from({ length: 12 }, () => provider.sign("ec", "data")));
      for (const signed of signatures) expect(await provider.verify("ec", "data", signed)).toBe(true);
      expect(fake.token.logins.length).toBeLessThanOrEqual(2);
    });
  }

  test("a lapsed login is not taken for a missing key", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider();
    await provider.create("aes", { type: "aes-256" });
    fake.token.loggedIn = false;
    expect((await provider.info("aes")).type).toBe("aes-256");
  });

  test("a removed token is UNAVAILABLE until it is back", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider();
    await provider.sign("ec", "warm");
    const release = fake.hold();
    const inFlight = outcomesOf(10, () => provider.sign("ec", "data"));
    await running(fake, 4);
    fake.remove();
    release();
    expect(await inFlight).toEqual({ UNAVAILABLE: 10 });
    expect((await failsWith("UNAVAILABLE", provider.sign("ec", "data"))).retryable).toBe(true);
    fake.device.slots[0] = fake.token;
    await provider.sign("ec", "data");
  });

  test("another token in the same reader gets neither the PIN nor the work", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider(fake.uriOf("slot-id=0"));
    await provider.sign("ec", "warm");
    fake.remove();
    const stranger = makeToken({ serial: "0002", pin: "another", objects: fake.token.objects });
    fake.device.slots[0] = stranger;
    expect(await outcomesOf(6, () => provider.sign("ec", "data"))).toEqual({ UNAVAILABLE: 6 });
    expect(stranger.logins).toEqual([]);
  });

  test("a failure that stays is reported after one more try", async () => {
    const fake = fakeToken({}, { faults: { C_SignAsync: Array(9).fill("DEVICE_ERROR") } });
    const error = await failsWith("UNAVAILABLE", (await fake.openProvider()).sign("ec", "data"));
    expect(error.message).toContain("CKR_DEVICE_ERROR");
    expect(fake.count("C_SignAsync")).toBe(2);
  });

  test("a change that may have happened is not made again", async () => {
    const fake = fakeToken({}, { faults: { C_GenerateKeyPairAsync: ["DEVICE_ERROR"] } });
    await failsWith("UNAVAILABLE", (await fake.openProvider()).rotate("ec"));
    expect(fake.count("C_GenerateKeyPairAsync")).toBe(1);
  });

  test("what another process does to a cached key is noticed", async () => {
    const fake = fakeToken();
    const provider = await fake.openProvider();
    await provider.sign("ec", "warm");
    fake.token.objects[0][A.SIGN] = false;
    await failsWith("KEY_DISABLED", provider.sign("ec", "data"));
    fake.token.objects[0][A.SIGN] = true;
    await provider.sign("ec", "data");
    fake.token.objects.fill(undefined);
    await failsWith("NOT_FOUND", provider.sign("ec", "data"));
  });
});
