// Envelopes and tokens over each remote adapter. A stanza of one cloud is garbage to another, in its own way.
import { createSecretKey, randomBytes } from "node:crypto";
import * as jose from "jose";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { decrypt, encrypt, rewrap } from "../../src/formats/envelope/index.js";
import { jwks, signJwt, verifyJwt } from "../../src/formats/jwt/index.js";
import { openProvider } from "../../src/index.js";
import { startAwsFake } from "../fakes/aws/index.js";
import { startAzureFake } from "../fakes/azure/index.js";
import { startGoogleFake } from "../fakes/google/index.js";
import { startVaultFake } from "../fakes/vault/index.js";
import { failsWith } from "../support/errors.js";
import { rsaKey } from "../support/model-service.js";

const FAKES = { aws: startAwsFake, azure: startAzureFake, google: startGoogleFake, vault: startVaultFake };
const context = { tenant: "7" };
const clouds: Record<string, any> = {};
let file: Buffer;

beforeAll(async () => {
  for (const [name, start] of Object.entries(FAKES)) {
    const fake: any = await start();
    const provider = await openProvider(fake.uri, fake.options);
    const types = provider.capabilities.keyTypes.filter((type) => type === "aes-256" || type === "rsa-2048");
    const create = (prefix) =>
      Promise.all(
        types.map(async (type) => {
          await provider.create(`${prefix}-${type}`, { type, usage: "encrypt" });
          return provider.key(`${prefix}-${type}`);
        }),
      );
    clouds[name] = { fake, provider, keys: await create("own"), strangers: await create("other") };
  }
  const all = Object.values(clouds).flatMap(({ keys }) => keys);
  file = await encrypt(all, "text", { context });
  await Promise.all(all.map((key) => key.rotate()));
});

afterAll(async () => {
  for (const { provider, fake } of Object.values(clouds)) {
    await provider.close();
    await fake.close();
  }
});

it.each([
  ["rsa-2048", () => rsaKey(0)],
  ["aes-256", () => createSecretKey(randomBytes(32))],
])("the offline copy of an %s key opens what Vault wrapped with it", async (name, make) => {
  const material = make();
  const [inVault, copy] = [clouds.vault.provider, await openProvider("memory:")].map((at) => at.key(name));
  for (const key of [inVault, copy]) await key.import(material, { type: name, usage: "encrypt" });
  expect(`${await decrypt(copy, await encrypt(inVault, "text", { context }), { context })}`).toBe("text");
});

describe.each(Object.keys(FAKES))("%s", (name) => {
  it("opens a file of four clouds after a rotation, under any URI, with the right context and key only", async () => {
    for (const key of clouds[name].keys) {
      for (const uri of [key.uri, "another:name"])
        expect(`${await decrypt({ ...key, uri }, file, { context })}`).toBe("text");
      await failsWith("DECRYPTION_FAILED", decrypt(key, file, { context: { tenant: "8" } }));
    }
    await failsWith("DECRYPTION_FAILED", decrypt(clouds[name].strangers, file, { context }));
  });

  it("gives up its stanzas in a rewrap, and no other", async () => {
    const { keys, strangers } = clouds[name];
    let removed;
    const moved = await rewrap(keys, file, {
      to: strangers,
      context,
      onChanges: (changes) => ({ removed } = changes),
    });
    expect(removed.map(({ key }) => key)).toEqual(keys.map(({ uri }) => uri));
    expect(`${await decrypt(strangers, moved, { context })}`).toBe("text");
  });

  it("signs tokens on both sides of a rotation that jose verifies by kid", async () => {
    const key = clouds[name].provider.key("tokens");
    await key.create({ type: "ec-p256" });
    const old = await signJwt(key, {});
    await key.rotate();
    const tokens = [await signJwt(key, {}), old];
    const set = await jwks(key);
    for (const [index, token] of tokens.entries()) {
      expect((await jose.jwtVerify(token, jose.createLocalJWKSet(set))).protectedHeader.kid).toBe(
        set.keys[index].kid,
      );
      await verifyJwt(token, key);
    }
  });
});
