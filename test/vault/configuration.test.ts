import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import fc from "fast-check";
import nodeVault from "node-vault";
import { afterAll, beforeEach, describe, expect, onTestFinished, test } from "vitest";
import * as entry from "../../providers/vault/index.js";
import { KeyhingeError, openKey, openProvider } from "../../src/index.js";
import { startVaultFake } from "../fakes/vault/index.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { openForTest, setEnvironment } from "../support/opened.js";
import { startProxy } from "../support/proxy.js";
import { expectNoSecrets } from "../support/secrets.js";
import { privateTls } from "../support/tls.js";

const fake = await startVaultFake();
const { token } = fake.options;
let seen: any[];
afterAll(fake.close);
beforeEach(() => {
  seen = [];
  fake.faults.clear();
  fake.hooks.intercept = (request) => void seen.push(request);
  setEnvironment({ HOME: tempFolder(), USERPROFILE: tempFolder() });
});
fake.transit.handle("POST", "keys/release", new URLSearchParams(), { type: "ecdsa-p256" });

const firstRequest = async (uri: string, options = {}) => {
  await (await openForTest(uri, options)).info("release").catch(() => {});
  return seen.splice(0)[0];
};

describe("URIs", () => {
  test("cosign's URI works with Vault's variables alone", async () => {
    setEnvironment({
      ...fake.env,
      VAULT_NAMESPACE: "team/",
      TRANSIT_SECRET_ENGINE_PATH: "signing",
      VAULT_PREFIX: "/x",
    });
    const key = await openKey("hashivault://release");
    expect([key.name, key.uri]).toEqual(["release", "hashivault://release"]);
    await key.close();
    expect(await firstRequest("hashivault://")).toMatchObject({
      path: "signing/keys/release",
      headers: { "x-vault-token": token, "x-vault-namespace": "team" },
    });
  });

  test("each scheme prefers its own variables, and takes the other's", async () => {
    setEnvironment({ BAO_ADDR: fake.address, VAULT_ADDR: "", VAULT_TOKEN: "vault", BAO_TOKEN: "bao" });
    expect((await firstRequest("hashivault://")).headers["x-vault-token"]).toBe("vault");
    expect((await firstRequest("openbao://")).headers["x-vault-token"]).toBe("bao");
  });

  test("the URI wins over the environment, and endpoint replaces the origin", async () => {
    setEnvironment({
      VAULT_ADDR: "http://127.0.0.1:1",
      VAULT_NAMESPACE: "team",
      TRANSIT_SECRET_ENGINE_PATH: "x",
    });
    for (const server of ["address", "endpoint"]) {
      const { path, headers } = await firstRequest(
        `hashivault://?${server}=${fake.address}&mount=a/b&namespace=/`,
        { token },
      );
      expect([path, headers["x-vault-namespace"]]).toEqual(["a/b/keys/release", undefined]);
    }
  });

  test.each([
    ["hashivault://release", "VAULT_ADDR"],
    ["hashivault://release?address=vault:8200", "not an HTTP URL"],
    ["hashivault://release?address=http://vault.invalid", "in the clear"],
    ["hashivault://vault:8200/release?ADDRESS", "?address="],
    ["hashivault://release?ADDRESS&mount=transit/../sys", "cannot be a mount"],
    ["hashivault://release?ADDRESS&mount=transit%3Fx", "cannot be a mount"],
    ["hashivault://release?ADDRESS&namespace=a%0Ab", "cannot be a namespace"],
    ["hashivault://release?ADDRESS&mont=transit", 'Did you mean "mount"'],
    ["hashivault://release?ADDRESS&context=not-base64", "not base64"],
    ["hashivault://release?ADDRESS&auth=aprole", 'Did you mean "approle"'],
    ["hashivault://release?ADDRESS&auth=approle", "role ID"],
    ["hashivault://release?ADDRESS&auth=jwt", "needs a JWT"],
    ["hashivault://release?ADDRESS&auth=kubernetes", "needs a role"],
    ["hashivault://release?ADDRESS&auth=kubernetes&role=r&auth-mount=..", "cannot be an auth mount"],
    ["hashivault://release?ADDRESS&role=r", "auth=METHOD"],
    ["hashivault://release?ADDRESS&credential-env=hvs.secret", "name of an environment variable"],
  ])("%s is refused", async (uri, words) => {
    const error = await failsWith(
      "INVALID_CONFIG",
      openKey(uri.replace("ADDRESS", `address=${fake.address}`)),
    );
    expect(error.message).toContain(words);
  });

  test("no name can change a request's route", async () => {
    const vault = await openForTest(fake.uri, fake.options);
    const name = fc.string({ unit: fc.constantFrom(..."ab./?#%&;\\ \n-é"), minLength: 1, maxLength: 6 });
    const property = fc.asyncProperty(name, async (text) => {
      const error = await vault.info(text).catch((reason) => reason);
      expect(seen.splice(0).map(({ path }) => path)).toEqual(
        error.code === "NOT_FOUND" ? [`transit/keys/${text}`] : [],
      );
      expect(["NOT_FOUND", "INVALID_ARGUMENT"]).toContain(error.code);
    });
    await fc.assert(property, { seed: 4, numRuns: 300 });
  });

  test("any URI opens or is refused cleanly", async () => {
    const part = fc.constantFrom(
      "/",
      "//",
      "a",
      "%",
      "?",
      "&",
      "=",
      "..",
      "mount=",
      "auth=jwt",
      "role=",
      "context=",
      "@",
      ":",
    );
    const property = fc.asyncProperty(fc.array(part), async (parts) => {
      setEnvironment(fake.env);
      await openProvider(`openbao:${parts.join("")}`).then(
        (vault) => vault.close(),
        (error) => expect(error).toBeInstanceOf(KeyhingeError),
      );
    });
    await fc.assert(property, { seed: 4, numRuns: 200 });
  });
});

