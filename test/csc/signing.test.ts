import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test, vi } from "vitest";
import { newEcKey } from "../fakes/azure/cryptography.js";
import { LOGIN, PIN } from "../fakes/csc/index.js";
import { OIDS } from "../fakes/csc/protocol.js";
import { failsWith } from "../support/errors.js";
import { expectNoSecrets } from "../support/secrets.js";
import { browser, cscForTest, method } from "./setup.js";

const AUTHORIZE = "credentials/authorize";
const SIGN = "signatures/signHash";
const WRONG = "90210555";
const messages = (count: number) => Array.from({ length: count }, (_, index) => `file ${index}`);

async function signsAll(key: any, count: number) {
  const results = await key.signMany(messages(count));
  const verdicts = await Promise.all(
    messages(count).map((message, index) => key.verify(message, results[index])),
  );
  expect(verdicts).toEqual(messages(count).map(() => true));
}

describe.each([1, 2] as const)("version %i", (version) => {
  test("one PIN and one OTP cover a batch up to multisign", async () => {
    const { fake, open } = await cscForTest({ version, auth: "pin+otp", multisign: 4 });
    const onPin = vi.fn(() => PIN);
    const onOtp = vi.fn((_: object) => ` ${fake.factors.otp}\n`);
    const key = await open({ password: undefined, onPin, onOtp });
    await signsAll(key, 4);
    expect([AUTHORIZE, SIGN].map((name) => fake.faults.count(name))).toEqual([1, 1]);
    await signsAll(key, 6);
    expect(onPin).toHaveBeenCalledTimes(1);
    const prompt = { credential: "ec", label: "Mobile OTP", description: "Sent by SMS\\u001b[2J" };
    expect(onOtp.mock.calls).toMatchObject([4, 4, 2].map((signatures) => [{ ...prompt, signatures }]));
  });

  test.each([false, true])(
    "a wrong PIN is sent once, however many calls wait (late verdict: %s)",
    async (lateVerdict) => {
      const { fake, open } = await cscForTest({ version, lateVerdict });
      const key = await open({ password: WRONG });
      const errors = await Promise.all(
        messages(30).map((message) => failsWith("BAD_PASSWORD", key.sign(message))),
      );
      errors.push(await failsWith("BAD_PASSWORD", key.signMany(messages(30))));
      expect(fake.factors.received).toEqual([{ PIN: WRONG }]);
      expectNoSecrets([errors, key, key.provider], [WRONG]);
    },
  );

  test("a wrong OTP is sent once, and does not cost a PIN that has worked", async () => {
    const { fake, open } = await cscForTest({ version, auth: "pin+otp" });
    const onOtp = vi.fn(() => fake.factors.otp);
    const key = await open({ onOtp });
    await key.sign("text");
    onOtp.mockReturnValueOnce(WRONG).mockReturnValueOnce(WRONG);
    for (const _ of [1, 2]) await failsWith("BAD_PASSWORD", key.sign("text"));
    await key.sign("text");
    expect(fake.factors.received.filter(({ OTP }) => OTP === WRONG)).toHaveLength(1);
  });

  test("a PIN that was changed elsewhere never locks the credential", async () => {
    const { fake, open } = await cscForTest({ version, auth: "pin+otp" });
    const key = await open({ onOtp: () => fake.factors.otp });
    await key.sign("text");
    fake.settings.pin = "1";
    await Promise.all(messages(5).map((message) => failsWith("BAD_PASSWORD", key.sign(message))));
    // Version 2 does not say which factor was wrong.
    expect(fake.factors.wrongTries).toBe(version);
  });

  test.each([1, 2])("a browser approves a batch at SCAL %i", async (scal) => {
    const { fake, open } = await cscForTest({ version, auth: "oauth2code", scal, multisign: 100 });
    const { pages, onBrowserLogin } = browser();
    const key = await open(
      {},
      { clientId: LOGIN.clientId, clientSecret: LOGIN.clientSecret, onBrowserLogin },
    );
    await signsAll(key.provider.key("rsa"), 70);
    expect(pages.map((page) => page.searchParams.get("numSignatures"))).toEqual(
      scal === 1 ? ["70"] : ["64", "6"],
    );
    expect(Math.max(...pages.map(({ href }) => href.length))).toBeLessThan(4000);
    fake.settings.person = "declines";
    await failsWith("PERMISSION_DENIED", key.sign("text"));
    await key.close();
    expect(fake.faults.count("oauth2/revoke")).toBe(1);
  });
});

