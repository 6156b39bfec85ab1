import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { afterEach, describe, expect, test, vi } from "vitest";
import { openKey, openProvider } from "../../src/index.js";
import { serve } from "../fakes/azure/server.js";
import { LOGIN, PIN } from "../fakes/csc/index.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { startProxy } from "../support/proxy.js";
import { expectNoSecrets } from "../support/secrets.js";
import { privateTls } from "../support/tls.js";
import { browser, cscForTest, method } from "./setup.js";

const { clientId, clientSecret, username } = LOGIN;
const password = PIN;
const later = (seconds: number) => vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 1000 * seconds });

afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
});

describe.each([
  ["Basic", "auth/login", () => ({ username, loginPassword: LOGIN.loginPassword })],
  ["client credentials", "oauth2/token", () => ({ clientId, clientSecret })],
  ["a browser", "oauth2/token", () => ({ clientId, onBrowserLogin: browser().onBrowserLogin })],
])("login by %s", (_, tokenMethod, login) => {
  test("is shared, renewed early, and revoked on close", async () => {
    const { fake, open, warnings } = await cscForTest({ tokenLifetime: 600 });
    const key = await open({ password }, login());
    await Promise.all([key.sign("a"), key.sign("b"), key.info()]);
    expect(fake.faults.count(tokenMethod)).toBe(1);
    later(450);
    await key.sign("c");
    expect(fake.logins.accessTokens.size).toBe(2);
    await key.close();
    expect([fake.logins.accessTokens.size, fake.logins.refreshTokens.size, warnings]).toEqual([0, 0, []]);
  });

  test("is made again when the service has dropped the token, and the PIN is judged once", async () => {
    const { fake, open } = await cscForTest();
    const key = await open({ password }, login());
    await key.resolve();
    fake.logins.accessTokens.clear();
    fake.logins.refreshTokens.clear();
    await key.sign("text");
    expect(fake.factors.received).toHaveLength(1);
  });
});

describe("Basic login", () => {
  test("a wrong password is sent once, and is not shown", async () => {
    const { fake, open } = await cscForTest();
    const key = await open({ loginPassword: "planted-31c9" });
    const errors = await Promise.all([1, 2, 3].map(() => failsWith("UNAUTHENTICATED", key.sign("text"))));
    errors.push(await failsWith("UNAUTHENTICATED", key.info()));
    expect(fake.faults.count("auth/login")).toBe(1);
    expectNoSecrets(errors, ["planted-31c9", `${username}:planted-31c9`]);
  });

  test.each([
    ["plain", (text: string) => text],
    ["with a byte order mark and CRLF", (text: string) => `\ufeff${text}\r\n`],
    ["in UTF-16", (text: string) => Buffer.from(`\ufeff${text}\r\n`, "utf16le")],
  ])("the URI can name a file, %s", async (_, encode) => {
    const { open } = await cscForTest();
    const file = join(tempFolder(), "password");
    writeFileSync(file, encode(LOGIN.loginPassword));
    vi.stubEnv("THE_PIN", PIN);
    await (await open({}, {}, `&username=${username}&login-password-file=${file}&password-env=THE_PIN`)).sign(
      "text",
    );
  });
});

