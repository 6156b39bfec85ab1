// Each row is a row of the table in docs/backends/google.md: enough, and no less would do.
import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { Refusal } from "../fakes/google/rules.js";
import { failsWith } from "../support/errors.js";
import { collect, googleForTests } from "./setup.js";

const { openAs, newKey, called, fake } = await googleForTests({ generationDelay: 0 });
const of = (resource: string, names: string) => names.split(" ").map((name) => `${resource}.${name}`);
const versions = (names: string) => of("cryptoKeyVersions", names);
const keys = (names: string) => of("cryptoKeys", names);
const EC = { type: "ec-p256" };
const AES = { type: "aes-256" };
const MAC = { type: "hmac-256" };
const RSA = { type: "rsa-2048", usage: "encrypt" };
const sibling = (key: any) => key.provider.key(`${key.name}-new`);
const signed = (key: any) => key.sign("text");
const encrypted = (key: any) => key.encrypt("text");

const ROWS: [
  string,
  object,
  string[],
  (key: any, earlier: any) => Promise<unknown>,
  ((key: any) => unknown)?,
][] = [
  [
    "sign, all given",
    EC,
    versions("useToSign"),
    (key) => key.sign("text", { algorithm: "ES256", version: 1 }),
  ],
  ["sign, version given", EC, versions("useToSign viewPublicKey"), (key) => key.sign("text", { version: 1 })],
  ["sign", EC, versions("useToSign viewPublicKey list"), signed],
  ["verify a result", EC, versions("viewPublicKey"), (key, made) => key.verify("text", made), signed],
  [
    "verify bytes",
    EC,
    versions("viewPublicKey list"),
    (key, made) => key.verify("text", made.signature),
    signed,
  ],
  ["make a MAC", MAC, versions("useToSign list"), signed],
  ["verify a MAC's result", MAC, versions("useToVerify"), (key, made) => key.verify("text", made), signed],
  ["encrypt", AES, versions("useToEncrypt"), encrypted],
  ["decrypt a result", AES, versions("useToDecrypt"), (key, box) => key.decrypt(box), encrypted],
  ["decrypt bytes", AES, versions("useToDecrypt"), (key, box) => key.decrypt(box.ciphertext), encrypted],
  ["encrypt with RSA", RSA, versions("viewPublicKey list"), encrypted],
  ["decrypt an RSA result", RSA, versions("useToDecrypt"), (key, box) => key.decrypt(box), encrypted],
  ["list", EC, keys("list"), (key) => collect(key.provider.list())],
  ["info", EC, [...keys("get"), ...versions("list")], (key) => key.info()],
  ["create", EC, [...keys("create"), ...versions("get")], (key) => sibling(key).create(EC)],
  ["rotate", EC, [...keys("get"), ...versions("list create get")], (key) => key.rotate()],
  ["rotate AES", AES, [...keys("get update"), ...versions("create")], (key) => key.rotate()],
  ["disable", EC, [...keys("get"), ...versions("list update")], (key) => key.update({ enabled: false })],
  ["tag", AES, keys("get update"), (key) => key.update({ tags: {} })],
  ["delete", EC, [...keys("get"), ...versions("list destroy")], (key) => key.delete()],
  [
    "recover",
    EC,
    [...keys("get"), ...versions("list restore update")],
    (key) => key.recover(),
    (key) => key.delete(),
  ],
  [
    "import",
    MAC,
    [...keys("create"), ...versions("create get"), ...of("importJobs", "create get useToImport")],
    (key) => sibling(key).import(randomBytes(32), MAC),
  ],
];

test.each(ROWS)("%s", async (_, settings, permissions, work, prepare) => {
  for (const lacking of [undefined, ...permissions]) {
    const key = await newKey(settings);
    const earlier = await prepare?.(key);
    const provider = await openAs(...permissions.filter((permission) => permission !== lacking));
    const done = work(provider.key(key.name), earlier);
    if (!lacking) expect(await done).not.toBe(false);
    else expect((await failsWith("PERMISSION_DENIED", done)).message).toContain(`cloudkms.${lacking}`);
  }
});

test("an identity that may only sign is refused a read once, not with every signature", async () => {
  const { name } = await newKey(EC);
  const key = (await openAs(...versions("useToSign"))).key(name);
  await key.sign("text", { algorithm: "ES256", version: 1 });
  fake.faults.clear();
  await key.sign("text", { algorithm: "ES256", version: 1 });
  expect(called()).toEqual(["AsymmetricSign"]);
});

test.each(["RS256", "ES384", "Ed25519", "HS256"] as const)(
  "and it never gets an ES256 signature under the name %s",
  async (algorithm) => {
    const { name } = await newKey(EC);
    const provider = await openAs(...versions("useToSign"));
    await failsWith("UNSUPPORTED", provider.sign(name, "text", { algorithm, version: 1 }));
  },
);

test("an identity that may only see public keys learns that a version is disabled", async () => {
  const key = await newKey(EC);
  const made = await key.sign("text");
  await key.update({ enabled: false });
  await failsWith(
    "KEY_DISABLED",
    (await openAs(...versions("viewPublicKey"))).verify(key.name, "text", made),
  );
});

test.each([
  [7, "Cloud Key Management Service (KMS) API has not been used in project 1 before", "services enable"],
  [7, "This API method requires billing to be enabled.", "billing account"],
  [9, "Billing is disabled for project 1.", "billing account"],
  [7, "Grant the caller the roles/serviceusage.serviceUsageConsumer role.", "quota project"],
  [7, "Request had insufficient authentication scopes.", "cloud-platform"],
  [7, "Request is prohibited by organization's policy. vpcServiceControlsUniqueIdentifier: x", "perimeter"],
  [12, "unsupported method: Encrypt", "endpoint"],
])("status %i, %s, does not send the caller after a role", async (status, details, nextStep) => {
  const key = await newKey(AES);
  fake.tamper.request = (method) => {
    if (method === "Encrypt") throw new Refusal(status, details);
  };
  const error = await key.encrypt("text").catch((thrown) => thrown);
  expect(error.code).toBe(status === 12 ? "UNSUPPORTED" : "PERMISSION_DENIED");
  expect(error.message).toContain(nextStep);
  expect(error.message).not.toContain("cryptoKeyVersions");
});

test("an RSA key that may not be read is not mistaken for a symmetric one", async () => {
  const { name } = await newKey(RSA);
  const provider = await openAs(...versions("useToEncrypt"));
  await expect(provider.encrypt(name, "text")).rejects.toThrow(/RSA key must be read first.*viewPublicKey/);
});