describe("credentials", () => {
  test.each([
    ["plain", Buffer.from(token)],
    ["with a byte order mark and line ends", Buffer.from(`\ufeff${token} \r\n\r\n`)],
    ["in UTF-16", Buffer.from(`\ufeff${token}\r\n`, "utf16le")],
  ])("a token file is read %s", async (_, content) => {
    const home = tempFolder();
    writeFileSync(join(home, ".vault-token"), content);
    expect(
      (await firstRequest(`${fake.uri}&credential-file=${join(home, ".vault-token")}`)).headers[
        "x-vault-token"
      ],
    ).toBe(token);
    setEnvironment({ HOME: home, USERPROFILE: home });
    expect((await firstRequest(fake.uri)).headers["x-vault-token"]).toBe(token);
  });

  test("without a token the request still goes, for an agent to complete, and the error says what to set", async () => {
    const error = await failsWith("UNAUTHENTICATED", (await openForTest(fake.uri)).info("release"));
    expect(error.message).toContain("VAULT_TOKEN");
    expect(seen.map(({ headers }) => headers["x-vault-token"])).toEqual([undefined]);
  });

  test("an empty credential never falls back to the environment's", async () => {
    setEnvironment(fake.env);
    await failsWith("UNAUTHENTICATED", (await openForTest(fake.uri, { token: "" })).info("release"));
    await failsWith(
      "UNAUTHENTICATED",
      (await openForTest(`${fake.uri}&credential-env=UNSET`)).info("release"),
    );
    expect(seen).toEqual([]);
  });

  test.each([
    ["&auth=approle&role=id&credential-env=SECRET", {}, "approle", { role_id: "id", secret_id: "s" }],
    ["&auth=kubernetes&role=r&credential-env=SECRET", {}, "kubernetes", { role: "r", jwt: "s" }],
    ["", { appRole: { roleId: "id", mount: "a/b" } }, "a/b", { role_id: "id" }],
    ["", { jwt: { jwt: async () => "s" } }, "jwt", { jwt: "s" }],
  ])("a login is sent as Vault takes it: %s %j", async (query, options, mount, body) => {
    setEnvironment({ SECRET: "s", VAULT_TOKEN: "another" });
    const login = await firstRequest(fake.uri + query, options);
    expect([login.path, login.body, login.headers["x-vault-token"]]).toEqual([
      `auth/${mount}/login`,
      body,
      undefined,
    ]);
  });

  test("two logins, or a mistyped field, are refused", async () => {
    await failsWith("INVALID_CONFIG", openProvider(fake.uri, { token, appRole: { roleId: "id" } }));
    await failsWith(
      "INVALID_ARGUMENT",
      openProvider(fake.uri, { appRole: { roleId: "id", secretID: "x" } } as never),
    );
  });
});

