import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { KeyManagementServiceClient } from "@google-cloud/kms";
import fc from "fast-check";
import { GoogleAuth, googleAuthLibrary } from "google-gax";
import { afterAll, afterEach, describe, expect, test, vi } from "vitest";
import { parsePath } from "../../providers/google/names.js";
import { openKeyWith } from "../../src/config/open.js";
import { KeyhingeError, openKey } from "../../src/index.js";
import { startGoogleFake } from "../fakes/google/index.js";
import { failsWith } from "../support/errors.js";
import { answerWithFault, bodyOf, Faults } from "../support/faults.js";
import { tempFolder } from "../support/files.js";
import { startProxy } from "../support/proxy.js";
import { expectNoSecrets } from "../support/secrets.js";
import { privateTls } from "../support/tls.js";
import { googleForTests } from "./setup.js";

const tls = privateTls();
const { ca } = tls;
const { fake, open } = await googleForTests({ tls });
const { name } = await (await open({ ca })).create("key", { type: "aes-256" });
const encrypt = async (credentials: object, options: object = {}, uri = fake.uri) =>
  (await open({ ca, ...options }, credentials, uri)).encrypt(name, "text");

function saved(content: string | Buffer) {
  const path = join(tempFolder(), "credentials.json");
  writeFileSync(path, content);
  return path;
}

afterEach(() => vi.unstubAllEnvs());

describe("credentials", () => {
  const account = fake.identities.serviceAccount();
  const json = JSON.stringify(account, null, 2);

  test.each([
    ["an object", () => ({ credentials: account })],
    ["text", () => ({ credentials: json })],
    ["text with its line ends escaped twice", () => ({ credentials: json.replaceAll("\\n", "\\\\n") })],
    ["a file", () => ({ keyFilename: saved(json) })],
    [
      "a file with a byte order mark and CRLF",
      () => ({ keyFilename: saved(`\ufeff${json.replaceAll("\n", "\r\n")}`) }),
    ],
    ["a file in UTF-16", () => ({ keyFilename: saved(Buffer.from(`\ufeff${json}`, "utf16le")) })],
  ])("a service account's key works as %s", async (_, credentials) => {
    expect((await encrypt(credentials())).version).toBe("1");
  });

  test("the URI can name a file or a variable, and a key's URI keeps that", async () => {
    vi.stubEnv("GCP_TOKEN", `${fake.options.accessToken}\n`);
    for (const parameter of ["access-token-env=GCP_TOKEN", `credential-file=${saved(json)}`]) {
      const { uri } = (await open({}, {}, `${fake.uri}&${parameter}`)).key(name);
      expect(uri).toContain(parameter);
      await encrypt({}, {}, uri);
    }
    await failsWith("UNAUTHENTICATED", encrypt({}, {}, `${fake.uri}&access-token-env=UNSET_TOKEN`));
  });

  test("an auth client's token and quota project are sent", async () => {
    const authClient = new googleAuthLibrary.OAuth2Client({ quotaProjectId: "billed" });
    authClient.setCredentials({ access_token: fake.options.accessToken });
    await encrypt({ authClient });
    expect(fake.lastHeaders()["x-goog-user-project"]).toBe("billed");
  });

  test("a token function is shared by concurrent calls, and asked again after a refusal", async () => {
    const issued: string[] = [];
    const accessToken = async () => issued[issued.push(fake.identities.token()) - 1];
    const provider = await open({ ca }, { accessToken });
    const burst = () => Promise.all(Array.from({ length: 20 }, () => provider.encrypt(name, "text")));
    await burst();
    fake.identities.revoke(issued[0]!);
    await burst();
    expect(issued).toHaveLength(2);
  });

  test("bad ones are UNAUTHENTICATED, and are not shown", async () => {
    const secret = "planted-7f3a9c51";
    for (const credentials of [
      { accessToken: secret },
      { accessToken: `${secret}\r\nx: y` },
      { credentials: `${secret} is no JSON` },
      { credentials: { ...account, private_key: secret } },
      { credentials: { ...account, private_key: undefined } },
      { credentials: { accessKeyId: secret } },
      { keyFilename: saved(`{"private_key": ${secret}}`) },
      { keyFilename: join(tempFolder(), "absent.json") },
    ])
      expectNoSecrets(await failsWith("UNAUTHENTICATED", encrypt(credentials)), [secret]);
    expectNoSecrets(await failsWith("INVALID_ARGUMENT", encrypt({ keyFilename: json })), [
      account.private_key_id,
    ]);
    await failsWith("INVALID_CONFIG", encrypt({ credentials: account, accessToken: secret }));
  });

  test("one that never comes is TIMEOUT", async () => {
    await failsWith("TIMEOUT", encrypt({ accessToken: () => new Promise(() => {}) }, { timeout: 100 }));
  });
});

