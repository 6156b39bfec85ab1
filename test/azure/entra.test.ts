// The default chain is never run: it probes metadata addresses. Its classes are replaced, and tokens come from loopback.
import { ChainedTokenCredential, ClientSecretCredential } from "@azure/identity";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { typedEntry } from "../../src/config/entry.js";
import { ENTRA_SOURCES } from "../../src/remote/entra-chain.js";
import { startAzureFake, TENANT } from "../fakes/azure/index.js";
import { serve } from "../fakes/azure/server.js";
import { answerWithFault, bodyOf, Faults } from "../support/faults.js";
import { startProxy } from "../support/proxy.js";
import { expectNoSecrets } from "../support/secrets.js";
import { privateTls } from "../support/tls.js";
import { collect, failure, opened, vault } from "./helpers.js";

const HOUR = 3_600_000;
const CLIENT_SECRET = "client-secret-4e7a91";
const issued = (token: string, lifetime = HOUR) => ({ token, expiresOnTimestamp: Date.now() + lifetime });
const list = (provider) => collect(provider.list());

afterEach(() => vi.unstubAllEnvs());

/** Opens with an `@azure/identity` whose every source is `make`. Gives what was constructed, too. */
async function withSources(uri: string, options: object, make: (name: string, options: any) => object) {
  const built: { name: string; options: any }[] = [];
  const classes = [...Object.values(ENTRA_SOURCES), "DefaultAzureCredential"].map((name) => {
    function Source(options) {
      built.push({ name, options });
      return make(name, options);
    }
    return [name, Source];
  });
  const identity = { ...Object.fromEntries(classes), ChainedTokenCredential };
  const provider = await typedEntry({ "@azure/identity": identity }).openProvider(uri, {
    retry: { initialDelay: 1 },
    ...options,
  });
  onTestFinished(() => provider.close());
  return { provider, built };
}

describe("a TokenCredential", () => {
  test("is asked once for any number of calls, for the vault's resource", async () => {
    const { fake } = await vault({ hsm: true });
    const getToken = vi.fn(async (_scopes) => issued(fake.grant()));
    const provider = await opened(fake.uri, { credential: { getToken } });
    await Promise.all(Array.from({ length: 50 }, () => list(provider)));
    expect(getToken.mock.calls.map(([scopes]) => scopes)).toEqual([
      ["https://managedhsm.azure.net/.default"],
    ]);
  });

  test("is asked again for the tenant that the vault names", async () => {
    const { fake } = await vault();
    const getToken = vi.fn(async (_, { tenantId }) =>
      issued(tenantId === TENANT ? fake.grant() : "of-the-home-tenant"),
    );
    const provider = await opened(fake.uri, { credential: { getToken } });
    await Promise.all(Array.from({ length: 50 }, () => list(provider)));
    expect(getToken.mock.calls.map(([, { tenantId }]) => tenantId)).toEqual([undefined, TENANT]);
  });

  test("is given a challenge's claims once, and never its resource", async () => {
    const claims = '{"access_token":{"nbf":{"essential":true,"value":"1"}}}';
    const challenge = `Bearer authorization_uri="https://login.windows.net/common/oauth2/authorize", resource="https://management.azure.com", error="insufficient_claims", claims="${btoa(claims)}"`;
    const server = await serve((request, response) => {
      if (request.headers.authorization === "Bearer 1")
        response.writeHead(401, { "www-authenticate": challenge }).end();
      else response.end('{"value":[]}');
    });
    onTestFinished(server.close);
    const getToken = vi.fn(async (_scopes, _options) => issued(`${getToken.mock.calls.length}`, 0));
    const provider = await opened(`azurekms://v.vault.azure.net?endpoint=${server.endpoint}`, {
      credential: { getToken },
    });
    await list(provider);
    await list(provider);
    expect(getToken.mock.calls.map(([, options]) => options.claims)).toEqual([undefined, claims, undefined]);
    expect(new Set(getToken.mock.calls.flatMap(([scopes]) => scopes))).toEqual(
      new Set(["https://vault.azure.net/.default"]),
    );
  });

  test.each([
    [
      "throws",
      () => Promise.reject(new Error("AADSTS7000215: Invalid client secret.\nTrace ID: 1")),
      "UNAUTHENTICATED",
      /AADSTS7000215.*az login/,
    ],
    ["gives nothing", async () => null, "UNAUTHENTICATED", /gave no token/],
    ["gives a token that is refused", async () => issued("refused"), "UNAUTHENTICATED", /tenant and cloud/],
    ["never answers", () => new Promise(() => {}), "TIMEOUT", /no answer/],
  ])("that %s", async (_, getToken, code, message) => {
    const { fake } = await vault();
    const provider = await opened(fake.uri, {
      credential: { getToken },
      timeout: code === "TIMEOUT" ? 100 : undefined,
    });
    expect(await failure(list(provider))).toMatchObject({ code, message: expect.stringMatching(message) });
  });
});

