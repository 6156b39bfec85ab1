import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { parseAddress } from "../../providers/azure/address.js";
import { KeyhingeError, openKey } from "../../src/index.js";
import { serve } from "../fakes/azure/server.js";
import { expectNoSecrets } from "../support/secrets.js";
import { collect, failure, opened, vault } from "./helpers.js";

const VERSION = "0123456789abcdef0123456789abcdef";
const OPTIONS = { accessToken: "unused" };
const parse = (path: string) => parseAddress({ path, parameters: {}, endpoint: undefined });

describe("URIs", () => {
  test.each([
    ["azurekms://v.vault.azure.net/release", "release"],
    [`azurekms://V.Vault.Azure.net/release/${VERSION}`, "release"],
    ["https://v.vault.azure.net/keys/release/", "release"],
    [`https://v.vault.azure.net:443/keys/release/${VERSION}`, "release"],
    [`https://v.vault.azure.net/certificates/release/${VERSION}`, "release"],
    ["azurekms://v.vault.azure.net/keys", "keys"],
  ])("%s", async (uri, name) => {
    expect((await openKey(uri, OPTIONS)).uri.replace(/\?version=.*/, "")).toBe(
      `azurekms://v.vault.azure.net/${name}`,
    );
    expect(parse(uri.replace(/^\w+:/, "")).version).toBe(uri.includes(VERSION) ? VERSION : undefined);
  });

  test.each([
    "azurekms:name=release;vault=v",
    "azurekms:///release",
    "azurekms://myvault/release",
    "azurekms://user:secret@v.vault.azure.net/release",
    "azurekms://v.vault.azure.net/my_key",
    "azurekms://v.vault.azure.net/release/1",
    "azurekms://v.vault.azure.net/%2e%2e/release",
    "https://v.vault.azure.net/secrets/release",
  ])("%s is refused with the right form", async (uri) => {
    const error = await failure(openKey(uri, OPTIONS));
    expect(error).toMatchObject({
      code: "INVALID_CONFIG",
      message: expect.stringContaining("azurekms://VAULT.vault.azure.net/NAME"),
    });
    expect(error.message).not.toContain("secret@");
  });

  test.each([
    ["v.vault.azure.net", "https://vault.azure.net", undefined, false],
    ["v.managedhsm.azure.net", "https://managedhsm.azure.net", undefined, true],
    ["v.vault.azure.cn", "https://vault.azure.cn", "https://login.chinacloudapi.cn", false],
    [
      "v.managedhsm.usgovcloudapi.net",
      "https://managedhsm.usgovcloudapi.net",
      "https://login.microsoftonline.us",
      true,
    ],
    ["v.vault.azure.net.example.com", "https://vault.azure.net.example.com", undefined, false],
    ["vault.example.com", "https://example.com", undefined, false],
  ])("%s gets tokens for its own domain", (host, resource, authorityHost, managedHsm) => {
    expect(parse(`//${host}`).address).toMatchObject({ resource, authorityHost, managedHsm });
  });

  test("any path is a key of that vault, or a KeyhingeError", () => {
    const piece = fc.oneof(
      fc.constantFrom("/", "//", "v.vault.azure.net", "keys", VERSION, ":", "[", ".."),
      fc.string(),
    );
    const property = fc.property(fc.array(piece), (pieces) => {
      try {
        expect(parse(`//${pieces.join("")}`).name ?? "").toMatch(/^[\w-]*$/);
      } catch (error) {
        expect(error).toBeInstanceOf(KeyhingeError);
      }
    });
    fc.assert(property, { seed: 5, numRuns: 2000 });
  });

  test.each(["a/b", "../keys", "a?b", "a b", "é", "a".repeat(128)])(
    "the name %s stays out of a request",
    async (name) => {
      const { admin, fake } = await vault();
      expect(await failure(admin.sign(name, "m"))).toMatchObject({ code: "INVALID_ARGUMENT" });
      expect(fake.faults.count()).toBe(0);
    },
  );
});

