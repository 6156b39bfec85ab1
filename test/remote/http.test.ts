import { once } from "node:events";
import { writeFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { join } from "node:path";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { neverConnected } from "../../src/remote/failures.js";
import { Http } from "../../src/remote/http.js";
import { proxyFor } from "../../src/remote/proxy.js";
import { failsWith } from "../support/errors.js";
import { bodyOf } from "../support/faults.js";
import { tempFolder } from "../support/files.js";
import { startProxy } from "../support/proxy.js";
import { expectNoSecrets } from "../support/secrets.js";
import { privateTls } from "../support/tls.js";

const tls = privateTls();
afterEach(() => vi.unstubAllEnvs());

/** Echoes the token and the body, or redirects to the URL in `?to=`. */
async function serve(secure = false) {
  const seen: string[] = [];
  const listener = async (request, response) => {
    seen.push(request.url);
    const to = new URL(request.url, "http://x").searchParams.get("to");
    if (to) response.writeHead(307, { location: to === "self" ? request.url : to }).end();
    else response.end(`${request.headers.authorization} ${await bodyOf(request)}`);
  };
  const server = secure
    ? https.createServer({ cert: tls.cert, key: tls.key }, listener)
    : http.createServer(listener);
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => void server.close().closeAllConnections();
  onTestFinished(close);
  return { url: `${secure ? "https" : "http"}://127.0.0.1:${(server.address() as any).port}`, seen, close };
}

async function post(url: string, options = {}, more = {}, identity = {}) {
  const client = new Http(options, identity);
  onTestFinished(() => client.close());
  const request = {
    url,
    method: "POST",
    headers: { authorization: "token" },
    body: "body",
    signal: undefined,
  };
  return String((await client.request({ ...request, ...more })).body);
}

describe("TLS", () => {
  test("a private CA is refused with the setting to use, whatever NODE_TLS_REJECT_UNAUTHORIZED says", async () => {
    vi.stubEnv("NODE_TLS_REJECT_UNAUTHORIZED", "0");
    const error = await failsWith("UNAVAILABLE", post((await serve(true)).url));
    expect(error.message).toContain("KEYHINGE_CA_FILE");
    expect(error.retryable).toBe(false);
  });

  test("it is trusted from the option or the file, for the right name alone", async () => {
    const { url } = await serve(true);
    expect(await post(url, { ca: tls.ca })).toBe("token body");
    const path = join(tempFolder(), "ca.pem");
    vi.stubEnv("KEYHINGE_CA_FILE", path);
    await failsWith("INVALID_CONFIG", post(url));
    writeFileSync(path, `\ufeff${tls.ca.replaceAll("\n", "\r\n")}`);
    expect(await post(url)).toBe("token body");
    const error = await failsWith("UNAVAILABLE", post(url, {}, {}, { servername: "other.test" }));
    expect(error.message).toContain("another host name");
  });
});

describe("proxies", () => {
  test.each([
    ["HTTPS_PROXY", true],
    ["HTTP_PROXY", false],
  ])("%s is used, with its login, unless NO_PROXY has the host", async (variable, secure) => {
    const [{ url }, proxy] = [await serve(secure), await startProxy({ login: "user:p@ss" })];
    onTestFinished(proxy.close);
    vi.stubEnv(variable, proxy.url.replace("//", "//user:p%40ss@"));
    expect(await post(url, { ca: tls.ca })).toBe("token body");
    await post(url, { ca: tls.ca, proxy: false });
    vi.stubEnv("NO_PROXY", "example.test, 127.0.0.1");
    await post(url, { ca: tls.ca });
    expect(proxy.seen).toEqual([new URL(url).host]);
  });

  test.each([true, false])("a refusal names the proxy, not its password (tunnel: %s)", async (secure) => {
    const [{ url }, proxy] = [await serve(secure), await startProxy({ login: "user:right" })];
    onTestFinished(proxy.close);
    const error = await failsWith(
      "UNAVAILABLE",
      post(url, { proxy: proxy.url.replace("//", "//user:planted-password@") }),
    );
    expect(error.message).toMatch(/proxy 127.0.0.1:\d+ refused .* 407/);
    expectNoSecrets(error, ["planted-password"]);
  });

  test.each([
    ["https://kms.example.test", "", true],
    ["https://kms.example.test", "example.test", false],
    ["https://kms.example.test", "*.EXAMPLE.test", false],
    ["https://kms.example.test", "ample.test,", true],
    ["https://kms.example.test", "kms.example.test:8200", true],
    ["https://kms.example.test", "other .example.test:443", false],
    ["https://kms.example.test", "*", false],
    ["https://10.1.2.3", "10.0.0.0/8", false],
    ["https://11.1.2.3", "10.0.0.0/8,1.2.3.4/99", true],
    ["https://[fd00::1]:8200", "fd00::1", false],
    ["https://[fd00::1]:8200", "[fd00::1]:8200", false],
    ["https://localhost:8200", "", false],
  ])("%s with NO_PROXY=%s is proxied: %s", (url, exempt, proxied) => {
    vi.stubEnv("https_proxy", "proxy.example.test:3128");
    vi.stubEnv("NO_PROXY", exempt);
    expect(proxyFor(new URL(url), {})?.href).toBe(proxied ? "http://proxy.example.test:3128/" : undefined);
  });
});

describe("redirects", () => {
  test("are followed within the origin, but not for ever", async () => {
    const { url } = await serve();
    expect(await post(`${url}/?to=/next`)).toBe("token body");
    await failsWith("UNAVAILABLE", post(`${url}/?to=self`));
  });

  test("carry nothing to another origin unless it is listed", async () => {
    const [first, other] = [await serve(), await serve()];
    const url = `${first.url}/?to=${other.url}`;
    expect((await failsWith("INVALID_CONFIG", post(url))).message).toContain("redirectOrigins");
    expect(other.seen).toEqual([]);
    expect(await post(url, { redirectOrigins: [other.url] })).toBe("token body");
  });

  test("never lead from TLS to plain HTTP on another machine", async () => {
    const { url } = await serve(true);
    const options = { ca: tls.ca, redirectOrigins: ["http://plain.invalid"] };
    expect(
      (await failsWith("INVALID_CONFIG", post(`${url}/?to=http://plain.invalid`, options))).message,
    ).toContain("in the clear");
  });
});

test("a long reply is refused", async () => {
  await failsWith("LIMIT_EXCEEDED", post((await serve()).url, {}, { maxBytes: 4 }));
});

test("a closed port is known not to have had the request", async () => {
  const server = await serve();
  server.close();
  expect(neverConnected(await failsWith("UNAVAILABLE", post(server.url)))).toBe(true);
});

test("a token with a line break is refused unseen", async () => {
  const headers = { authorization: "planted-token\nx" };
  expectNoSecrets(await failsWith("INVALID_CONFIG", post((await serve()).url, {}, { headers })), [
    "planted-token",
  ]);
});

test("a proxy password with a bare percent sign is refused with the next step", async () => {
  const proxy = "http://ci:100%-planted@127.0.0.1:1";
  const error = await failsWith(
    "INVALID_CONFIG",
    (async () => proxyFor(new URL("https://localhost"), { proxy }))(),
  );
  expect(error.message).toContain("%25");
  expectNoSecrets(error, ["planted"]);
});
