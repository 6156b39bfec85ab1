import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { collect } from "../../src/testing/checks.js";
import { exception } from "../fakes/aws/index.js";
import { failsWith } from "../support/errors.js";
import { root } from "../support/files.js";
import { useAwsFake } from "./support.js";

const { fake, open, asked, states, warnings } = useAwsFake();

/** A signing key with this many versions, and a signature of each, oldest first. */
async function rotated(count: number) {
  const key = (await open()).key("release");
  await key.create({ type: "ec-p256", tags: { team: "release" } });
  const signed = [await key.sign("x")];
  while (signed.length < count) {
    await key.rotate();
    signed.push(await key.sign("x"));
  }
  fake.faults.clear();
  return { key, signed, ids: signed.map(({ version }) => version) };
}

describe("rotation by a new key", () => {
  test("keeps the spec, the policy and the tags, and moves the alias last", async () => {
    const { key, ids } = await rotated(1);
    const old = fake.kms.keys.get(ids[0]!)!;
    old.policy = '{"Id":"ours"}';
    old.tags.set("aws:cloudformation:stack-name", "keys");
    const { version, tags } = await key.rotate();
    expect(asked().filter((operation) => !/^(Describe|Get|List)/.test(operation))).toEqual([
      "CreateKey",
      "UpdateAlias",
    ]);
    expect(fake.kms.keys.get(version)).toMatchObject({
      policy: old.policy,
      metadata: { KeySpec: "ECC_NIST_P256", KeyUsage: "SIGN_VERIFY" },
    });
    expect([tags, (await key.info()).tags]).toEqual([{ team: "release" }, { team: "release" }]);
  });

  test.each(["GetKeyPolicy", "ListResourceTags", "CreateKey", "UpdateAlias"])(
    "a refusal of %s leaves the old key in service",
    async (denied) => {
      const { key, ids } = await rotated(1);
      fake.hooks.allows = ({ operation }) => operation !== denied;
      expect((await failsWith("PERMISSION_DENIED", key.rotate())).message).toContain(`kms:${denied}`);
      expect((await key.sign("x")).version).toBe(ids[0]);
      expect(states()).toEqual(denied === "UpdateAlias" ? ["Enabled", "PendingDeletion"] : ["Enabled"]);
    },
  );

  test("a new key that the alias may point at is never deleted", async () => {
    const { key, ids } = await rotated(1);
    fake.faults.plan = ({ operation }) => (operation === "UpdateAlias" ? "reset" : undefined);
    expect(await failsWith("UNAVAILABLE", key.rotate())).toMatchObject({ retryable: false });
    expect((await key.sign("x")).version).toBe(ids[0]);
    fake.faults.plan = ({ operation }) => (operation === "UpdateAlias" ? "lose-reply" : undefined);
    expect((await key.rotate()).version).not.toBe(ids[0]);
    expect(states()).toEqual(["Enabled", "Enabled", "Enabled"]);
  });

  test("gives way to another process that rotated meanwhile", async () => {
    const { key } = await rotated(1);
    const { KeyId } = fake.kms.CreateKey({ KeySpec: "ECC_NIST_P256", KeyUsage: "SIGN_VERIFY" }).KeyMetadata;
    fake.hooks.intercept = ({ operation }) =>
      void (operation === "CreateKey" && fake.kms.aliases.set("alias/release", KeyId));
    await failsWith("ALREADY_EXISTS", key.rotate());
    expect([fake.kms.aliases.get("alias/release"), states().at(-1)]).toEqual([KeyId, "PendingDeletion"]);
  });

  test("rotations at once in one process follow one another", async () => {
    const { key } = await rotated(1);
    await Promise.all([key.rotate(), key.rotate(), key.rotate()]);
    expect(await collect(key.versions())).toHaveLength(4);
  });

  test("waits until KMS knows the new key and the moved alias", async () => {
    const { key, ids } = await rotated(1);
    let [unknown, stale] = [2, 2];
    fake.hooks.intercept = ({ operation, body }) => {
      if (operation === "UpdateAlias" && unknown-- > 0) return exception("NotFound");
      const moved = fake.kms.aliases.get("alias/release") !== ids[0];
      if (operation !== "DescribeKey" || body.KeyId !== "alias/release" || !moved || stale-- <= 0)
        return undefined;
      return { status: 200, body: fake.kms.DescribeKey({ KeyId: ids[0] }) };
    };
    expect((await key.rotate()).version).not.toBe(ids[0]);
    expect([unknown, stale]).toEqual([-1, -1]);
  });

  test("a key named by its id has no alias to move", async () => {
    const { ids } = await rotated(1);
    await failsWith("UNSUPPORTED", (await open()).rotate(ids[0]!));
  });
});