// The real chain would look at this machine's files and metadata address, so its one entry point is replaced.
describe("ambient credentials", () => {
  function openWith(getClient: () => Promise<unknown>) {
    class Auth extends GoogleAuth {
      override getClient = getClient as never;
    }
    class Client extends KeyManagementServiceClient {
      constructor(options: any) {
        expect(options.authClient, "a client that would look for credentials by itself").toBeDefined();
        super(options);
        const { _gaxModule } = this as any;
        Object.assign(this, { _gaxModule: Object.create(_gaxModule, { GoogleAuth: { value: Auth } }) });
      }
    }
    return openKeyWith({ "@google-cloud/kms": { KeyManagementServiceClient: Client } }, fake.keyUri(name), {
      ca,
    });
  }

  test("missing ones are UNAUTHENTICATED for every caller, and are looked for again", async () => {
    const getClient = vi.fn().mockRejectedValue(new Error("Could not load the default credentials."));
    const key = await openWith(getClient);
    expect(getClient).not.toHaveBeenCalled();
    const errors = await Promise.all([1, 2, 3].map(() => failsWith("UNAUTHENTICATED", key.encrypt("text"))));
    expect(errors[0]!.message).toContain("gcloud auth application-default login");
    expect(getClient).toHaveBeenCalledTimes(1);
    getClient.mockResolvedValue({
      getRequestHeaders: async () => ({ Authorization: `Bearer ${fake.options.accessToken}` }),
    });
    await key.encrypt("text");
    await key.close();
    expect(getClient).toHaveBeenCalledTimes(2);
  });
});

describe("token requests", async () => {
  const faults = new Faults();
  const subjects: unknown[] = [];
  let lifetime = 3600;
  const issuer = createServer(tls, async (request, response) => {
    const subject = new URLSearchParams(String(await bodyOf(request))).get("subject_token");
    const normal = () => {
      subjects.push(subject);
      if (subject === "expired") return { status: 400, body: { error: "invalid_grant" } };
      return { status: 200, body: { access_token: fake.identities.token(), expires_in: lifetime } };
    };
    const busy = { throttled: { status: 429 }, unavailable: { status: 503 } };
    await answerWithFault(faults.next("token"), response, { normal, ...busy });
  });
  await once(issuer.listen(0, "127.0.0.1"), "listening");
  const host = `localhost:${(issuer.address() as AddressInfo).port}`;
  afterAll(() => issuer.close().closeAllConnections());
  afterEach(() => {
    faults.clear();
    lifetime = 3600;
  });
  const federated = (file: string) => ({
    credentials: {
      type: "external_account",
      audience: "//iam.googleapis.com/locations/global/workforcePools/ci/providers/ci",
      subject_token_type: "urn:ietf:params:oauth:token-type:jwt",
      token_url: `https://${host}/v1/token`,
      credential_source: { file },
    },
  });

  test("go through the same proxy, under the same CA, as the service's", async () => {
    const proxy = await startProxy({ login: "user:p@ss" });
    vi.stubEnv("HTTPS_PROXY", proxy.url.replace("//", "//user:p%40ss@"));
    await encrypt(federated(saved("ci-token")));
    expect(new Set(proxy.seen)).toEqual(new Set([host, `localhost:${fake.port}`]));
    vi.stubEnv("NO_PROXY", "localhost");
    proxy.seen.length = 0;
    await encrypt(federated(saved("ci-token")));
    expect(proxy.seen).toEqual([]);
    proxy.close();
  });

  test("are retried by our policy alone", async () => {
    faults.once("unavailable", undefined, 2);
    await encrypt(federated(saved("ci-token")));
    expect(faults.count()).toBe(3);
    faults.clear();
    faults.plan = () => "throttle";
    await failsWith("THROTTLED", encrypt(federated(saved("ci-token")), { retry: false }));
    expect(faults.count()).toBe(1);
  });

  test("read the identity token afresh, and a refusal is UNAUTHENTICATED", async () => {
    const file = saved("expired");
    const provider = await open({ ca }, federated(file));
    expect((await failsWith("UNAUTHENTICATED", provider.encrypt(name, "text"))).message).toContain(
      "invalid_grant",
    );
    writeFileSync(file, "renewed");
    await provider.encrypt(name, "text");
    expect(subjects.slice(-2)).toEqual(["expired", "renewed"]);
  });

  test("renew a token before it ends", async () => {
    lifetime = 600;
    const provider = await open({ ca }, federated(saved("ci-token")));
    await provider.encrypt(name, "text");
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 450_000 });
    await provider.encrypt(name, "text").finally(() => vi.useRealTimers());
    expect(faults.count()).toBe(2);
  });
});

