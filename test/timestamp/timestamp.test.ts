import { inspect } from "node:util";
import { ContentInfo, SignedData } from "@peculiar/asn1-cms";
import { AsnConvert } from "@peculiar/asn1-schema";
import fc from "fast-check";
import { afterEach, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { signCms, signCmsMany, verifyCms } from "../../src/formats/cms/index.js";
import { createQuery, readReply } from "../../src/formats/timestamp/protocol.js";
import { KeyhingeError, openKey } from "../../src/index.js";
import { startTimestampFake } from "../fakes/timestamp/index.js";
import { failsWith } from "../support/errors.js";
import { startProxy } from "../support/proxy.js";
import { mutationsOf, runs } from "../x509/mutations.js";
import { inDays, onDay, type Party, type Pki, party, testPki } from "../x509/pki.js";

const QUICK = { rate: 1000, retry: { initialDelay: 1 } };
let pki: Pki;
let fake: Awaited<ReturnType<typeof startTimestampFake>>;

async function start(authority: Party) {
  const started = await startTimestampFake(authority);
  onTestFinished(started.close);
  return started;
}

beforeAll(async () => {
  pki = await testPki();
});
beforeEach(async () => {
  fake = await start(pki.authority);
});
afterEach(() => vi.unstubAllEnvs());

const stamped = (options = {}, key = pki.signer.key) =>
  signCms(key, "a", { timestamp: { url: fake.url, ...QUICK, ...options } });
const check = ({ signature }, options = {}) =>
  verifyCms(signature, { content: "a", roots: pki.roots, ...options });

async function ask({ encoded: body }) {
  const headers = { "content-type": "application/timestamp-query" };
  return Buffer.from(await (await fetch(fake.url, { method: "POST", headers, body })).arrayBuffer());
}

describe("asking", () => {
  test("takes a URL alone, and reports the authority's time", async () => {
    fake.time = new Date(Math.floor(Date.now() / 1000) * 1000 - 4750);
    const signed = await signCms(pki.signer.key, "a", { timestamp: fake.url });
    expect(signed.timestamp).toEqual(fake.time);
    expect((await check(signed)).signers[0].timestamp).toMatchObject({ time: fake.time, trusted: true });
  });

  test.each([
    ["nonce", "nonce"],
    ["no-nonce", "nonce"],
    ["imprint", "imprint"],
    ["signature", "does not verify"],
    ["no-certificate", "certificate"],
    ["html", "not a timestamp"],
  ] as const)("refuses a reply with a wrong %s", async (misdeed, message) => {
    fake.misdeed = misdeed;
    expect((await failsWith("INTEGRITY", stamped())).message).toContain(message);
  });

  test("refuses an authority that is not one, or does not lead to the roots given", async () => {
    const impostor = await start(pki.signer);
    expect((await failsWith("INTEGRITY", stamped({ url: impostor.url }))).message).toContain(
      "not for timestamping",
    );
    await failsWith("INTEGRITY", stamped({ roots: (await testPki()).roots }));
    await stamped({ roots: pki.roots });
  });

  test.each([-20, 400])(
    "refuses a time %i days away, when the certificate is not valid, and falls back",
    async (days) => {
      fake.time = inDays(days);
      expect((await failsWith("CERTIFICATE_MISMATCH", stamped())).message).toContain("Check the clocks");
      const signed = await stamped({ url: [fake.url, (await start(pki.authority)).url] });
      expect((await check(signed)).trusted).toBe(true);
    },
  );

  test.each(["throttle", "unavailable", "reset"] as const)("tries again after %s", async (fault) => {
    fake.faults.once(fault, undefined, 3);
    expect((await stamped()).timestamp).toBeInstanceOf(Date);
    expect(fake.faults.count()).toBe(4);
  });

  test("tries again when the authority has no time, but not when it refuses the hash", async () => {
    fake.misdeed = 14;
    await failsWith("UNAVAILABLE", stamped());
    expect(fake.faults.count()).toBe(4);
    fake.misdeed = 0;
    expect((await failsWith("UNSUPPORTED", stamped())).message).toContain('badAlg: "Not \\u001b[31mtoday"');
    expect(fake.faults.count()).toBe(5);
  });

  test.each(["hang", "stall", "throttle"] as const)(
    "falls back, with a warning, from an authority that can only %s",
    async (fault) => {
      const second = await start(pki.authority);
      fake.faults.plan = () => fault;
      const warnings: string[] = [];
      const key = await openKey(pki.signer.uri, {
        onEvent: (event) => event.type === "warning" && warnings.push(event.message),
      });
      const { timestamp } = await stamped({ url: [fake.url, second.url], timeout: 1500 }, key);
      expect([timestamp, second.faults.count()]).toEqual([expect.any(Date), 1]);
      expect(warnings).toEqual([expect.stringContaining(fake.url)]);
    },
  );

  test("fails with what each authority said, and with no password", async () => {
    const second = await start(pki.authority);
    fake.faults.plan = () => "throttle";
    second.faults.plan = () => "unavailable";
    const url = [`${fake.url.replace("//", "//ci:hunter%402@")}?token=hunter3`, second.url];
    const error = await failsWith("UNAVAILABLE", stamped({ url }));
    expect(error.message).toMatch(/status 429.*status 503/);
    expect(fake.seen[0].authorization).toBe(`Basic ${btoa("ci:hunter@2")}`);
    expect(inspect(error, { depth: 9 })).not.toContain("hunter");
  });

  test("stops asking a dead authority for the rest of a batch", async () => {
    const second = await start(pki.authority);
    fake.faults.plan = () => "unavailable";
    const timestamp = { url: [fake.url, second.url], rate: 1000, retry: false as const };
    const outcomes = await signCmsMany(pki.signer.key, Array(30).fill("a"), { timestamp });
    expect(outcomes.filter((outcome) => outcome.timestamp)).toHaveLength(30);
    expect(fake.faults.count()).toBeLessThanOrEqual(10);
  });

  test("keeps to the rate across calls", async () => {
    const started = performance.now();
    await Promise.all([1, 2, 3, 4, 5].map(() => stamped({ rate: 10 })));
    expect(fake.seen[4].at - started).toBeGreaterThan(390);
  });

  test("goes through the proxy of the key, of its own options or of the environment", async () => {
    const proxy = await startProxy();
    onTestFinished(proxy.close);
    await stamped({}, await openKey(pki.signer.uri, { proxy: proxy.url }));
    await stamped({ proxy: proxy.url });
    vi.stubEnv("HTTP_PROXY", proxy.url);
    await stamped();
    await stamped({ proxy: false });
    expect(proxy.seen).toEqual(Array(3).fill(new URL(fake.url).host));
  });

  test("stops when aborted, without falling back", async () => {
    const controller = new AbortController();
    fake.faults.plan = () => controller.abort() ?? "hang";
    await failsWith(
      "ABORTED",
      signCms(pki.signer.key, "a", { timestamp: [fake.url, fake.url], signal: controller.signal }),
    );
    expect(fake.faults.count()).toBe(1);
  });

  test.each([
    [""],
    [[]],
    [null],
    ["tsa.invalid"],
    [{ url: undefined }],
    [{ urls: [] }],
    [{ url: "http://127.0.0.1:1", rate: 0 }],
  ])("refuses the option %j, rather than signing without a timestamp", (timestamp) =>
    failsWith("INVALID_ARGUMENT", signCms(pki.signer.key, "a", { timestamp } as any)),
  );

  test("answers a damaged reply with a KeyhingeError, or with the true time", async () => {
    const query = createQuery(Buffer.from("a signature"), "sha256");
    const original = await ask(query);
    const { time } = readReply(original, query);
    const property = fc.asyncProperty(mutationsOf(original), async (mutant) => {
      const result = await (async () => readReply(mutant, query))().catch((error) => error);
      if (!(result instanceof KeyhingeError)) expect(result.time ?? result).toEqual(time);
    });
    await fc.assert(property, runs(200));
  });
});

describe("verifying", () => {
  test("judges the certificate at the timestamp's time", async () => {
    const signed = await stamped();
    expect((await onDay(400, () => check(signed))).trusted).toBe(true);
    expect((await onDay(2000, () => check(signed))).trusted).toBe(true);
    // Another signer's tool may write what ours refuses to.
    fake.time = inDays(-20);
    const parsed = AsnConvert.parse(signed.signature, ContentInfo);
    const signedData = AsnConvert.parse(parsed.content, SignedData);
    const [signer] = signedData.signerInfos;
    const query = createQuery(Buffer.from(signer.signature.buffer), "sha256");
    signer.unsignedAttrs![0].attrValues = [new Uint8Array(readReply(await ask(query), query).token).buffer];
    parsed.content = AsnConvert.serialize(signedData);
    const early = await check({ signature: Buffer.from(AsnConvert.serialize(parsed)) });
    expect(early.reason).toContain("not valid before");
  });

  test("does not let a signer date its own signature back", async () => {
    const both = await party("x", { issuer: pki.ca, extendedKeyUsage: ["codeSigning", "timeStamping"] });
    const signed = await stamped({ url: (await start(both)).url }, both.key);
    expect((await onDay(400, () => check(signed))).reason).toMatch(/expired.*not for timestamping alone/);
  });

  test("does not use the time of an authority that is not trusted", async () => {
    const other = await testPki();
    const signed = await stamped({ url: (await start(other.authority)).url });
    expect(await check(signed)).toMatchObject({
      trusted: true,
      signers: [{ timestamp: { trusted: false } }],
    });
    expect((await onDay(400, () => check(signed))).reason).toMatch(/expired.*timestamp does not count/);
    expect((await onDay(400, () => check(signed, { timestampRoots: other.roots }))).trusted).toBe(true);
  });

  test("does not let a lifetime signer's signature outlast its certificate", async () => {
    const { key } = await party("x", {
      issuer: pki.ca,
      extendedKeyUsage: ["codeSigning", "1.3.6.1.4.1.311.10.3.13"],
    });
    const signed = await stamped({}, key);
    expect((await onDay(400, () => check(signed))).reason).toContain("expired");
  });

  test("rejects a timestamp whose time was edited", async () => {
    fake.time = new Date(`${inDays(-1).toISOString().slice(0, 10)}T11:22:33Z`);
    const signature = Buffer.from((await stamped()).signature);
    signature.write("10", signature.indexOf("112233Z"));
    expect(await check({ signature })).toMatchObject({
      trusted: false,
      reason: expect.stringContaining("timestamp is not valid"),
    });
  });
});