describe("earlier versions", () => {
  test("are all found, also past ones that were destroyed", async () => {
    const { signed, ids } = await rotated(15);
    const destroyed = [ids[13]!, ids[8]!, ids[2]!];
    for (const id of destroyed) fake.kms.keys.delete(id);
    const listed = (await collect((await open()).versions("release"))).map(({ version }) => version);
    expect(listed).toEqual(ids.filter((id) => !destroyed.includes(id)).reverse());
    for (const signature of [signed[0]!, signed[0]!.signature])
      expect(await (await open()).verify("release", "x", signature)).toBe(true);
  });

  test("cost one request when warm", async () => {
    const { key, ids } = await rotated(3);
    for (const version of ids) {
      await key.sign("x", { version });
      asked();
      await key.sign("x", { version });
      expect(asked()).toEqual(["Sign"]);
    }
  });

  test("do not include another key that a signature names", async () => {
    const { key } = await rotated(2);
    await key.provider.create("other", { type: "ec-p256" });
    const foreign = await key.provider.sign("other", "x");
    expect(await key.verify("x", foreign)).toBe(false);
    await failsWith("NOT_FOUND", key.sign("x", { version: foreign.version }));
  });

  test("end even if their tags go round in a circle", async () => {
    const { key, ids } = await rotated(2);
    fake.kms.keys.get(ids[0]!)!.tags.set("keyhinge:predecessors", ids[1]!);
    await key.delete();
    expect(states()).toEqual(["PendingDeletion", "PendingDeletion"]);
  });

  test("are read from the stored form of the record", async () => {
    const stored = JSON.parse(readFileSync(join(root, "test/fixtures/aws/records-v1.json"), "utf8"));
    for (const [KeyId, tags] of Object.entries<object>(stored.keys)) {
      const made = fake.kms.CreateKey({ KeySpec: "ECC_NIST_P256", KeyUsage: "SIGN_VERIFY" }).KeyMetadata;
      const key = fake.kms.keys.get(made.KeyId)!;
      fake.kms.keys.delete(made.KeyId);
      Object.assign(key.metadata, {
        KeyId,
        Arn: `${fake.kms.prefix}key/${KeyId}`,
        KeyState: "PendingDeletion",
      });
      fake.kms.keys.set(KeyId, { ...key, tags: new Map(Object.entries(tags)) });
      fake.kms.aliases.set("alias/release", KeyId);
    }
    const kms = await open();
    await kms.recover("release");
    expect(states()).toEqual(["Disabled", "Enabled", "Enabled"]);

    await kms.create("orders", { type: "aes-256" });
    const { ciphertext } = await kms.encrypt("orders", "x", { aad: stored.aad });
    const request = { KeyId: "alias/orders", CiphertextBlob: Buffer.from(ciphertext).toString("base64") };
    expect(fake.kms.Decrypt({ ...request, EncryptionContext: stored.encryptionContext }).Plaintext).toBe(
      btoa("x"),
    );
  });
});

describe("the whole key", () => {
  test("is disabled with all its versions", async () => {
    const { key } = await rotated(3);
    await key.update({ enabled: false });
    expect(states()).toEqual(["Disabled", "Disabled", "Disabled"]);
  });

  test("is deleted and recovered, and a version that was disabled stays so", async () => {
    const { key, ids } = await rotated(3);
    await key.update({ version: ids[0], enabled: false });
    await key.delete();
    expect(states()).toEqual(["PendingDeletion", "PendingDeletion", "PendingDeletion"]);
    expect((await key.info()).purgeAt!.getTime()).toBeGreaterThan(Date.now() + 29 * 86_400_000);
    await key.recover();
    expect(states()).toEqual(["Disabled", "Enabled", "Enabled"]);
  });

  test("is deleted without a version that has an alias of its own", async () => {
    const { key, ids } = await rotated(2);
    fake.kms.aliases.set("alias/legacy", ids[0]!);
    await key.delete();
    expect(states()).toEqual(["Enabled", "PendingDeletion"]);
    expect(warnings).toEqual([expect.stringContaining("alias/legacy")]);
  });

  test("keeps its record of versions whatever is done to its tags", async () => {
    const { key } = await rotated(2);
    await key.update({ tags: {} });
    await failsWith("INVALID_ARGUMENT", key.update({ tags: { "keyhinge:predecessors": "" } }));
    expect(await collect(key.versions())).toHaveLength(2);
  });
});

describe("rotation on demand", () => {
  test("is waited for, and is not sent again when its reply is lost", async () => {
    const kms = await open();
    const { version } = await kms.create("orders", { type: "aes-256" });
    let busy = 2;
    fake.hooks.intercept = ({ operation }) =>
      operation === "GetKeyRotationStatus" && busy-- > 0
        ? { status: 200, body: { OnDemandRotationStartDate: 1 } }
        : undefined;
    expect([(await kms.rotate("orders")).version, busy, warnings]).toEqual([version, -1, []]);
    fake.faults.once("lose-reply", ({ creates }) => creates);
    await failsWith("UNAVAILABLE", kms.rotate("orders"));
    expect(fake.kms.keys.get(version)!.material).toHaveLength(3);
  });
});