describe("unusual replies", () => {
  async function answering(next: () => [status: number, body: string]) {
    const server = await serve((_, response) => {
      const [status, body] = next();
      response.writeHead(status, { "content-type": "application/json" }).end(body);
    });
    onTestFinished(server.close);
    const uri = `azurekms://v.managedhsm.azure.net?endpoint=${server.endpoint}`;
    return opened(uri, { ...OPTIONS, retry: false, breaker: false, cacheTtl: 0 });
  }

  test("a plaintext in a reply that is cut short stays out of the error", async () => {
    const plaintext = "the plaintext 9f2c71";
    const provider = await answering(() => [
      200,
      `{"value":"${Buffer.from(plaintext).toString("base64url")}`,
    ]);
    const error = await failure(provider.decrypt("k", "x", { algorithm: "RSA-OAEP" }));
    expect(error.code).toBe("INTEGRITY");
    expectNoSecrets(error, [plaintext]);
  });

  test.each(["{}", '{"value":"false"}', '{"value":1}', "<html>"])("%s is no verdict", async (body) => {
    const replies: [number, string][] = [
      [403, ""],
      [200, body],
    ];
    const provider = await answering(() => replies.shift()!);
    const options = { algorithm: "HS256", version: VERSION } as const;
    expect(await failure(provider.verify("k", "m", Buffer.alloc(32), options))).toMatchObject({
      code: "INTEGRITY",
    });
  });

  test("a signature that the service calls a bad parameter is false", async () => {
    const replies: [number, string][] = [
      [403, ""],
      [400, '{"error":{"code":"BadParameter","message":"The parameter is incorrect."}}'],
    ];
    const provider = await answering(() => replies.shift()!);
    expect(await provider.verify("k", "m", Buffer.alloc(255), { algorithm: "RS256", version: VERSION })).toBe(
      false,
    );
    expect(replies).toEqual([]);
  });

  test("an action that a Managed HSM lacks is UNSUPPORTED", async () => {
    const provider = await answering(() => [400, '{"error":{"code":"NotSupported","message":"no backup"}}']);
    expect(await failure(provider.backup("k"))).toMatchObject({ code: "UNSUPPORTED" });
  });

  test("a signature by another version than the one asked for is refused", async () => {
    const provider = await answering(() => [
      200,
      JSON.stringify({ kid: `https://v/keys/k/${"f".repeat(32)}`, value: "AAAA" }),
    ]);
    expect(await failure(provider.sign("k", "m", { algorithm: "RS256", version: VERSION }))).toMatchObject({
      code: "INTEGRITY",
    });
  });

  test("the size of an AES key is read where the API gives it, and an unknown type is only named", async () => {
    const kid = `https://v/keys/k/${VERSION}`;
    const bodies = [
      {
        key: { kid, kty: "oct-HSM", key_ops: ["encrypt", "decrypt"] },
        attributes: { key_size: 128 },
        managed: true,
      },
      { key: { kid, kty: "AKP-HSM", key_ops: ["sign"] }, managed: true },
    ];
    const provider = await answering(() => [200, JSON.stringify(bodies.shift())]);
    expect(await provider.info("k")).toMatchObject({ type: "aes-128", algorithms: ["A128GCM"] });
    expect(await provider.info("k")).toMatchObject({ type: "akp-hsm", algorithms: [] });
  });

  test("a page that is not a listing is not an empty vault", async () => {
    const provider = await answering(() => [200, "<html>Sign in to the guest network</html>"]);
    expect(await failure(collect(provider.list()))).toMatchObject({ code: "INTEGRITY" });
  });

  test("a 404 from something else than the vault does not free a name", async () => {
    let requests = 0;
    const provider = await answering(() => [++requests && 404, "<html>Not found</html>"]);
    expect(await failure(provider.create("k", { type: "ec-p256" }))).toMatchObject({
      code: "INVALID_CONFIG",
    });
    expect(requests).toBe(1);
  });

  test("any JSON, under any status, gives a result or an explained error", async () => {
    const leaf = fc.oneof(
      fc.jsonValue({ maxDepth: 1 }),
      fc.constantFrom(`https://v/keys/k/${VERSION}`, "RSA", "EC", "oct-HSM", "P-256", "AQAB"),
    );
    const names =
      "key kid kty key_ops n e x y crv value attributes created exp tags error code message innererror lifetimeActions action";
    const object = (value) => fc.dictionary(fc.constantFrom(...names.split(" ")), value, { minKeys: 3 });
    const bodies = fc.sample(object(fc.oneof(leaf, object(leaf))), { seed: 11, numRuns: 400 });
    let turn = 0;
    const provider = await answering(() => [
      [200, 200, 400, 200, 403, 200, 404][turn % 7],
      JSON.stringify(bodies[turn++ % 400]),
    ]);
    for (let round = 0; round < 80; round++) {
      const calls = [
        () => provider.info("k"),
        () => provider.sign("k", "m", { algorithm: "ES256" }),
        () => provider.encrypt("k", "m", { algorithm: "A256GCM" }),
        () => collect(provider.list()),
        () => provider.backup("k"),
      ];
      for (const call of calls)
        await call().catch((error) => expect(error.message).not.toContain("unexpected way"));
    }
  });
});
