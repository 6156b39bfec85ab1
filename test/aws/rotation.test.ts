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

/** Puts a fixture's keys into KMS as deleted ones, with the alias on the last. */
function store(fixture: string) {
  const stored = JSON.parse(readFileSync(join(root, `test/fixtures/aws/${fixture}.json`), "utf8"));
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
  return stored;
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
      "TagResource",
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
      fake.hooks.allows = undefined;
      expect(await collect(key.versions())).toHaveLength(1);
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

  test("strands nothing when it starts from a stale reading of the alias", async () => {
    const { key, signed, ids } = await rotated(2);
    fake.hooks.intercept = ({ operation, body }) =>
      operation === "DescribeKey" &&
      body.KeyId === "alias/release" &&
      fake.kms.aliases.get(body.KeyId) === ids[1]
        ? { status: 200, body: fake.kms.DescribeKey({ KeyId: ids[0] }) }
        : undefined;
    expect(await (await open()).verify("release", "x", signed[1]!)).toBe(true);
    const { version } = await key.rotate();
    expect((await collect(key.versions())).map((info) => info.version)).toEqual([version, ids[1], ids[0]]);
    for (const signature of [signed[1]!, signed[1]!.signature])
      expect(await (await open()).verify("release", "x", signature)).toBe(true);
    await key.delete();
    expect(states()).toEqual(["PendingDeletion", "PendingDeletion", "PendingDeletion"]);
  });

  test("moves the alias only once the new key's record can be read", async () => {
    const { key, ids } = await rotated(1);
    let stale = 2;
    fake.hooks.intercept = ({ operation, body }) => {
      if (operation === "UpdateAlias" && stale >= 0) return exception("Validation", "Too soon");
      const hidden = operation === "ListResourceTags" && body.KeyId !== ids[0] && stale-- > 0;
      return hidden ? { status: 200, body: { Tags: [] } } : undefined;
    };
    expect((await key.rotate()).version).not.toBe(ids[0]);
  });

  test.each(["ec-p256", "aes-256"] as const)(
    "of %s is not called a failure once it has happened",
    async (type) => {
      const kms = await open();
      await kms.create("release", { type });
      let done = false;
      fake.faults.plan = ({ operation }) => {
        if (done) return "reset";
        done = /UpdateAlias|RotateKeyOnDemand/.test(operation);
        return undefined;
      };
      expect((await kms.rotate("release")).version).toBe(fake.kms.aliases.get("alias/release"));
      expect(warnings).toEqual([expect.stringContaining("was not seen")]);
    },
  );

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

  test("are found from a new key whose tags KMS does not know yet", async () => {
    const { signed } = await rotated(2);
    let unknown = 2;
    fake.hooks.intercept = ({ operation }) =>
      operation === "ListResourceTags" && unknown-- > 0 ? exception("NotFound") : undefined;
    expect(await (await open()).verify("release", "x", signed[0]!.signature)).toBe(true);
  });

  test("include one that only the stored form of a successor names", async () => {
    store("successors-v1");
    const listed = (await collect((await open()).versions("release"))).map(({ version }) => version[0]);
    expect(listed.sort()).toEqual(["1", "2", "4"]);
  });

  test("are read from the stored form of the record", async () => {
    const stored = store("records-v1");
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

  test("is disabled and deleted without what another alias needs", async () => {
    const { key, signed, ids } = await rotated(4);
    fake.kms.aliases.set("alias/legacy", ids[1]!);
    await key.update({ enabled: false });
    await key.delete();
    expect(states()).toEqual(["Enabled", "Enabled", "PendingDeletion", "PendingDeletion"]);
    expect(warnings).toEqual(Array(4).fill(expect.stringContaining("alias/legacy")));
    expect(await key.provider.verify("legacy", "x", signed[0]!)).toBe(true);
  });

  test("keeps the version that it shared with another alias until both are deleted", async () => {
    const { key, signed, ids } = await rotated(1);
    const kms = key.provider;
    fake.kms.aliases.set("alias/nightly", ids[0]!);
    for (const name of ["release", "nightly"]) await kms.rotate(name);
    expect(await kms.verify("nightly", "x", await key.sign("x"))).toBe(false);
    await key.delete();
    expect(await kms.verify("nightly", "x", signed[0]!)).toBe(true);
    await kms.delete("nightly");
    expect(states()).toEqual(["PendingDeletion", "PendingDeletion", "PendingDeletion"]);
  });

  test.each([0, 1])("is not deleted through a second alias on its version %i", async (index) => {
    const { key, ids } = await rotated(2);
    fake.kms.aliases.set("alias/spare", ids[index]!);
    expect((await failsWith("INVALID_ARGUMENT", key.provider.delete("spare"))).message).toContain(
      "alias/release",
    );
    expect(states()).toEqual(["Enabled", "Enabled"]);
  });

  test("is deleted whole after its alias was renamed", async () => {
    const { ids } = await rotated(2);
    fake.kms.aliases.clear();
    fake.kms.aliases.set("alias/renamed", ids[1]!);
    await (await open()).delete("renamed");
    expect(states()).toEqual(["PendingDeletion", "PendingDeletion"]);
  });

  test("is deleted without a stranger that its tag names", async () => {
    const { key, ids } = await rotated(1);
    const { KeyId } = fake.kms.CreateKey({}).KeyMetadata;
    fake.kms.keys.get(ids[0]!)!.tags.set("keyhinge:predecessors", KeyId);
    await key.delete();
    expect([states(), warnings]).toEqual([["PendingDeletion", "Enabled"], [expect.stringContaining(KeyId)]]);
  });

  test("loses no earlier version to a deletion that was refused", async () => {
    const { key, ids } = await rotated(2);
    fake.hooks.allows = ({ operation, body }) => operation !== "ScheduleKeyDeletion" || body.KeyId !== ids[1];
    await failsWith("PERMISSION_DENIED", key.delete());
    expect(states()).toEqual(["Enabled", "Enabled"]);
  });

  test("is deleted, and recovered, by a repeat after a failure halfway", async () => {
    const { key, ids } = await rotated(3);
    for (const [denied, work, state] of [
      ["ScheduleKeyDeletion", () => key.delete(), "PendingDeletion"],
      ["EnableKey", () => key.recover(), "Enabled"],
    ] as const) {
      fake.hooks.allows = ({ operation, body }) => operation !== denied || body.KeyId !== ids[1];
      await failsWith("PERMISSION_DENIED", work());
      fake.hooks.allows = undefined;
      await work();
      expect(states()).toEqual([state, state, state]);
    }
  });

  test("is recovered though the cancelling is slow to spread", async () => {
    const { key } = await rotated(2);
    await key.delete();
    let stale = 2;
    fake.hooks.intercept = ({ operation }) =>
      operation === "EnableKey" && stale-- > 0
        ? exception("KMSInvalidState", "It is pending deletion.")
        : undefined;
    await key.recover();
    expect(states()).toEqual(["Enabled", "Enabled"]);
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
    const before = { status: 200, body: structuredClone(fake.kms.DescribeKey({ KeyId: version })) };
    let busy = 2;
    fake.hooks.intercept = ({ operation, body }) =>
      operation === "DescribeKey" && body.KeyId === version && busy-- > 0 ? before : undefined;
    expect([(await kms.rotate("orders")).version, busy, warnings]).toEqual([version, -1, []]);
    fake.faults.once("lose-reply", ({ creates }) => creates);
    await failsWith("UNAVAILABLE", kms.rotate("orders"));
    expect(fake.kms.keys.get(version)!.material).toHaveLength(3);
  });
});
