import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { checksumOf } from "../../providers/google/checksums.js";
import { checksum } from "../fakes/google/rules.js";
import { failsWith } from "../support/errors.js";
import { googleForTests } from "./setup.js";

const { fake, newKey } = await googleForTests();

test("CRC32C gives the values of RFC 3720, and the fake's own on any input", () => {
  expect(checksumOf(Buffer.alloc(32)).value).toBe(0x8a9136aa);
  expect(checksumOf(Buffer.alloc(32, 0xff)).value).toBe(0x62a8ab43);
  expect(checksumOf(Buffer.from("123456789")).value).toBe(0xe3069283);
  const agree = (data: Uint8Array) => checksumOf(data).value === checksum(data).value;
  fc.assert(fc.property(fc.uint8Array({ maxLength: 300 }), agree), { seed: 1 });
});

const flip = (field: string) => (message: any) => {
  const bytes = Buffer.from(message[field]);
  bytes[bytes.length >> 1]! ^= 1;
  message[field] = typeof message[field] === "string" ? bytes.toString() : bytes;
};
const drop = (field: string) => (message: any) => delete message[field];
const misname = (message: any) => Object.assign(message, { name: message.name.replace("key-", "yek-") });
const aad = "tenant-7";

const signs = async (key: any) => expect(await key.verify("text", await key.sign("text"))).toBe(true);
const encrypts = async (key: any) => {
  const options = (await key.resolve({ usage: "encrypt" })).publicKey ? {} : { aad };
  expect(String(await key.decrypt(await key.encrypt("text", options), options))).toBe("text");
};

const METHODS = [
  {
    method: "GetPublicKey",
    settings: { type: "ec-p256" },
    use: signs,
    reply: { pem: flip("pem"), checksum: drop("pemCrc32c"), name: misname },
    request: {},
  },
  {
    method: "AsymmetricSign",
    settings: { type: "ec-p256" },
    use: signs,
    reply: { signature: flip("signature"), checksum: drop("signatureCrc32c"), name: misname },
    request: { digest: (request: any) => flip("sha256")(request.digest), checksum: drop("digestCrc32c") },
  },
  {
    method: "AsymmetricSign",
    settings: { type: "ed25519" },
    use: signs,
    reply: {},
    request: { data: flip("data"), checksum: drop("dataCrc32c") },
  },
  {
    method: "MacSign",
    settings: { type: "hmac-256" },
    use: signs,
    reply: { mac: flip("mac"), name: misname },
    request: { data: flip("data"), checksum: drop("dataCrc32c") },
  },
  {
    method: "MacVerify",
    settings: { type: "hmac-256" },
    use: signs,
    reply: { verdict: drop("success"), name: misname },
    request: { mac: flip("mac"), "data checksum": drop("dataCrc32c"), "mac checksum": drop("macCrc32c") },
  },
  {
    method: "Encrypt",
    settings: { type: "aes-256" },
    use: encrypts,
    reply: { ciphertext: flip("ciphertext"), name: misname },
    request: {
      plaintext: flip("plaintext"),
      aad: flip("additionalAuthenticatedData"),
      checksum: drop("plaintextCrc32c"),
      "aad checksum": drop("additionalAuthenticatedDataCrc32c"),
    },
  },
  {
    method: "Decrypt",
    settings: { type: "aes-256" },
    use: encrypts,
    reply: { plaintext: flip("plaintext") },
    request: { ciphertext: flip("ciphertext"), aad: flip("additionalAuthenticatedData") },
  },
  {
    method: "AsymmetricDecrypt",
    settings: { type: "rsa-2048", usage: "encrypt" },
    use: encrypts,
    reply: { plaintext: flip("plaintext") },
    request: { ciphertext: flip("ciphertext"), checksum: drop("ciphertextCrc32c") },
  },
];

describe.each(METHODS)("$method with $settings.type", ({ method, settings, use, ...damages }) => {
  const cases = Object.entries(damages).flatMap(([side, byPart]) =>
    Object.entries(byPart).map(([part, damage]) => ({ side, part, damage })),
  );
  test.each(cases)("a damaged $part in the $side is retried, then INTEGRITY", async ({ side, damage }) => {
    const key = await newKey(settings, { retry: { attempts: 3, initialDelay: 0 } });
    let left = 3;
    fake.tamper[side] = (name: string, message: object) => name === method && left-- > 0 && damage(message);
    await failsWith("INTEGRITY", use(key));
    expect(fake.faults.count(method)).toBe(3);
    left = 2;
    await use(key);
    expect(fake.faults.count(method)).toBe(6);
  });
});

test("a reply may name the project by its number", async () => {
  const key = await newKey({ type: "hmac-256" });
  fake.tamper.reply = (method, reply) => {
    if (method.startsWith("Mac")) reply.name = reply.name.replace("projects/demo", "projects/1234");
  };
  await signs(key);
});
