import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { promisify } from "node:util";
import * as jose from "jose";
import { expect, it, onTestFinished } from "vitest";
import { jwks } from "../../src/formats/jwt/index.js";
import { openKey } from "../../src/index.js";
import { root, tempFolder } from "../support/files.js";

async function newKey() {
  const key = await openKey(join(tempFolder(), "tokens"));
  await key.create({ type: "ec-p256" });
  return key;
}

it("jwt-service.mjs rotates under load with no failed request", async () => {
  const settings = {
    CLIENT_SECRET: "secret",
    PORT: "0",
    JWKS_MAX_AGE_SECONDS: "0.4",
    ROTATE_AFTER_SECONDS: "0.1",
  };
  const service = spawn(process.execPath, [join(root, "examples/jwt-service.mjs"), (await newKey()).uri], {
    env: { ...process.env, ...settings },
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void service.kill());
  const [issuer] = /http\S+/.exec(await once(service.stdout, "data").then(String))!;
  const ask = (secret) =>
    fetch(`${issuer}/token`, { method: "POST", headers: { authorization: `Bearer ${secret}` } });
  const published = jose.createRemoteJWKSet(new URL(`${issuer}/.well-known/jwks.json`), {
    cacheMaxAge: 400,
    cooldownDuration: 0,
    timeoutDuration: 60_000,
  });

  const tokenByKid = new Map();
  async function client() {
    while (tokenByKid.size < 3) {
      const response = await ask("secret");
      expect(response.status).toBe(200);
      const token = (await response.json()).access_token;
      tokenByKid.set(
        (await jose.jwtVerify(token, published, { issuer, audience: "orders" })).protectedHeader.kid,
        token,
      );
    }
  }
  await Promise.all(Array.from({ length: 8 }, client));
  await published.reload();
  for (const token of tokenByKid.values()) await jose.jwtVerify(token, published);
  expect((await ask("guess")).status).toBe(401);
});

it("jwt-assertion.mjs logs in to a server that holds it to RFC 7523", async () => {
  const key = await newKey();
  const registered = jose.createLocalJWKSet(await jwks(key));
  const server = createServer(async (request, response) => {
    const form = new URLSearchParams(Buffer.concat(await request.toArray()).toString());
    const rules = {
      issuer: "client-7",
      subject: "client-7",
      audience: "https://id.example",
      requiredClaims: ["exp", "jti"],
    };
    const verified = await jose
      .jwtVerify(form.get("client_assertion")!, registered, rules)
      .catch(() => undefined);
    const ok =
      verified &&
      form.get("client_assertion_type") === "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
    response.writeHead(ok ? 200 : 401, { connection: "close" }).end(ok ? '{"access_token":"granted"}' : "{}");
  }).listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  const endpoint = `http://127.0.0.1:${(server.address() as any).port}/token`;
  const run = (uri) =>
    promisify(execFile)(process.execPath, [
      join(root, "examples/jwt-assertion.mjs"),
      uri,
      "https://id.example",
      endpoint,
      "client-7",
    ]);
  expect(JSON.parse((await run(key.uri)).stdout)).toEqual({ access_token: "granted" });
  await expect(run((await newKey()).uri)).rejects.toMatchObject({ code: 1 });
});