describe("the channel", () => {
  test("an unknown CA is named, at once, whatever the environment says", async () => {
    vi.stubEnv("NODE_TLS_REJECT_UNAUTHORIZED", "0");
    const error = await failsWith("UNAVAILABLE", encrypt(fake.options, { ca: undefined }));
    expect(error).toMatchObject({ retryable: false, message: expect.stringContaining("KEYHINGE_CA_FILE") });
    expect(fake.faults.count()).toBe(0);
  });

  test("a connection that drops under a call is made again", async () => {
    const provider = await open({ ca, retry: { attempts: 50 } });
    await provider.encrypt(name, "text");
    fake.faults.plan = () => {
      fake.faults.clear();
      fake.dropConnections();
      return "hang";
    };
    await provider.encrypt(name, "text");
    expect(fake.faults.count()).toBe(1);
  });

  test("a service that is down is UNAVAILABLE, and a create is known not to have happened", async () => {
    const stopped = await startGoogleFake();
    await stopped.close();
    const provider = await open({ retry: false }, stopped.options, stopped.uri);
    const error = await failsWith("UNAVAILABLE", provider.create("key", { type: "aes-256" }));
    expect(error).toMatchObject({ retryable: true, message: expect.stringContaining("ECONNREFUSED") });
  });

  test("the wait that RetryInfo asks for is passed on", async () => {
    const field = (tag: number, bytes: Buffer) => Buffer.concat([Buffer.of(tag, bytes.length), bytes]);
    const sevenSeconds = field(0x0a, Buffer.of(0x08, 7));
    const type = Buffer.from("type.googleapis.com/google.rpc.RetryInfo");
    fake.tamper.throttleDetails = field(0x1a, Buffer.concat([field(0x0a, type), field(0x12, sevenSeconds)]));
    fake.faults.plan = () => "throttle";
    expect((await failsWith("THROTTLED", encrypt(fake.options, { retry: false }))).retryAfter).toBe(7000);
  });
});

describe("URIs", () => {
  const KEY = "projects/example.com:acme/locations/europe-west1/keyRings/R_1/cryptoKeys/K-1";

  test.each([`//${KEY}/cryptoKeyVersions/10`, `//${KEY}/versions/10/`, `${KEY}/versions/10`])(
    "%s",
    (path) => {
      expect(parsePath(path)).toMatchObject({ ring: "R_1", key: "K-1", version: "10" });
    },
  );

  test.each([
    "",
    "//projects/p",
    `//${KEY}/versions/latest`,
    `//${KEY}/..`,
    `//${KEY}%2Fx`,
    `//${KEY}?endpoint=https://h/v1`,
  ])("gcpkms:%s is INVALID_CONFIG", (rest) =>
    failsWith("INVALID_CONFIG", openKey(`gcpkms:${rest}`, fake.options)),
  );

  test("a mutated path gives plain names or a KeyhingeError", () => {
    const check = (at: number, removed: number, inserted: string) => {
      try {
        const { location, ...ids } = parsePath(`//${KEY.slice(0, at)}${inserted}${KEY.slice(at + removed)}`);
        return (
          location.split("/").length === 4 && Object.values(ids).every((id) => /^[\w-]*$/.test(id ?? ""))
        );
      } catch (error) {
        return error instanceof KeyhingeError;
      }
    };
    fc.assert(fc.property(fc.nat(KEY.length), fc.nat(12), fc.string(), check), { seed: 1, numRuns: 2000 });
  });
});