describe("the network", () => {
  test("the proxy carries the login as well", async () => {
    const proxy = await startProxy();
    onTestFinished(proxy.close);
    setEnvironment({ VAULT_PROXY_ADDR: proxy.url });
    await (await openForTest(fake.uri, { appRole: { roleId: "id" } })).info("release");
    expect(proxy.seen).toHaveLength(2);
  });

  test("a standby's redirect is followed only to an origin that is listed", async () => {
    const standby = await startVaultFake();
    onTestFinished(standby.close);
    standby.hooks.intercept = ({ path }) => ({
      status: 307,
      headers: { location: `${fake.address}/v1/${path}` },
    });
    await failsWith("INVALID_CONFIG", (await openForTest(standby.uri, { token })).sign("release", "x"));
    expect(seen).toEqual([]);
    await (await openForTest(standby.uri, { token, redirectOrigins: [fake.address] })).sign("release", "x");
  });

  test("VAULT_CLIENT_CERT and VAULT_CLIENT_KEY are presented", async () => {
    const tls = privateTls();
    const server = createServer({ ...tls, requestCert: true }, (_, response) =>
      response.writeHead(404).end('{"errors":[]}'),
    );
    await once(server.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void server.close().closeAllConnections());
    const info = async () =>
      (
        await openForTest(
          `hashivault://?address=https://127.0.0.1:${(server.address() as AddressInfo).port}`,
          { token, ca: tls.ca, retry: false },
        )
      ).info("x");
    await failsWith("UNAVAILABLE", info());
    const file = join(tempFolder(), "client.pem");
    writeFileSync(file, `\ufeff${(tls.cert + tls.key).replaceAll("\n", "\r\n")}`, "utf16le");
    setEnvironment({ VAULT_CLIENT_CERT: file, VAULT_CLIENT_KEY: file });
    await failsWith("NOT_FOUND", info());
    setEnvironment({ VAULT_CLIENT_KEY: tls.key });
    expectNoSecrets(await failsWith("INVALID_CONFIG", info()), [tls.key.split("\n")[1]!]);
  });
});

describe("a ready client", () => {
  const client = () => nodeVault({ endpoint: fake.address, token });

  test("is used as it is, through the typed entry", async () => {
    const given = client();
    const key = await entry.openKey("hashivault://release", { client: given });
    expect(await key.verify("x", await key.sign("x"))).toBe(true);
    expect(await key.provider.client()).toBe(given);
    await failsWith("NOT_FOUND", key.provider.info("absent"));
    await key.close();
  });

  test("has its errors, which hold the token and the body, cleaned", async () => {
    const vault = await openForTest("hashivault://", { client: client(), retry: false });
    fake.faults.plan = ({ operation }) => (operation.startsWith("POST") ? "reset" : undefined);
    const error = await failsWith(
      "UNAVAILABLE",
      vault.sign("release", "a private message", { algorithm: "Ed25519" }),
    );
    expectNoSecrets(error, [token, "a private message"]);
  });

  test("refuses settings that it would ignore", async () => {
    await failsWith("INVALID_CONFIG", openProvider(fake.uri, { client: client() }));
    await failsWith("INVALID_CONFIG", openProvider("hashivault://", { client: {} } as never));
  });
});
