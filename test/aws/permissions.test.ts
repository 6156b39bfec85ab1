import { generateKeyPairSync, verify } from "node:crypto";
import { expect, test } from "vitest";
import { collect } from "../../src/testing/checks.js";
import { failsWith } from "../support/errors.js";
import { useAwsFake } from "./support.js";

const { fake, open, allowOnly, asked } = useAwsFake();

test("with an algorithm, signing asks for kms:Sign alone", async () => {
  const { version } = await (await open()).create("release", { type: "ec-p384" });
  allowOnly("Sign");
  const kms = await open();
  await kms.sign("release", "x", { algorithm: "ES384" });
  await kms.sign("release", "x", { algorithm: "ES384", version });
  expect(asked()).toEqual(["Sign", "Sign"]);
  expect((await failsWith("PERMISSION_DENIED", kms.sign("release", "x"))).message).toMatch(
    /kms:GetPublicKey.*pass algorithm/,
  );
});

test("an earlier version signs with kms:Sign alone", async () => {
  const admin = await open();
  const { version } = await admin.create("release", { type: "ec-p256" });
  await admin.rotate("release");
  allowOnly("Sign");
  const kms = await open();
  expect((await kms.sign("release", "x", { algorithm: "ES256", version })).version).toBe(version);
  asked();
  await kms.sign("release", "x", { algorithm: "ES256", version });
  expect(asked()).toEqual(["Sign"]);
});

test("a policy that names the old key's ARN keeps a pinned signer and its decrypting working", async () => {
  const admin = await open();
  const { version } = await admin.create("release", { type: "ec-p384" });
  await admin.create("inbox", { type: "rsa-2048", usage: "encrypt" });
  const box = await admin.encrypt("inbox", "x");
  for (const name of ["release", "inbox"]) await admin.rotate(name);
  fake.hooks.allows = ({ body }) => body.KeyId === version;
  expect((await (await open()).sign("release", "x", { algorithm: "ES384", version })).version).toBe(version);
  fake.hooks.allows = ({ operation, body }) => operation !== "Decrypt" || body.KeyId === box.version;
  expect(String(await (await open()).decrypt("inbox", box))).toBe("x");
});

test("a disabled key verifies nothing, also for an identity with kms:GetPublicKey alone", async () => {
  const admin = await open();
  await admin.create("release", { type: "ec-p256" });
  const signed = await admin.sign("release", "x");
  await admin.update("release", { enabled: false });
  allowOnly("GetPublicKey");
  await failsWith("KEY_DISABLED", (await open()).verify("release", "x", signed));
});

test.each([
  ["ec-p256", "ES256", "ES256K"],
  ["ec-secp256k1", "ES256K", "ES256"],
] as const)(
  "a signature on %s is %s and never %s, though KMS has one name for both",
  async (type, right, wrong) => {
    const admin = await open();
    await admin.create("release", { type });
    const publicKey = await admin.publicKey("release");
    // Half of all signatures fit the other curve as well, so it takes a few to meet every case.
    for (let round = 0; round < 6; round++) {
      allowOnly("Sign", ...(round === 0 ? ["GetPublicKey"] : []));
      const kms = await open();
      await failsWith("UNSUPPORTED", kms.sign("release", "x", { algorithm: wrong }));
      asked();
      const { signature } = await kms.sign("release", "x", { algorithm: right });
      expect([verify("sha256", Buffer.from("x"), publicKey, signature), asked()]).toEqual([true, ["Sign"]]);
    }
  },
);

test("encrypting needs kms:Encrypt alone, and decrypting kms:Decrypt", async () => {
  await (await open()).create("orders", { type: "aes-256" });
  allowOnly("Encrypt");
  const box = await (await open()).encrypt("orders", "x");
  allowOnly("Decrypt");
  expect(String(await (await open()).unwrap("orders", box))).toBe("x");
  expect(asked()).toEqual(["Decrypt"]);
  expect(String(await (await open()).decrypt("orders", box.ciphertext))).toBe("x");
});

test("a ciphertext cannot choose another key that the identity may use", async () => {
  const admin = await open();
  for (const name of ["inbox", "payroll"]) await admin.create(name, { type: "rsa-2048", usage: "encrypt" });
  const foreign = await admin.encrypt("payroll", "x");
  allowOnly("Decrypt");
  await failsWith("DECRYPTION_FAILED", (await open()).decrypt("inbox", foreign));
});

test.each(["GetPublicKey", "Verify"])("verifying needs kms:%s alone", async (permission) => {
  const admin = await open();
  await admin.create("release", { type: "ec-p256" });
  const signed = await admin.sign("release", "x");
  allowOnly(permission);
  const kms = await open();
  expect([await kms.verify("release", "x", signed), await kms.verify("release", "y", signed)]).toEqual([
    true,
    false,
  ]);
});

test("the current version is used through the alias, as a condition on kms:RequestAlias demands", async () => {
  const admin = await open();
  await admin.create("mac", { type: "hmac-256" });
  await admin.create("inbox", { type: "rsa-2048", usage: "encrypt" });
  fake.hooks.allows = ({ body }) => body.KeyId.startsWith("alias/");
  const kms = await open();
  expect(await kms.verify("mac", "x", await kms.sign("mac", "x"))).toBe(true);
  expect(String(await kms.decrypt("inbox", await kms.encrypt("inbox", "x")))).toBe("x");
});

test("each change needs only what the manual lists", async () => {
  const kms = await open();
  const needs = (operations: string, work: () => Promise<unknown>) => {
    allowOnly("DescribeKey", ...operations.split(" "));
    return work();
  };
  const { privateKey } = generateKeyPairSync("ed25519");
  await needs("CreateKey CreateAlias", () => kms.create("release", { type: "ec-p256" }));
  await needs("CreateKey CreateAlias EnableKeyRotation", () =>
    kms.create("orders", { type: "aes-256", rotationPeriod: 90 * 86_400 }),
  );
  await needs("CreateKey CreateAlias GetParametersForImport ImportKeyMaterial", () =>
    kms.import("moved", privateKey),
  );
  await needs("RotateKeyOnDemand", () => kms.rotate("orders"));
  await needs("GetKeyPolicy ListResourceTags CreateKey TagResource UpdateAlias", () => kms.rotate("release"));
  await needs("ListResourceTags TagResource UntagResource", () =>
    kms.update("release", { tags: { a: "b" } }),
  );
  await needs("DisableKey", () => kms.update("orders", { enabled: false }));
  await needs("ScheduleKeyDeletion", () => kms.delete("orders"));
  await needs("CancelKeyDeletion EnableKey", () => kms.recover("orders"));
  await needs("ListResourceTags ListAliases TagResource ScheduleKeyDeletion", () => kms.delete("release"));
  await needs("ListResourceTags UntagResource CancelKeyDeletion EnableKey", () => kms.recover("release"));
  await needs("ListResourceTags", () => collect(kms.versions("release")));
  await needs("ListAliases ListKeys", () => collect(kms.list()));
  expect((await kms.info("orders")).details!.unread).toBe("tags, rotationPeriod");
});

test("a key is made by an identity that may not look at it", async () => {
  allowOnly("CreateKey", "CreateAlias");
  const { version } = await (await open()).create("release", { type: "ec-p256" });
  expect(fake.kms.aliases.get("alias/release")).toBe(version);
});
