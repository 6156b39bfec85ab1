import { createSecretKey, randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { KMSClient } from "@aws-sdk/client-kms";
import { fromWebToken } from "@aws-sdk/credential-provider-web-identity";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import * as entry from "../../providers/aws/index.js";
import { KeyhingeError, openKey, openProvider } from "../../src/index.js";
import { collect } from "../../src/testing/checks.js";
import { exception, startAwsFake } from "../fakes/aws/index.js";
import { failsWith } from "../support/errors.js";
import { openForTest, setEnvironment } from "../support/opened.js";
import { startProxy } from "../support/proxy.js";
import { expectNoSecrets } from "../support/secrets.js";
import { useAwsFake } from "./support.js";

const { fake, open, asked, states } = useAwsFake();
const ID = "1234abcd-12ab-34cd-56ef-1234567890ab";
const ARN = "arn:aws:kms:eu-west-1:111122223333:";

describe("URIs", () => {
  test.each([
    [
      "awskms:///alias/team/release?region=us-east-1",
      "team/release",
      "awskms:///alias/team/release?region=us-east-1",
    ],
    ["awskms:///release?profile=ci", "release", "awskms:///alias/release?profile=ci"],
    [`awskms:///${ID}`, ID, `awskms:///${ID}`],
    [`awskms:///alias/${ID}`, `alias/${ID}`, `awskms:///alias/${ID}`],
    [`${ARN}key/${ID}`, `${ARN}key/${ID}`, `awskms:///${ARN}key/${ID}`],
    [
      `awskms://localhost:4566/${ARN}alias/Release`,
      `${ARN}alias/Release`,
      `awskms://localhost:4566/${ARN}alias/Release`,
    ],
  ])("%s", async (uri, name, shown) => {
    const key = await openKey(uri, fake.options);
    expect([key.name, key.uri]).toEqual([name, shown]);
    await key.close();
  });

  test.each([
    ["awskms://alias/release", "three slashes"],
    [`awskms://${ARN}key/${ID}`, "three slashes"],
    ["awskms:///alias/re.lease", "cannot name a KMS key"],
    ["arn:aws:s3:::bucket", "cannot name a KMS key"],
    [`${ARN}key/${ID}?region=us-east-1`, "not its ARN's"],
    ["awskms:///alias/x?region=evil.invalid/", "no AWS region"],
    ["awskms:///alias/x?deletion-days=3", "7 to 30"],
    ["awskms://localhost/alias/x?endpoint=http://localhost", "both a host and an endpoint"],
  ])("%s is refused", async (uri, words) => {
    expect((await failsWith("INVALID_CONFIG", openKey(uri, fake.options))).message).toContain(words);
  });

  test("any URI opens or is refused cleanly", async () => {
    const part = fc.constantFrom(
      "/",
      "//",
      "alias/",
      "key/",
      ARN,
      ID,
      "a",
      "%",
      "%2F",
      "?",
      "region=",
      "@",
      ":",
      "[",
    );
    const property = fc.asyncProperty(fc.array(part), async (parts) => {
      await openProvider(`awskms:${parts.join("")}`, fake.options).then(
        (kms) => kms.close(),
        (error) => expect(error).toBeInstanceOf(KeyhingeError),
      );
    });
    await fc.assert(property, { seed: 4, numRuns: 300 });
  });

  test("the region is the ARN's, the URI's, the option's or the environment's", async () => {
    setEnvironment({ AWS_DEFAULT_REGION: "ap-south-1" });
    const regionOf = async (query: string, name: string, options = {}) => {
      const regions: unknown[] = [];
      fake.hooks.intercept = ({ headers }) => void regions.push(headers.authorization!.split("/")[2]);
      await failsWith(
        "NOT_FOUND",
        (
          await openForTest(`awskms:///?endpoint=${fake.endpoint}${query}`, { ...fake.options, ...options })
        ).info(name),
      );
      return regions[0];
    };
    expect(await regionOf("&region=us-east-2", `${ARN}alias/x`)).toBe("eu-west-1");
    expect(await regionOf("&region=us-east-2", "x", { region: "sa-east-1" })).toBe("us-east-2");
    expect(await regionOf("", "x", { region: "sa-east-1" })).toBe("sa-east-1");
    expect(await regionOf("", "x")).toBe("ap-south-1");
  });

  test("profile and deletion-days reach the SDK", async () => {
    const profiled = await openForTest(`${fake.uri}&profile=ci`, fake.options);
    expect(((await profiled.client()) as KMSClient).config.profile).toBe("ci");
    const kms = await openForTest(`${fake.uri}&deletion-days=7`, fake.options);
    await kms.create("brief", { type: "aes-256" });
    await kms.delete("brief");
    expect((await kms.info("brief")).purgeAt!.getTime()).toBeLessThan(Date.now() + 8 * 86_400_000);
  });
});

describe("credentials", () => {
  test("a provider's requests to STS take the proxy too, and are shared", async () => {
    const { accessKeyId } = fake.options.credentials;
    const issued = `<AccessKeyId>${accessKeyId}</AccessKeyId><SecretAccessKey>s</SecretAccessKey><Expiration>2999-01-01T00:00:00Z</Expiration>`;
    const sts = createServer((_, response) =>
      response.end(
        `<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>${issued}</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`,
      ),
    );
    await once(sts.listen(0, "127.0.0.1"), "listening");
    const host = `127.0.0.1:${(sts.address() as AddressInfo).port}`;
    const proxy = await startProxy();
    onTestFinished(() => void [proxy.close(), sts.close().closeAllConnections()]);
    const credentials = fromWebToken({
      roleArn: "arn:aws:iam::111122223333:role/ci",
      webIdentityToken: "jwt",
      clientConfig: { endpoint: `http://${host}`, region: fake.region },
    });
    const kms = await open({ credentials, proxy: proxy.url });
    await Promise.all([1, 2, 3].map((index) => failsWith("NOT_FOUND", kms.info(`key-${index}`))));
    expect(proxy.seen).toEqual([host, ...Array(3).fill(new URL(fake.endpoint).host)]);
  });

  test("a provider that fails or hangs gives a clear error on time", async () => {
    const failing = await open({
      credentials: () => Promise.reject(new Error('bad output {"SecretAccessKey":"leaked-secret"}')),
    });
    expectNoSecrets(await failsWith("UNAUTHENTICATED", failing.info("x")), ["leaked-secret"]);
    await failsWith(
      "TIMEOUT",
      (await open({ credentials: () => new Promise(() => {}) })).info("x", { timeout: 100 }),
    );
    await failsWith("INVALID_CONFIG", open({ credentials: { accessKeyId: "only" } }));
    expect(asked()).toEqual([]);
  });

  test("a clock that is wrong is corrected, and the request sent once more", async () => {
    const date = new Date(Date.now() + 3_600_000).toUTCString();
    fake.hooks.intercept = () =>
      fake.faults.count() > 1
        ? undefined
        : { ...exception("InvalidSignature", "Signature expired"), headers: { date } };
    await failsWith("NOT_FOUND", (await open()).info("x"));
    expect(asked()).toHaveLength(2);
  });
});

describe("errors", () => {
  test.each([
    [
      exception(
        "InvalidSignature",
        "The Canonical String should have been x-amz-security-token:planted-secret",
      ),
      "UNAUTHENTICATED",
      1,
    ],
    [
      exception("Validation", "Value 'planted-secret' at 'message' failed to satisfy constraint"),
      "INVALID_ARGUMENT",
      1,
    ],
    [exception("ExpiredToken"), "UNAUTHENTICATED", 2],
    [exception("LimitExceeded"), "LIMIT_EXCEEDED", 1],
    [exception("Disabled", `${ARN}key/${ID} is pending deletion.`), "NOT_FOUND", 1],
    [exception("KMSInvalidState", `${ARN}key/${ID} is pending import.`), "KEY_DISABLED", 1],
    [exception("KeyUnavailable", "", 500), "UNAVAILABLE", 3],
    [{ status: 502, body: "<html>planted-secret</html>" }, "UNAVAILABLE", 3],
    [{ status: 200, body: "<html>planted-secret</html>" }, "INTEGRITY", 1],
    [{ status: 200, body: {} }, "INTEGRITY", 1],
  ])("%j is %s after %i requests", async (answer, code, requests) => {
    fake.hooks.intercept = () => answer;
    expectNoSecrets(await failsWith(code, (await open()).sign("x", "x", { algorithm: "RS256" })), [
      "planted-secret",
    ]);
    expect(asked()).toHaveLength(requests);
  });

  test("Retry-After is passed on", async () => {
    fake.hooks.intercept = () => ({ ...exception("Throttling"), headers: { "retry-after": "120" } });
    expect((await failsWith("THROTTLED", (await open()).info("x"))).retryAfter).toBe(120_000);
  });

  test("SM4 in the China regions is never called AES", async () => {
    const china = await startAwsFake({ region: "cn-north-1" });
    onTestFinished(china.close);
    const kms = await openForTest(china.uri, china.options);
    await failsWith("UNSUPPORTED", kms.create("orders", { type: "aes-256" }));
    const { KeyId } = china.kms.CreateKey({}).KeyMetadata;
    await failsWith("UNSUPPORTED", kms.encrypt(KeyId, "x", { algorithm: "A256GCM" }));
    expect(await kms.info(KeyId)).toMatchObject({ type: "sm4-128", algorithms: [] });
  });
});

describe("create and import", () => {
  test("refuse what KMS cannot do before making anything", async () => {
    const kms = await open();
    await failsWith("INVALID_ARGUMENT", kms.create(ID, { type: "aes-256" }));
    await failsWith("INVALID_ARGUMENT", kms.create("aws/s3", { type: "aes-256" }));
    await failsWith("INVALID_ARGUMENT", kms.create("x", { type: "aes-256", rotationPeriod: 86_400 }));
    await failsWith("UNSUPPORTED", kms.create("x", { type: "ec-p256", rotationPeriod: 90 * 86_400 }));
    await failsWith("UNSUPPORTED", kms.import("x", createSecretKey(randomBytes(16)), { type: "aes-128" }));
    expect(asked()).toEqual([]);
  });

  test("give a key that works, though KMS sometimes does not know it yet", async () => {
    const kms = await open();
    await kms.create("x", { type: "aes-256" });
    let unknown = 2;
    fake.hooks.intercept = () => (unknown-- > 0 ? exception("NotFound") : undefined);
    expect(String(await kms.decrypt("x", await kms.encrypt("x", "y")))).toBe("y");
  });

  test("leave no key in use after a failure halfway", async () => {
    fake.hooks.allows = ({ operation }) => operation !== "ImportKeyMaterial";
    await failsWith("PERMISSION_DENIED", (await open()).import("x", randomBytes(32), { type: "aes-256" }));
    expect([states(), fake.kms.aliases.size]).toEqual([["PendingDeletion"], 0]);
  });

  test("keep their key when the alias's reply is lost, and give it up when another process was first", async () => {
    fake.faults.once("lose-reply", ({ operation }) => operation === "CreateAlias");
    const { version } = await (await open()).create("x", { type: "aes-256" });
    fake.hooks.intercept = ({ operation }) =>
      void (operation === "CreateKey" && fake.kms.aliases.set("alias/y", version));
    await failsWith("ALREADY_EXISTS", (await open()).create("y", { type: "aes-256" }));
    expect(states()).toEqual(["Enabled", "PendingDeletion"]);
  });
});

test("list gives aliases, then keys without one, a page at a time", async () => {
  const ids = Array.from({ length: 250 }, () => fake.kms.CreateKey({}).KeyMetadata.KeyId);
  for (const [index, id] of ids.slice(1).entries())
    fake.kms.aliases.set(index === 0 ? "alias/aws/s3" : `alias/key-${index}`, id);
  const kms = await open();
  const names = (await collect(kms.list())).map(({ name }) => name);
  expect([names.length, names[0], names.at(-1)]).toEqual([249, "key-1", ids[0]]);
  expect(asked()).toEqual(["ListAliases", "ListAliases", "ListAliases", "ListKeys"]);
});

describe("a ready client", () => {
  const client = (region: any = fake.region) =>
    new KMSClient({ endpoint: fake.endpoint, region, credentials: { ...fake.options.credentials } });

  test("is used through the typed entry, and its own retries never make a second key", async () => {
    const given = client();
    const kms = await entry.openProvider("awskms:///", { client: given });
    expect(await kms.client()).toBe(given);
    fake.faults.once("lose-reply", ({ creates }) => creates);
    await failsWith("UNAVAILABLE", kms.create("x", { type: "aes-256" }));
    expect(fake.kms.keys.size).toBe(1);
    await kms.create("x", { type: "aes-256" });
    await kms.close();
    given.destroy();
  });

  test("refuses settings that it would ignore, and says when it has no region", async () => {
    await failsWith("INVALID_CONFIG", openProvider(fake.uri, { client: client() }));
    await failsWith(
      "INVALID_CONFIG",
      (await openForTest("awskms:///?region=us-east-1", { client: client() })).info("x"),
    );
    const lost = await openForTest("awskms:///", {
      client: client(() => Promise.reject(new Error("Region is missing"))),
    });
    expect((await failsWith("INVALID_CONFIG", lost.info("x"))).message).toContain("AWS_REGION");
  });
});
