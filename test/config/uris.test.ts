import { generateKeyPairSync } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { registerBackend } from "../../src/backend.js";
import { loadDependency } from "../../src/config/dependencies.js";
import { parseUri } from "../../src/config/uri.js";
import { KeyhingeError, openKey, openProvider } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { ecKey } from "../support/model-service.js";
import { expectNoSecrets } from "../support/secrets.js";

test.each([
  ["keys/100% #1.pem", "file", "keys/100%25 %231.pem"],
  ["C:\\keys\\a.pfx", "file", "C:\\keys\\a.pfx"],
  [" FILE:keys/a\t", "file", "keys/a"],
  ["arn:aws:kms:eu-west-1:111122223333:alias/a", "awskms", "///arn:aws:kms:eu-west-1:111122223333:alias/a"],
  ["https://v.vault.azure.net/keys/a", "azurekms", "//v.vault.azure.net/keys/a"],
])("%s is %s", (uri, scheme, path) => expect(parseUri(uri)).toMatchObject({ scheme, path }));

test("a query is decoded, and a plus sign stays one", () => {
  expect({ ...parseUri("x1:a?one=a+b%26c&two==").parameters }).toEqual({ one: "a+b&c", two: "=" });
});

test.each([
  [undefined, "check that it is set"],
  ["awskm:///alias/a", 'Did you mean "awskms"?'],
  ["file:a?certficate=a.pem", 'Did you mean "certificate"?'],
  ["file:a?password=planted-secret", "Secrets stay out of URIs"],
  ["file:a?version=1&version=2", "twice"],
  ["file:a?version=", "is empty"],
  ["file:a?algorithm=RS257", "Did you mean"],
  ["pkcs11:?pin-value=a&planted-secret", "%26"],
  ["pkcs11:?pin-value=planted-secret%", "%25"],
  ["-----BEGIN PRIVATE KEY-----\nplanted-secret", "env:VARIABLE"],
  ["memory:", "names a provider"],
])("%j is refused with the next step", async (uri, words) => {
  const error = await failsWith("INVALID_CONFIG", openKey(uri));
  expect(error.message).toContain(words);
  expectNoSecrets(error, ["planted-secret"]);
});

test("a short key in place of a URI is not repeated, however it is written", async () => {
  for (const key of [ecKey(), generateKeyPairSync("ed25519").privateKey]) {
    const forms = [
      key.export({ type: "pkcs8", format: "der" }).toString("base64"),
      btoa(String(key.export({ type: "pkcs8", format: "pem" }))),
      `'${JSON.stringify(key.export({ format: "jwk" }))}'`,
      JSON.stringify(JSON.stringify(key.export({ format: "jwk" }))),
    ];
    for (const text of forms)
      expect((await failsWith("INVALID_CONFIG", openKey(text))).message).toMatch(/^This looks like key data/);
  }
  expect(parseUri(`MyProject/${"keys/".repeat(14)}release`).scheme).toBe("file");
});

test.each([
  [{ pasword: "x" }, 'Did you mean "password"?'],
  [{ timeout: "30" }, "positive number"],
  [{ retry: { attempt: 2 } }, 'Did you mean "attempts"?'],
])("the options %j are refused", async (options: any, words) => {
  expect((await failsWith("INVALID_ARGUMENT", openProvider("memory:", options))).message).toContain(words);
});

test("a missing package comes with its install command", async () => {
  expect((await failsWith("MISSING_DEPENDENCY", loadDependency("absent-sdk"))).message).toContain(
    "npm install absent-sdk",
  );
});

test("a built-in scheme cannot be taken over", () => {
  expect(() => registerBackend({ schemes: ["awskms"], open: () => undefined as never })).toThrow("is taken");
});

// Opening makes no request, so none of these hosts is contacted.
const VALID = [
  "file:keys/release?algorithm=PS256&version=1",
  "env://SOME_VARIABLE",
  "memory:name",
  "awskms:///arn:aws:kms:eu-west-1:111122223333:alias/a?region=eu-west-1&endpoint=http://127.0.0.1:1",
  "gcpkms://projects/p/locations/l/keyRings/r/cryptoKeys/k/cryptoKeyVersions/1",
  "azurekms://v.vault.invalid/name/0123456789abcdef0123456789abcdef",
  "hashivault://name?address=https://vault.invalid:8200&mount=a/b&namespace=n",
  "pkcs11:token=T;object=a%20b;id=%01?module-path=/absent/module.so&pin-source=file:/absent",
  "windows://CurrentUser/MY?thumbprint=0123456789abcdef0123456789abcdef01234567",
  "artifactsigning://weu.codesigning.invalid/account/profile",
  "csc://csc.invalid/prefix/csc/v2?credential=id",
];

// Opening makes no request, but no test leaves an SDK to find its own credentials.
const credentialsFor = (uri: string) =>
  uri.startsWith("awskms")
    ? { credentials: { accessKeyId: "unused", secretAccessKey: "unused" } }
    : { accessToken: "unused", token: "unused" };

test.each(VALID)("a damaged %s opens, or throws a KeyhingeError", async (valid) => {
  const insert = fc.oneof(
    fc.constantFrom(..."%/:?#&=;@[]\\. \0", "%00", "%ff", "..", "//", "\ud800"),
    fc.string({ unit: "binary" }),
  );
  const property = fc.asyncProperty(fc.nat(valid.length), fc.nat(6), insert, async (at, length, text) => {
    await openKey(valid.slice(0, at) + text + valid.slice(at + length), credentialsFor(valid)).then(
      (key) => key.close(),
      (error) => expect(error).toBeInstanceOf(KeyhingeError),
    );
  });
  await fc.assert(property, { seed: 1, numRuns: 400 });
});
