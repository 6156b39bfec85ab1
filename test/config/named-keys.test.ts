import { writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import fc from "fast-check";
import { afterEach, expect, test, vi } from "vitest";
import { locate } from "../../src/config/named-keys.js";
import { openKey, openProvider } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { root, tempFolder } from "../support/files.js";
import { expectNoSecrets } from "../support/secrets.js";

afterEach(() => vi.unstubAllEnvs());

function configure(content: object | string) {
  const folder = tempFolder();
  const raw = typeof content === "string" || Buffer.isBuffer(content);
  writeFileSync(join(folder, "keyhinge.json"), raw ? content : JSON.stringify(content));
  vi.stubEnv("KEYHINGE_CONFIG", join(folder, "keyhinge.json"));
  return folder;
}

test("format 1: the variable wins over the profile, and the profile over the keys", async () => {
  const folder = join(root, "test/fixtures/config-v1");
  vi.stubEnv("KEYHINGE_CONFIG", join(folder, "keyhinge.json"));
  expect(await locate("config:release")).toMatchObject({ scheme: "file", path: "keys/release", folder });
  vi.stubEnv("KEYHINGE_PROFILE", "prod");
  expect(await locate("config:release")).toMatchObject({
    scheme: "awskms",
    parameters: { region: "eu-west-1" },
  });
  expect(await locate("config:orders-eu")).toMatchObject({ path: "keys/orders" });
  vi.stubEnv("KEYHINGE_KEY_ORDERS_EU", "hashivault://orders");
  expect(await locate("config:orders-eu")).toMatchObject({ scheme: "hashivault", folder: process.cwd() });
});

test("an unknown profile or name is an error, never the development key", async () => {
  configure({ keys: { release: "file:dev" }, profiles: { prod: { keys: {} } } });
  expect((await failsWith("INVALID_CONFIG", openKey("config:relase"))).message).toContain(
    'Did you mean "release"?',
  );
  await failsWith("INVALID_CONFIG", openKey("config:constructor"));
  for (const profile of ["prd", "__proto__"]) {
    vi.stubEnv("KEYHINGE_PROFILE", profile);
    expect((await failsWith("INVALID_CONFIG", openKey("config:release"))).message).toContain(
      `no profile "${profile}"`,
    );
  }
});

test("paths are relative to where they were written", async () => {
  const folder = configure({ keys: { release: "file:keys/release?password-file=secret.txt" } });
  writeFileSync(join(folder, "secret.txt"), "\ufeff pass word \r\n");
  await (await openKey("config:release")).create({ type: "ec-p256" });
  await (await openKey(join(folder, "keys/release"), { password: " pass word " })).sign("data");
  expect((await locate("config:release?certificate=mine.pem")).parameters.certificate).toBe(
    resolve("mine.pem"),
  );
});

test.each([
  ["credential-file", "token", resolve("token")],
  ["client-secret-file", "secret", resolve("secret")],
  ["module-path", "token.so", resolve("token.so")],
  ["pin-source", "pin", resolve("pin")],
  ["pin-source", "file:pin", resolve("pin")],
  ["pin-source", "file:///run/pin", "file:///run/pin"],
  ["pin-source", "|command", "|command"],
  ["pin-source", "env:PIN", "env:PIN"],
  ["module-name", "softhsm2", "softhsm2"],
  ["credential-file", "", ""],
])("beside a name, %s=%s does not depend on the file's folder", async (name, written, meant) => {
  configure({ keys: { a: "memory:a" } });
  expect((await locate(`config:a?${name}=${written}`)).parameters[name]).toBe(meant);
});

test("no other scheme reads the file", async () => {
  configure("not JSON");
  vi.stubEnv("KEYHINGE_PROFILE", "unknown");
  expect((await openProvider("memory:")).uri).toBe("memory:");
});

const text = '{\r\n  "keys": { "release": "file:clé" }\r\n}\r\n';
test.each([
  ["a byte order mark", Buffer.from(`\ufeff${text}`)],
  ["UTF-16", Buffer.from(`\ufeff${text}`, "utf16le")],
  ["big-endian UTF-16 without a mark", Buffer.from(text, "utf16le").swap16()],
])("a file with %s reads as a clean one", async (_what, content) => {
  configure(content);
  expect((await locate("config:release")).path).toBe("clé");
});

test.each([
  ['{\n"keys": {"a": "pkcs11:?pin-value=planted-pin",}}', "line 2"],
  ['{"key": {}}', 'Did you mean "keys"?'],
  ['{"keys": {"a": {"pin": "planted-pin"}}}', '"keys.a" must be a URI'],
  ['{"profiles": {"prod": {"a": "planted-pin"}}}', '"profiles.prod.a" is not a setting'],
  ['{"version": 2, "later": true}', "a later keyhinge"],
  ['{"keys": {"a": "config:b", "b": "config:a"}}', "refers back"],
  ["[]", "must be an object"],
])("%j is refused with its place", async (content, words) => {
  configure(content);
  const error = await failsWith("INVALID_CONFIG", openKey("config:a"));
  expect(error.message).toContain(words);
  expectNoSecrets(error, ["planted-pin"]);
});

test("a file past the limit is refused", async () => {
  configure(" ".repeat(2 ** 20 + 1));
  await failsWith("LIMIT_EXCEEDED", openKey("config:a"));
});

test("a damaged file gives a key or INVALID_CONFIG", async () => {
  const valid = JSON.stringify({
    version: 1,
    keys: { a: "file:a?version=1" },
    profiles: { p: { keys: { a: "env:A" } } },
  });
  const path = join(configure(valid), "keyhinge.json");
  const cut = fc.tuple(fc.nat(valid.length), fc.nat(12), fc.oneof(fc.string({ unit: "binary" }), fc.json()));
  const damaged = cut.map(([at, length, text]) => valid.slice(0, at) + text + valid.slice(at + length));
  const nested = fc.constant(`{"keys":${"[".repeat(200_000)}${"]".repeat(200_000)}}`);
  const property = fc.asyncProperty(
    fc.oneof({ arbitrary: damaged, weight: 100 }, fc.json(), nested),
    async (content) => {
      writeFileSync(path, content);
      await locate("config:a").catch((error) => expect(error.code).toBe("INVALID_CONFIG"));
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 600 });
});

test.each([
  ["", "is empty"],
  ["\n// keys\n{}", "at line 2"],
  ['```json\n{ "keys": {} }\n```', "at line 1"],
  ['{\n"keys": {\n  // none yet\n}}', "at line 3"],
])("the file %j is explained", async (content, fault) => {
  configure(content);
  expect((await failsWith("INVALID_CONFIG", openKey("config:a"))).message).toContain(fault);
});

test("~/ is the home folder, in a key's path and in a parameter's", async () => {
  const home = tempFolder();
  for (const name of ["HOME", "USERPROFILE"]) vi.stubEnv(name, home);
  configure({ keys: { a: "file:~/keys/a" } });
  writeFileSync(join(home, "password"), "secret");
  await (await openKey("config:a?password-file=~/password")).create({ type: "ed25519" });
  await failsWith("BAD_PASSWORD", (await openKey(join(home, "keys/a"))).sign("data"));
  await (await openKey("~/keys/a", { password: "secret" })).sign("data");
});

test("a damaged certificate file is named", async () => {
  const path = join(tempFolder(), "chain.pem");
  writeFileSync(path, "not a certificate");
  const { message } = await failsWith("INVALID_KEY_DATA", openKey(`key.pem?certificate=${path}`));
  expect(message).toMatch(/^Cannot use the certificate file ".*chain\.pem"/);
});
