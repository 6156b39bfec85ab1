// keyhinge beside Microsoft's own clients.
import { createHash, randomBytes } from "node:crypto";
import { CryptographyClient, KeyClient } from "@azure/keyvault-keys";
import { afterAll, describe, expect, test } from "vitest";
import { openProvider } from "../../providers/azure/index.js";
import { startAzureFake } from "../fakes/azure/index.js";
import { describeConformance } from "../support/conformance.js";
import { failure, opened, vault } from "./helpers.js";

const SECRET = randomBytes(32);
const LOOPBACK = {
  allowInsecureConnection: true,
  disableChallengeResourceVerification: true,
  retryOptions: { maxRetries: 0 },
};
const credentialOf = (fake) => ({
  getToken: async () => ({ token: fake.options.accessToken, expiresOnTimestamp: Date.now() + 3_600_000 }),
});
const keyClient = (fake) => new KeyClient(fake.endpoint, credentialOf(fake), { ...LOOPBACK });
const bare = (fake, name) =>
  new CryptographyClient(`${fake.endpoint}/keys/${name}`, credentialOf(fake), { ...LOOPBACK });

describe("with the bare SDK", () => {
  test.each([
    ["rsa-2048", "PS256"],
    ["ec-p256", "ES256"],
  ] as const)("%s signatures pass both ways", async (type, algorithm) => {
    const { admin, fake } = await vault();
    await admin.create("k", { type });
    const options = { algorithm, dsaEncoding: "ieee-p1363" } as const;
    const digest = createHash("sha256").update("m").digest();
    const sdk = bare(fake, "k");
    expect(
      (await sdk.verify(algorithm, digest, (await admin.sign("k", "m", options)).signature)).result,
    ).toBe(true);
    expect(await admin.verify("k", "m", (await sdk.sign(algorithm, digest)).result, options)).toBe(true);
  });

  test.each(["RSA-OAEP-256", "RSA-OAEP", "RSA1_5"] as const)("%s passes both ways", async (algorithm) => {
    const { admin, fake } = await vault();
    await admin.create("k", { type: "rsa-2048", usage: "encrypt" });
    const sdk = bare(fake, "k");
    const { ciphertext } = await admin.wrap("k", SECRET, { algorithm });
    expect(Buffer.from((await sdk.unwrapKey(algorithm, ciphertext)).result)).toEqual(SECRET);
    expect(
      await admin.decrypt("k", (await sdk.encrypt({ algorithm, plaintext: SECRET })).result, { algorithm }),
    ).toEqual(SECRET);
  });

  test("AES-GCM is the SDK's iv, result and tag, joined", async () => {
    const { admin, fake } = await vault({ hsm: true });
    await admin.create("k", { type: "aes-256" });
    const aad = Buffer.from("tenant-7");
    const made = await bare(fake, "k").encrypt({
      algorithm: "A256GCM",
      plaintext: SECRET,
      additionalAuthenticatedData: aad,
    });
    expect(
      await admin.decrypt("k", Buffer.concat([made.iv!, made.result, made.authenticationTag!]), { aad }),
    ).toEqual(SECRET);
  });
});

test("client() is a KeyClient on the provider's credential, with the SDK's own errors", async () => {
  const { fake } = await vault();
  const provider = await openProvider(fake.uri, fake.options);
  const client = await provider.client();
  expect(client).toBeInstanceOf(KeyClient);
  await Promise.all(Array.from({ length: 50 }, (_, index) => client.createEcKey(`k${index}`)));
  expect((await client.getCryptographyClient("k0").signData("ES256", SECRET)).result).toHaveLength(64);
  await (await client.beginDeleteKey("k0", { intervalInMs: 1 })).pollUntilDone();
  expect(await failure(client.getKey("k0"))).toMatchObject({ name: "RestError", code: "KeyNotFound" });
  fake.revoke(fake.options.accessToken);
  expect(await failure(client.getKey("k1"))).toMatchObject({ name: "RestError", statusCode: 401 });
  await provider.close();
});

describe("fifty concurrent first calls all succeed", () => {
  test.each([
    ["a credential", (fake) => ({ credential: credentialOf(fake) })],
    ["the caller's client", (fake) => ({ client: keyClient(fake) })],
  ])("with %s", async (_, optionsOf) => {
    const { admin, fake } = await vault();
    await admin.create("k", { type: "ec-p256" });
    const provider = await opened(fake.uri, optionsOf(fake));
    const signed = await Promise.all(
      Array.from({ length: 50 }, (_, index) => provider.sign("k", `${index}`, { algorithm: "ES256" })),
    );
    for (const [index, result] of signed.entries())
      expect(await admin.verify("k", `${index}`, result)).toBe(true);
    expect(fake.faults.count("sign")).toBe(50);
    expect(fake.faults.count("challenge")).toBeLessThanOrEqual(1);
  });
});

describe("the caller's client", () => {
  test("is what client() gives, and its faults are retried", async () => {
    const { admin, fake } = await vault();
    await admin.create("k", { type: "ec-p256" });
    const client = keyClient(fake);
    const provider = await opened(fake.uri, { client });
    expect(await provider.client()).toBe(client);
    fake.faults.randomly(0.3, ["reset", "throttle", "unavailable"]);
    expect(await provider.signMany("k", Array(40).fill("m"), { algorithm: "ES256" })).toHaveLength(40);
    fake.faults.plan = () => "hang";
    expect(await failure(provider.sign("k", "m", { timeout: 100 }))).toMatchObject({ code: "TIMEOUT" });
  });

  test("must be a KeyClient for the URI's vault, with no settings beside it that it would ignore", async () => {
    const { fake } = await vault();
    const refusal = async (options: object, uri = fake.uri) =>
      (await failure(openProvider(uri, options))).message;
    expect(await refusal({ client: { vaultUrl: fake.endpoint } })).toContain("must be a KeyClient");
    expect(await refusal({ client: keyClient(fake) }, "azurekms://localhost:1")).toContain("name one vault");
    expect(await refusal({ client: keyClient(fake), ...fake.options })).toContain(
      "accessToken would have no effect",
    );
    expect(await refusal({ client: keyClient(fake), proxy: false })).toContain("proxy would have no effect");
  });
});

const fake = await startAzureFake({ hsm: true, lag: 0 });
afterAll(fake.close);
describeConformance("Azure through the caller's client", {
  uri: fake.uri,
  options: { client: keyClient(fake) },
  keyTypes: ["ec-p256", "aes-256"],
});