describe("PINs", () => {
  test("onPin is asked again after a refusal, and the same answer is not sent", async () => {
    const { fake, open } = await cscForTest();
    const answers = [WRONG, WRONG, PIN];
    const key = await open({ password: undefined, onPin: () => answers.shift() });
    for (const _ of [1, 2]) await failsWith("BAD_PASSWORD", key.sign("text"));
    await key.sign("text");
    expect(fake.factors.received).toEqual([{ PIN: WRONG }, { PIN }]);
  });

  test.each([
    { password: undefined },
    { password: "" },
    { password: `${PIN} ` },
    { password: undefined, onPin: () => 1234 },
  ])("none is sent for %j", async (options) => {
    const { fake, open } = await cscForTest();
    await failsWith("BAD_PASSWORD", (await open(options)).sign("text"));
    expect(fake.faults.count(AUTHORIZE)).toBe(0);
  });

  test.each([
    ["a lost reply", (fake: any) => fake.faults.once("lose-reply", method(AUTHORIZE))],
    ["a bare 401", (fake: any) => Object.assign(fake.overrides, { [AUTHORIZE]: () => ({ status: 401 }) })],
    ["a bare 400", (fake: any) => Object.assign(fake.overrides, { [AUTHORIZE]: () => ({ status: 400 }) })],
  ])("one that met %s may be wrong, and is not sent again", async (_, spoil) => {
    const { fake, open } = await cscForTest();
    spoil(fake);
    const key = await open({ password: WRONG });
    await expect(key.sign("text")).rejects.toThrow();
    expect((await failsWith("BAD_PASSWORD", key.sign("text"))).message).toContain("no verdict");
    expect(fake.faults.count(AUTHORIZE)).toBe(1);
  });

  test.each([
    [400, "invalid_pin", "Two more tries before the credential is locked"],
    [400, "invalid_request", "Wrong PIN. After two more it is blocked"],
    [400, "invalid_request", "Code secret incorrect"],
    [401, "authentication_error", "Wrong code for this token"],
  ])(
    "one that met %i %s, %s, is not sent again, though it once signed",
    async (status, error, error_description) => {
      const { fake, open } = await cscForTest();
      const key = await open();
      await key.sign("text");
      fake.overrides[AUTHORIZE] = () => ({ status, body: { error, error_description } });
      await expect(key.sign("text")).rejects.toThrow();
      await failsWith("BAD_PASSWORD", key.sign("text"));
      expect(fake.faults.count(AUTHORIZE)).toBe(2);
    },
  );

  test("one that has worked is repeated after throttling, and outlives a lost reply", async () => {
    const { fake, open } = await cscForTest();
    const key = await open();
    fake.faults.once("throttle", method(AUTHORIZE));
    await failsWith("THROTTLED", key.sign("text"));
    await key.sign("text");
    fake.faults.randomly(0.3, ["throttle"]);
    await Promise.all(messages(50).map((message) => key.sign(message)));
    fake.faults.once("lose-reply", method(AUTHORIZE));
    await failsWith("UNAVAILABLE", key.sign("text"));
    await key.sign("text");
  });

  test("a line break is caught also where the service takes any character", async () => {
    const { fake, open } = await cscForTest();
    const auth = { mode: "explicit", objects: [{ type: "Password", id: "PIN" }] };
    fake.overrides["credentials/info"] = (body) => ({
      status: 200,
      body: { ...fake.signing.info(body), auth },
    });
    await failsWith("BAD_PASSWORD", (await open({ password: `${PIN}\n` })).sign("text"));
    expect(fake.faults.count(AUTHORIZE)).toBe(0);
  });

  test("a locked credential is KEY_DISABLED", async () => {
    const { fake, open } = await cscForTest();
    fake.factors.wrongTries = 3;
    await failsWith("KEY_DISABLED", (await open()).sign("text"));
  });

  test("the clock stops for all calls while one is typed, and an abort ends the question", async () => {
    const { open } = await cscForTest();
    const slow = await open({ password: undefined, onPin: () => sleep(2200, PIN) });
    await slow.resolve();
    await Promise.all(messages(2).map((message) => slow.sign(message, { timeout: 2000 })));

    const controller = new AbortController();
    const onPin = vi
      .fn((_: any): unknown => PIN)
      .mockImplementationOnce(() => new Promise(() => controller.abort()));
    const key = await open({ password: undefined, onPin });
    await failsWith("ABORTED", key.sign("text", { signal: controller.signal }));
    expect(onPin.mock.calls[0]![0].signal.aborted).toBe(true);
    await key.sign("text");
  });
});