describe("accessToken", () => {
  test("may end in a line break, or be a function that is asked again after a refusal", async () => {
    const { fake } = await vault();
    await list(await opened(fake.uri, { accessToken: `${fake.grant()}\r\n` }));
    const tokens: string[] = [];
    const provider = await opened(fake.uri, { accessToken: () => tokens[tokens.push(fake.grant()) - 1] });
    await list(provider);
    await list(provider);
    fake.revoke(tokens[0]);
    await list(provider);
    expect(tokens).toHaveLength(2);
  });

  test.each([
    [{ accessToken: "" }, "is empty"],
    [{ accessToken: '{ "accessToken": "eyJsecret" }' }, "--query accessToken"],
    [{ accessToken: 7 }, "must be a string"],
    [{ credential: "eyJsecret" }, "must be a TokenCredential"],
    [{ accessToken: "eyJsecret", credentialSource: "cli" }, "Keep one"],
    [{ credentialSource: "managed-identiy" }, 'Did you mean "managed-identity"'],
  ])("%o is refused, and does not fall back to the chain", async (options, said) => {
    const error = await failure(withSources("azurekms://localhost", options, () => expect.unreachable()));
    expect(error.message).toContain(said);
    expectNoSecrets(error, ["eyJsecret"]);
  });
});

describe("access-token-env", () => {
  test("is read again after a refusal, and stays in the key's URI", async () => {
    const { fake } = await vault();
    vi.stubEnv("AZURE_TOKEN", `${fake.options.accessToken}\n`);
    const provider = await opened(`${fake.uri}&access-token-env=AZURE_TOKEN`, {});
    expect((await provider.create("k", { type: "ec-p256" })).uri).toBe(fake.envKeyUri("k"));
    fake.revoke(fake.options.accessToken);
    vi.stubEnv("AZURE_TOKEN", fake.grant());
    expect(await list(provider)).toHaveLength(1);
  });

  test("that names no variable does not fall back to the chain", async () => {
    const { fake } = await vault();
    const uri = `${fake.uri}&access-token-env=UNSET`;
    const { provider } = await withSources(uri, {}, () => expect.unreachable());
    expect(await failure(list(provider))).toMatchObject({ code: "UNAUTHENTICATED" });
    expect((await failure(opened(uri, fake.options))).message).toContain("Keep one");
  });
});

describe("the chain", () => {
  const working = (fake) => () => ({ getToken: async () => issued(fake.grant()) });

  test("is the SDK's default, made at the first call with its retries off", async () => {
    const { fake } = await vault();
    const { provider, built } = await withSources(fake.uri, {}, working(fake));
    expect(built).toEqual([]);
    await list(provider);
    expect(built).toMatchObject([
      { name: "DefaultAzureCredential", options: { retryOptions: { maxRetries: 0 } } },
    ]);
  });

  test.each(Object.entries(ENTRA_SOURCES))(
    "narrows to %s, in the URI or the options",
    async (source, name) => {
      const { fake } = await vault();
      for (const [query, options] of [
        [`&credential=${source}`, {}],
        ["", { credentialSource: source }],
      ] as const) {
        const { provider, built } = await withSources(fake.uri + query, options, working(fake));
        await list(provider);
        expect(built.map((entry) => entry.name)).toEqual([name]);
        expect(provider.key("k").uri).toBe(fake.keyUri("k") + query);
      }
    },
  );

  test("tries several in order, and says briefly why each failed", async () => {
    vi.stubEnv("AZURE_CLIENT_ID", "user-assigned");
    const { fake } = await vault();
    const { provider, built } = await withSources(
      `${fake.uri}&credential=workload-identity,managed-identity,cli`,
      {},
      (name) => {
        if (name === "WorkloadIdentityCredential") throw new Error("Its variables are not set.");
        const error = Object.assign(new Error(`${name} is unavailable. See a long page.`), {
          name: "CredentialUnavailableError",
        });
        return { getToken: () => Promise.reject(error) };
      },
    );
    expect(await failure(list(provider))).toMatchObject({
      code: "UNAUTHENTICATED",
      message: expect.stringContaining(
        "ManagedIdentityCredential is unavailable. AzureCliCredential is unavailable. Run az login",
      ),
    });
    expect(built[1].options).toMatchObject({ clientId: "user-assigned", sendProbeRequest: true });
  });

  test("reaches a platform's plain HTTP endpoint past the proxy, and gives its probe no longer than it asks", async () => {
    const { fake } = await vault();
    const seen: string[] = [];
    const platform = await serve((request, response) => {
      seen.push(request.url!);
      if (request.url === "/token") response.end(fake.grant());
    });
    onTestFinished(platform.close);
    const { provider } = await withSources(fake.uri, { proxy: platform.endpoint }, (_, { httpClient }) => {
      const get = (path: string, timeout: number) =>
        httpClient.sendRequest({
          url: platform.endpoint + path,
          method: "GET",
          headers: { toJSON: () => ({}) },
          timeout,
        });
      return {
        async getToken() {
          await failure(get("/probe", 50));
          return issued((await get("/token", 0)).bodyAsText);
        },
      };
    });
    const controller = new AbortController();
    const call = failure(provider.info("k", { signal: controller.signal }));
    // The same server plays the proxy, which is sent whole URLs.
    await expect
      .poll(() => seen.slice(-2), { timeout: 30_000 })
      .toEqual(["/token", expect.stringContaining(fake.endpoint)]);
    controller.abort();
    await call;
  });

  test("signs in to a sovereign vault's own cloud, unless AZURE_AUTHORITY_HOST is set", async () => {
    const { fake } = await vault();
    for (const expected of ["https://login.microsoftonline.us", "https://localhost"]) {
      const { provider, built } = await withSources(
        `azurekms://v.vault.usgovcloudapi.net?endpoint=${fake.endpoint}`,
        {},
        working(fake),
      );
      await list(provider);
      expect(built[0].options.authorityHost).toBe(expected);
      vi.stubEnv("AZURE_AUTHORITY_HOST", "https://localhost");
    }
  });
});