describe("OAuth", () => {
  test.each(["oauth2", "oauth2Issuer", "oauth2Servers"] as const)(
    "the server is found through %s",
    async (discovery) => {
      const { open } = await cscForTest({ discovery });
      await (await open({}, { clientId, clientSecret })).info();
    },
  );

  test("metadata of another issuer, and a server on plain HTTP, get no secret", async () => {
    const { fake, open } = await cscForTest({ discovery: "oauth2Issuer" });
    const token_endpoint = `${fake.endpoints[1]}/realm/oauth2/token`;
    const wellKnown = "/.well-known/oauth-authorization-server/realm";
    fake.overrides[wellKnown] = () => ({
      status: 200,
      body: { issuer: "https://other.test", token_endpoint },
    });
    await failsWith("UNAVAILABLE", (await open({}, { clientId, clientSecret })).info());
    fake.overrides.info = () => ({
      status: 200,
      body: { specs: "2.0.0.2", oauth2: "http://login.invalid/" },
    });
    await failsWith("INVALID_CONFIG", (await open({}, { clientId, clientSecret })).info());
    expect(fake.faults.count("oauth2/token")).toBe(0);
  });

  test.each(["rsa-2048", "ec-p256", "ed25519"] as const)(
    "an assertion by a key of type %s passes jose, also when retried",
    async (type) => {
      const clientKey = (await openProvider("memory:")).key("client");
      await clientKey.create({ type });
      const { fake, open, warnings } = await cscForTest({ clientPublicKey: await clientKey.publicKey() });
      fake.faults.once("lose-reply", method("oauth2/token"));
      const key = await open({}, { clientId, clientKey, clientKeyId: "2026" });
      await key.info();
      await key.close();
      expect([fake.faults.count("oauth2/revoke"), warnings]).toEqual([1, []]);
      await clientKey.rotate();
      await failsWith("UNAUTHENTICATED", (await open({}, { clientId, clientKey })).info());
    },
  );

  test("a client key that is missing is not taken for a missing credential", async () => {
    const { open } = await cscForTest();
    const clientKey = (await openProvider("memory:")).key("absent");
    await failsWith("UNAUTHENTICATED", (await open({}, { clientId, clientKey })).info());
  });

  test("a wrong secret is UNAUTHENTICATED, and is struck from what the server says", async () => {
    const { fake, open } = await cscForTest();
    const error_description = "No client has the secret planted-77aa";
    fake.overrides["oauth2/token"] = () => ({
      status: 400,
      body: { error: "invalid_request", error_description },
    });
    const key = await open({}, { clientId, clientSecret: "planted-77aa" });
    expectNoSecrets(await failsWith("UNAUTHENTICATED", key.info()), ["planted-77aa"]);
  });

  test("token requests use the same proxy and CA as the service's", async () => {
    const tls = privateTls();
    const { fake, open } = await cscForTest({ tls });
    const proxy = await startProxy();
    const key = await open({ ca: tls.ca, proxy: proxy.url }, { clientId, clientSecret });
    await key.info();
    await key.close();
    proxy.close();
    expect(new Set(proxy.seen)).toEqual(new Set(fake.endpoints.map((endpoint) => new URL(endpoint).host)));
  });

  test("a revocation that fails is a warning, and close still succeeds", async () => {
    const { fake, open, warnings } = await cscForTest();
    const key = await open({ retry: false }, { clientId, clientSecret });
    await key.info();
    fake.faults.plan = () => "unavailable";
    await key.close();
    expect(warnings).toEqual([expect.stringContaining("not revoked")]);
  });
});

describe("login through a browser", () => {
  test("renews by the refresh token, without the person", async () => {
    const { fake, open } = await cscForTest({ singleUseRefresh: true });
    const key = await open({}, { clientId, onBrowserLogin: browser().onBrowserLogin });
    for (const _ of [1, 2, 3]) {
      await key.info();
      later(3500);
    }
    expect(fake.logins.grants).toEqual(["authorization_code", "refresh_token", "refresh_token"]);
    await key.close();
    expect(fake.logins.refreshTokens.size).toBe(0);
  });

  test("is chosen for a client with a secret by the service's offer, or by grant", async () => {
    const { fake, open } = await cscForTest();
    const login = { clientId, clientSecret, onBrowserLogin: browser().onBrowserLogin };
    await (await open({}, login)).info();
    await (await open({}, login, "&grant=authorization-code")).info();
    fake.settings.authType = ["oauth2code"];
    await (await open({}, login)).info();
    expect(fake.logins.grants).toEqual(["client_credentials", "authorization_code", "authorization_code"]);
  });

  test("stops the clock of every call that waits, and ignores a visit without the state", async () => {
    const { open } = await cscForTest();
    const { onBrowserLogin: visit } = browser();
    const onBrowserLogin = async (page: any) => {
      const back = new URL(page.url).searchParams.get("redirect_uri");
      expect((await fetch(`${back}?code=other&state=other`)).status).toBe(404);
      await sleep(2200);
      await visit(page);
    };
    const key = await open({ timeout: 2000 }, { clientId, onBrowserLogin, password });
    await Promise.all([key.info(), key.sign("text", { algorithm: "ES256" })]);
  });

  test("listens at redirect-uri, frees its port, and says when that is taken", async () => {
    const { open } = await cscForTest();
    const squatter = await serve(() => {});
    const query = `&redirect-uri=${squatter.endpoint}/back`;
    const { pages, onBrowserLogin } = browser();
    await failsWith("INVALID_CONFIG", (await open({}, { clientId, onBrowserLogin }, query)).info());
    await squatter.close();
    for (const _ of [1, 2]) await (await open({}, { clientId, onBrowserLogin }, query)).info();
    expect(pages[1]!.searchParams.get("redirect_uri")).toBe(`${squatter.endpoint}/back`);
    await (await open({}, { clientId, onBrowserLogin }, `&redirect-uri=${squatter.endpoint}`)).info();
    expect(pages[2]!.searchParams.get("redirect_uri")).toBe(squatter.endpoint);
  });

  test("a person who declines, stays away or cannot be asked", async () => {
    const { fake, open } = await cscForTest({ person: "declines" });
    const { pages, onBrowserLogin } = browser();
    await failsWith("UNAUTHENTICATED", (await open({}, { clientId, onBrowserLogin })).info());
    fake.settings.person = "is away";
    await failsWith("TIMEOUT", (await open({ approvalTimeout: 100 }, { clientId, onBrowserLogin })).info());
    await expect(fetch(pages[1]!.searchParams.get("redirect_uri")!)).rejects.toThrow();
    expect((await failsWith("UNAUTHENTICATED", (await open({}, { clientId })).info())).message).toContain(
      "onBrowserLogin",
    );
  });

  test("a code is never exchanged twice", async () => {
    const { fake, open } = await cscForTest();
    fake.faults.once("lose-reply", method("oauth2/token"));
    await failsWith(
      "UNAVAILABLE",
      (await open({}, { clientId, onBrowserLogin: browser().onBrowserLogin })).info(),
    );
    expect(fake.faults.count("oauth2/token")).toBe(1);
  });
});