describe("codes and approvals", () => {
  test("no code is sent to a phone unless it can be asked for", async () => {
    const { fake, open } = await cscForTest({ auth: "pin+otp" });
    expect((await failsWith("BAD_PASSWORD", (await open()).sign("text"))).message).toContain("onOtp");
    expect(fake.faults.count("credentials/sendOTP")).toBe(0);
  });

  test("a request with a code is not repeated, even when throttled", async () => {
    const { fake, open } = await cscForTest({ auth: "pin+otp" });
    const key = await open({ onOtp: () => fake.factors.otp });
    await key.sign("text");
    fake.faults.clear();
    fake.faults.once("throttle", method(AUTHORIZE));
    await failsWith("THROTTLED", key.sign("text"));
    expect(fake.faults.count(AUTHORIZE)).toBe(1);
  });

  test("a challenge reaches onOtp", async () => {
    const { open } = await cscForTest({ auth: "challenge" });
    await signsAll(await open({ onOtp: ({ challenge }: any) => challenge.replace("Say ", "") }), 2);
  });

  test("of alternatives, the first that can be answered is used", async () => {
    const { fake, open } = await cscForTest({ expression: "PIN AND OTP OR PIN AND PUSH" });
    await (await open({ onOtp: () => fake.factors.otp })).sign("text");
    await (await open()).sign("text");
    expect(fake.factors.received.map((factors) => Object.keys(factors).join())).toEqual([
      "PIN,OTP",
      "PIN,PUSH",
    ]);
  });

  test("an approval on the phone is announced once, and its polls are retried", async () => {
    const { fake, open } = await cscForTest({ auth: "approval" });
    const onApproval = vi.fn();
    fake.faults.once("reset", method("credentials/authorizeCheck"), 3);
    await signsAll(await open({ onApproval }), 3);
    expect(onApproval.mock.calls).toMatchObject([[{ signatures: 3, label: "Phone" }]]);
    expect(fake.faults.count(AUTHORIZE)).toBe(1);
  });

  test("one that is declined is PERMISSION_DENIED, and one that never comes is TIMEOUT", async () => {
    const { fake, open } = await cscForTest({ auth: "approval", person: "declines" });
    await failsWith("PERMISSION_DENIED", (await open()).sign("text"));
    fake.settings.person = "is away";
    const error = await failsWith("TIMEOUT", (await open({ approvalTimeout: 300 })).sign("text"));
    expect(error.message).toContain("approvalTimeout");
  });

  test("in implicit mode, a request that waits for the phone may outlast the deadline", async () => {
    const { fake, open } = await cscForTest({ version: 1, auth: "implicit", person: "is away" });
    const onApproval = async () => {
      await sleep(1700);
      fake.settings.person = "approves";
    };
    const key = await open({ onApproval });
    await key.resolve();
    await key.sign("text", { timeout: 3000 });
  });
});

describe("signatures", () => {
  test("a submission is not repeated after a lost reply, but polls for its result are", async () => {
    const { fake, open } = await cscForTest({ asynchronous: true });
    const key = await open();
    fake.faults.once("lose-reply", method(SIGN));
    expect((await failsWith("UNAVAILABLE", key.sign("text"))).retryable).toBe(false);
    fake.faults.once("reset", method("signatures/signPolling"), 2);
    await signsAll(key, 2);
    expect(fake.faults.count(SIGN)).toBe(2);
  });

  test("a renewed certificate is noticed by the signature, and is a new version", async () => {
    const { fake, open } = await cscForTest();
    const key = await open();
    const before = await key.sign("text");
    fake.signing.add("ec", newEcKey("P-256"), [OIDS.ecdsaWith[256]]);
    const after = await key.sign("text");
    expect(after.version).not.toBe(before.version);
    expect(after.certificates![0]!.raw).toEqual(fake.signing.credential("ec").certificates[0]!.raw);
    expect(await key.verify("text", after.signature)).toBe(true);
  });

  test("for a caller who named the old certificate, that is worth another try", async () => {
    const { fake, open } = await cscForTest();
    const key = await open();
    const { version } = await key.resolve();
    fake.signing.add("ec", newEcKey("P-256"), [OIDS.ecdsaWith[256]]);
    expect((await failsWith("CERTIFICATE_MISMATCH", key.sign("text", { version }))).retryable).toBe(true);
    await key.sign("text", { version: (await key.resolve()).version });
  });

  test("one by another key than the certificate's is never returned", async () => {
    const { fake, open } = await cscForTest();
    fake.signing.credential("ec").key = newEcKey("P-256");
    await failsWith("CERTIFICATE_MISMATCH", (await open()).sign("text"));
  });

  test("a chain in the wrong order comes back leaf first", async () => {
    const { fake, open } = await cscForTest();
    fake.signing.credential("ec").certificates.reverse();
    const { certificates } = await (await open()).sign("text");
    expect(certificates!.map(({ subject }) => subject)).toEqual(["CN=Signer ec", "CN=CSC test root"]);
  });

  test.each([
    ["KEY_DISABLED", {}, (signing: any) => Object.assign(signing.credential("ec"), { status: "disabled" })],
    [
      "KEY_DISABLED",
      { algorithm: "ES256" },
      (signing: any) => Object.assign(signing.credential("ec"), { certificateStatus: "revoked" }),
    ],
    [
      "KEY_DISABLED",
      { algorithm: "ES256" },
      (signing: any) => signing.add("ec", newEcKey("P-256"), [OIDS.ecdsaWith[256]], { hours: 0.5 }),
    ],
    ["UNSUPPORTED", { algorithm: "PS256" }, () => {}],
    ["INVALID_KEY_DATA", {}, (signing: any) => signing.credential("ec").certificates.splice(0)],
  ])("%s comes before anybody is asked (%#)", async (code, options, spoil) => {
    const { fake, open } = await cscForTest();
    spoil(fake.signing);
    const onPin = vi.fn();
    await failsWith(code, (await open({ password: undefined, onPin })).sign("text", options as never));
    expect(onPin).not.toHaveBeenCalled();
  });
});