describe("token requests of a real credential class", () => {
  const { ca, ...tls } = privateTls();

  /** A vault and a token service, both behind the private CA. */
  async function start(options: object, secret = CLIENT_SECRET) {
    const fake = await startAzureFake({ tls });
    const faults = new Faults();
    const entra = await serve(async (request, response) => {
      const form = new URLSearchParams((await bodyOf(request)).toString());
      const base = `${entra.endpoint}/${TENANT}`;
      const normal = () => {
        if (request.method === "GET") {
          const routes = {
            token_endpoint: `${base}/token`,
            authorization_endpoint: `${base}/authorize`,
            jwks_uri: `${base}/keys`,
          };
          return { status: 200, body: { issuer: `${base}/v2.0`, ...routes } };
        }
        return form.get("client_secret") === CLIENT_SECRET &&
          form.get("scope")!.includes("https://vault.azure.net/.default")
          ? { status: 200, body: { token_type: "Bearer", expires_in: 3600, access_token: fake.grant() } }
          : {
              status: 401,
              body: { error: "invalid_client", error_description: "AADSTS7000215: Invalid client secret." },
            };
      };
      await answerWithFault(faults.next(request.method!), response, {
        normal,
        throttled: { status: 429 },
        unavailable: { status: 503 },
      });
    }, tls);
    onTestFinished(async () => void (await Promise.all([fake.close(), entra.close()])));
    const { provider } = await withSources(
      fake.uri,
      options,
      (_, given) =>
        new ClientSecretCredential(TENANT, "client", secret, {
          ...given,
          authorityHost: entra.endpoint,
          disableInstanceDiscovery: true,
        }),
    );
    return { provider, faults, hosts: [entra, fake].map(({ endpoint }) => new URL(endpoint).host) };
  }

  test("go through the proxy and trust the private CA, as the vault's do", async () => {
    const proxy = await startProxy();
    onTestFinished(proxy.close);
    const { provider, hosts } = await start({ ca, proxy: proxy.url });
    await list(provider);
    expect([...new Set(proxy.seen)]).toEqual(hosts);
  });

  test("name the CA setting when the token service is not trusted", async () => {
    const { provider, hosts } = await start({});
    expect((await failure(list(provider))).message).toMatch(
      new RegExp(`${hosts[0]} is not trusted.*KEYHINGE_CA_FILE`),
    );
  });

  test.each(["throttle", "unavailable", "reset"] as const)(
    "are retried after %s, by keyhinge alone",
    async (fault) => {
      const { provider, faults } = await start({ ca, retry: { attempts: 3, initialDelay: 1 } });
      faults.plan = ({ operation }) => (operation === "POST" ? fault : undefined);
      expect((await failure(list(provider))).code).toBe(fault === "throttle" ? "THROTTLED" : "UNAVAILABLE");
      expect(faults.count("POST")).toBe(3);
      faults.clear();
      await list(provider);
    },
  );

  test("end at the deadline", async () => {
    const { provider, faults } = await start({ ca });
    faults.plan = () => "hang";
    expect(await failure(provider.info("k", { timeout: 300 }))).toMatchObject({ code: "TIMEOUT" });
    faults.clear();
    await list(provider);
  });

  test("report a wrong secret without showing it", async () => {
    const { provider, faults } = await start({ ca }, "wrong-secret-b83d20");
    const error = await failure(list(provider));
    expect(error).toMatchObject({
      code: "UNAUTHENTICATED",
      message: expect.stringContaining("AADSTS7000215"),
    });
    expect(faults.count("POST")).toBe(1);
    expectNoSecrets([error, provider], ["wrong-secret-b83d20"]);
  });
});