describe("the caller's own tokens", () => {
  test.each([{ clientId, clientSecret }, {}])(
    "a refresh token works, and is left alive (%j)",
    async (client) => {
      const { fake, open } = await cscForTest();
      const { refresh_token: refreshToken, access_token } = fake.logins.issue({ refreshable: true });
      const key = await open({}, { ...client, refreshToken });
      await key.info();
      await key.close();
      expect([...fake.logins.refreshTokens]).toEqual([refreshToken]);
      expect([...fake.logins.accessTokens.keys()]).toEqual([access_token]);
    },
  );

  test("the successor of a single-use one is handed over, or its loss is a warning", async () => {
    const { fake, open, warnings } = await cscForTest({ singleUseRefresh: true });
    let refreshToken = fake.logins.issue({ refreshable: true }).refresh_token;
    const onRefreshToken = (token: string) => {
      refreshToken = token;
    };
    const key = await open({}, { clientId, refreshToken, onRefreshToken });
    await key.info();
    later(3500);
    await key.info();
    await key.close();
    await (await open({}, { clientId, refreshToken })).info();
    expect(warnings).toEqual([expect.stringContaining("onRefreshToken")]);
  });

  test("a ready token is read afresh after a refusal, and never revoked", async () => {
    const { fake, open } = await cscForTest();
    vi.stubEnv("THE_TOKEN", `${fake.logins.issue().access_token}\n`);
    const key = await open({}, {}, "&access-token-env=THE_TOKEN");
    await key.info();
    fake.logins.accessTokens.clear();
    await failsWith("UNAUTHENTICATED", key.info());
    vi.stubEnv("THE_TOKEN", fake.logins.issue().access_token);
    await key.info();
    await key.close();
    expect(fake.logins.accessTokens.size).toBe(1);
  });

  test.each([
    [400, "The access token is not valid"],
    [401, "The access token has been revoked"],
  ])("%i invalid_request, %s, brings a new login", async (status, error_description) => {
    const { fake, open } = await cscForTest();
    fake.overrides["credentials/authorize"] = () => {
      delete fake.overrides["credentials/authorize"];
      return { status, body: { error: "invalid_request", error_description } };
    };
    await (await open()).sign("text");
    expect(fake.faults.count("auth/login")).toBe(2);
  });

  test("with no login, the error says what the service takes", async () => {
    const { open } = await cscForTest();
    expect((await failsWith("UNAUTHENTICATED", (await open({}, {})).info())).message).toContain(
      "basic, oauth2client",
    );
  });
});

test.each([
  ["INVALID_CONFIG", "csc:signing.test/csc/v2?credential=a", {}],
  ["INVALID_CONFIG", "csc://me:planted@signing.test/csc/v2?credential=a", {}],
  ["INVALID_CONFIG", "csc://signing.test/csc/v2", {}],
  ["INVALID_CONFIG", "&client-secret=planted", {}],
  ["INVALID_CONFIG", "&client-id=a&grant=implicit", {}],
  ["INVALID_CONFIG", "&client-id=a&redirect-uri=https://app.test/back", {}],
  ["INVALID_CONFIG", "&username=a", { password: "planted" }],
  ["INVALID_CONFIG", "&access-token-env=A", { refreshToken: "planted" }],
  ["INVALID_CONFIG", "", { clientSecret: "planted" }],
  ["INVALID_ARGUMENT", "", { onOtp: "planted" }],
  ["INVALID_ARGUMENT", "", { clientId: "a", clientKey: "planted" }],
])("%s on opening %s with %j", async (code, text, options) => {
  const uri = text.startsWith("csc:") ? text : `csc://signing.test/csc/v2?credential=a${text}`;
  expectNoSecrets(await failsWith(code, openKey(uri, options as never)), ["planted"]);
});
