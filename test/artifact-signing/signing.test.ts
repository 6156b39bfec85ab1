import { verify } from "node:crypto";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { openKey } from "../../providers/artifact-signing/index.js";
import { signCms, verifyCms } from "../../src/formats/cms/index.js";
import { collect, failure } from "../azure/helpers.js";
import { IDENTITY_USAGE, pkcs7, startArtifactSigningFake } from "../fakes/artifact-signing/index.js";

const subjects = (chain) => chain.map(({ subject }) => subject);
const CHAIN = ["CN=Contoso Ltd", "CN=Test Issuing CA", "CN=Test Policy CA", "CN=Test Root CA"];

async function profile(options: object = {}) {
  const fake = await startArtifactSigningFake();
  const key = await openKey(fake.keyUri, { ...fake.options, retry: { initialDelay: 1 }, ...options });
  onTestFinished(async () => {
    await key.close();
    await fake.close();
  });
  return { fake, key, service: fake.service };
}

describe("the chain", () => {
  test("is read without spending a signature, and its thumbprint is the version", async () => {
    const { key, service } = await profile();
    expect(subjects(await key.certificates())).toEqual(CHAIN);
    expect(await key.info()).toMatchObject({
      type: "rsa-3072",
      version: service.current.version,
      expiresAt: new Date(service.current.chain[0].validTo),
      details: { subject: CHAIN[0], identityUsage: IDENTITY_USAGE },
    });
    expect(service.submissions).toEqual([]);
  });

  const lines = (der: Buffer) => der.toString("base64").replace(/.{64}/g, "$&\n");
  test.each([
    ["base64 with the leaf as content", (chain) => lines(pkcs7(chain, chain[0].raw))],
    ["DER, root first", (chain) => pkcs7(chain.toReversed())],
    ["DER, shuffled", ([a, b, c, d]) => pkcs7([c, a, d, b])],
    ["PKCS#7 in PEM", (chain) => `-----BEGIN PKCS7-----\n${lines(pkcs7(chain))}\n-----END PKCS7-----\n`],
    ["certificates in PEM", (chain) => chain.toReversed().join("")],
  ])("comes with each signature, leaf first, from %s", async (_, encode) => {
    const { key, service, fake } = await profile();
    service.current.encoded = Buffer.from(encode(service.current.chain));
    const { certificates, signature, version } = await key.sign("m", { algorithm: "RS256" });
    expect([subjects(certificates), version]).toEqual([CHAIN, service.current.version]);
    expect(verify("sha256", Buffer.from("m"), certificates![0].publicKey, signature)).toBe(true);
    expect(fake.faults.count("certchain")).toBe(0);
  });
});

describe("the daily renewal", () => {
  test("fails a signature that was prepared for the old certificate, and the next try works", async () => {
    const { key, fake } = await profile();
    const prepared = await key.resolve();
    const renewed = fake.renew();
    expect(await failure(key.sign("m", { version: prepared.version }))).toMatchObject({
      code: "CERTIFICATE_MISMATCH",
      retryable: true,
    });
    const { version } = await key.resolve();
    expect(version).toBe(renewed.version);
    expect((await key.certificates({ version }))[0].raw).toEqual(renewed.chain[0].raw);
    expect((await key.sign("m", { version: version!.toLowerCase() })).version).toBe(version);
  });

  test("makes a format that embeds the certificate build and sign again", async () => {
    const { key, fake } = await profile();
    await key.certificates();
    const renewed = fake.renew();
    const signature = Buffer.from((await signCms(key, "content")).signature);
    expect(fake.faults.count("submit")).toBe(2);
    expect(signature.includes(renewed.chain[0].raw)).toBe(true);
    expect(await verifyCms(signature, { content: "content", roots: [fake.root] })).toMatchObject({
      trusted: true,
    });
  });

  test("does not trap the caller while the announced chain lags behind the one that signs", async () => {
    const { key, fake, service } = await profile();
    service.announced = service.current;
    const renewed = fake.renew();
    await failure(key.sign("m", { version: (await key.resolve()).version }));
    expect((await key.sign("m", { version: (await key.resolve()).version })).version).toBe(renewed.version);
    service.announced = undefined;
    const next = fake.renew();
    expect((await key.info()).version).toBe(next.version);
  });

  test("does not fail a signature that named no version, and earlier ones still verify", async () => {
    const { key, fake } = await profile();
    const before = await key.sign("m");
    const renewed = fake.renew();
    const after = await key.sign("m");
    expect(after.certificates![0].raw).toEqual(renewed.chain[0].raw);
    expect((await collect(key.versions())).map(({ version }) => version)).toEqual([
      after.version,
      before.version,
    ]);
    for (const signature of [before, before.signature, after])
      expect(await key.verify("m", signature)).toBe(true);
  });

  test("leaves another process without the old certificate, which it does not take from the signature", async () => {
    const { key, fake } = await profile();
    const before = await key.sign("m");
    fake.renew();
    const later = await openKey(fake.keyUri, fake.options);
    expect(await later.verify("m", before)).toBe(false);
    expect((await failure(later.verify("m", before, { version: before.version }))).message).toContain(
      "keeps no earlier one",
    );
    await later.close();
  });
});

describe("operations", () => {
  test("polls are repeated through every waiting state and fault; the submission is made once", async () => {
    const { key, fake, service } = await profile();
    service.pendingPolls = 3;
    const spoilt = ["reset", undefined, "unavailable", "throttle", "lose-reply"];
    fake.faults.plan = ({ operation }) => (operation === "poll" ? (spoilt.shift() as any) : undefined);
    expect(await key.verify("m", await key.sign("m"))).toBe(true);
    expect([fake.faults.count("submit"), fake.faults.count("poll")]).toEqual([1, 7]);
  });

  test.each(["lose-reply", "reset", "unavailable"] as const)(
    "a submission is not repeated after %s",
    async (fault) => {
      const { key, fake } = await profile();
      fake.faults.once(fault, ({ operation }) => operation === "submit");
      expect(await failure(key.sign("m"))).toMatchObject({ code: "UNAVAILABLE", retryable: false });
      expect(fake.faults.count("submit")).toBe(1);
    },
  );

  test.each([
    ["the header alone", ({ headers }) => ({ status: 202, headers })],
    ["the body alone", ({ body }) => ({ status: 202, body })],
    [
      "the body's result",
      ({ body }) => ({ status: 202, body: { status: "InProgress", result: { operationId: body.id } } }),
    ],
    [
      "a header that names another host",
      ({ body }) => ({
        status: 202,
        headers: { "operation-location": `https://localhost:1/sign/${body.id}` },
      }),
    ],
  ])("one is found by %s", async (_, accept) => {
    const { key, service } = await profile();
    service.accept = accept;
    expect(await key.verify("m", await key.sign("m"))).toBe(true);
  });

  test.each([
    [{ status: "Failed" }, "UNAVAILABLE"],
    [{ status: "Running", id: "../eku" }, "INTEGRITY"],
  ])("one that is accepted as %o is not polled", async (body, code) => {
    const { key, service, fake } = await profile();
    service.accept = () => ({ status: 202, body });
    expect(await failure(key.sign("m"))).toMatchObject({ code });
    expect(fake.faults.count("poll")).toBe(0);
  });

  test("one that never ends meets the deadline", async () => {
    const { key, service } = await profile();
    service.pendingPolls = 1e6;
    expect(await failure(key.sign("m", { timeout: 300 }))).toMatchObject({ code: "TIMEOUT" });
  });

  const withResult = (change: object) => (status) => ({ ...status, result: { ...status.result, ...change } });
  test.each([
    ["fails with no reason", () => ({ status: "Failed" }), "UNAVAILABLE", "no reason given"],
    [
      "fails with one",
      () => ({ status: "Failed", error: { code: "X", message: "Quota\u001b" } }),
      "UNAVAILABLE",
      "Quota\\u001b",
    ],
    ["is canceled", () => ({ status: "Canceled" }), "UNAVAILABLE", "Canceled"],
    ["has no result", () => ({ status: "Succeeded" }), "INTEGRITY", "not what"],
    ["has no status", () => ({}), "INTEGRITY", "not what"],
    ["has a broken chain", withResult({ signingCertificate: "AAAA" }), "INTEGRITY", "not what"],
    [
      "has a wrong signature",
      withResult({ signature: Buffer.alloc(384, 1).toString("base64") }),
      "INTEGRITY",
      "thrown away",
    ],
  ])("one that %s gives no signature", async (_, finish, code, said) => {
    const { key, service } = await profile();
    service.finish = finish;
    expect(await failure(key.sign("m"))).toMatchObject({ code, message: expect.stringContaining(said) });
    expect(service.submissions).toHaveLength(1);
  });

  test("the correlation id is sent with each submission", async () => {
    const { key, service } = await profile({ correlationId: "build 42" });
    await key.signMany(["a", "b"]);
    expect(service.submissions.map(({ correlationId }) => correlationId)).toEqual(["build 42", "build 42"]);
  });
});

test("a 403 lists what to check", async () => {
  const { key } = await profile();
  const error = await failure(key.provider.sign("mistyped", "m", { algorithm: "RS256" }));
  expect(error.code).toBe("PERMISSION_DENIED");
  expect(error.message).toMatch(/Certificate Profile Signer.*region.*spelt.*active.*identity validation/);
});

test("a credential is asked for the service's scope, and a wrong token is told which", async () => {
  const { fake } = await profile();
  const getToken = vi.fn(async (_scopes) => ({
    token: "of-another-resource",
    expiresOnTimestamp: Date.now() + 3_600_000,
  }));
  const key = await openKey(fake.keyUri, { credential: { getToken } });
  expect(await failure(key.sign("m"))).toMatchObject({
    code: "UNAUTHENTICATED",
    message: expect.stringContaining("https://codesigning.azure.net"),
  });
  expect(getToken.mock.calls[0][0]).toEqual(["https://codesigning.azure.net/.default"]);
  await key.close();
});
