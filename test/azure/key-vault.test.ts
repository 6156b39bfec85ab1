import { createHmac, createSecretKey, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { rsaKeySource } from "../fakes/azure/cryptography.js";
import { collect, failure, opened, vault } from "./helpers.js";

const DAY = 86_400;
const SECRET = randomBytes(32);
const EC = { type: "ec-p256" } as const;
const RSA_ENCRYPT = { type: "rsa-2048", usage: "encrypt" } as const;

describe("least privilege", () => {
  test("with an algorithm, sign is one request under the sign permission alone", async () => {
    const { admin, as, during } = await vault();
    const { version } = await admin.create("k", EC);
    const signer = await as("sign");
    let signed;
    expect(await during(async () => (signed = await signer.sign("k", "m", { algorithm: "ES256" })))).toEqual([
      "sign",
    ]);
    expect(signed.version).toBe(version);
    expect(await admin.verify("k", "m", signed)).toBe(true);
    expect((await failure(signer.sign("k", "m"))).message).toMatch(/keys\/get.*pass algorithm/);
  });

  test("an identity that may only verify has the service do it", async () => {
    const { admin, as } = await vault();
    await admin.create("k", EC);
    const signed = await admin.sign("k", "m");
    const verifier = await as("verify");
    expect(await verifier.verify("k", "m", signed)).toBe(true);
    expect(await verifier.verify("k", "other", signed)).toBe(false);
    expect(await verifier.verify("k", "m", { ...signed, signature: SECRET })).toBe(false);
  });

  test("wrap and unwrap use their own operations and permissions", async () => {
    const { admin, as } = await vault();
    await admin.create("k", RSA_ENCRYPT);
    const [wrapper, unwrapper] = [await as("wrapKey"), await as("unwrapKey")];
    const box = await wrapper.wrap("k", SECRET);
    expect(await unwrapper.unwrap("k", box.ciphertext)).toEqual(SECRET);
    expect((await failure(wrapper.encrypt("k", SECRET))).message).toContain("keys/encrypt");
    expect((await failure(unwrapper.decrypt("k", box))).message).toContain("keys/decrypt");
  });

  test("AES wraps with key wrap under wrapKey, and with GCM under encrypt", async () => {
    const { admin, during } = await vault({ hsm: true });
    await admin.create("k", { type: "aes-256" });
    const roundTrip = (algorithm) => async () =>
      admin.unwrap("k", await admin.wrap("k", SECRET, { algorithm }));
    expect(await during(roundTrip("A256KW"))).toEqual(["wrapKey", "unwrapKey"]);
    expect(await during(roundTrip("A256GCM"))).toEqual(["encrypt", "decrypt"]);
    await admin.create("kek", { type: "aes-256", operations: ["wrap", "unwrap"] });
    expect((await admin.wrap("kek", SECRET)).algorithm).toBe("A256KW");
  });

  test("each change needs the permissions that the manual lists", async () => {
    const { as } = await vault({ lag: 0 });
    const { version } = await (await as("get", "create")).create("k", EC);
    await (await as("get", "import")).import("imported", rsaKeySource()(2048));
    await (await as("rotate")).rotate("k");
    await (await as("update")).update("k", { tags: { a: "b" } });
    await (await as("update")).update("k", { version, enabled: false });
    await (await as("update", "list")).update("k", { enabled: true });
    await (await as("get", "getrotationpolicy", "setrotationpolicy")).update("k", {
      rotationPeriod: 30 * DAY,
    });
    expect((await (await as("get")).info("k")).rotationPeriod).toBeUndefined();
    expect(await collect((await as("list")).list())).toHaveLength(2);
    expect(await collect((await as("list")).versions("k"))).toHaveLength(2);
    const backup = await (await as("backup")).backup("k");
    await (await as("delete")).delete("k");
    expect(await (await as("recover")).recover("k")).toMatchObject({ type: "ec-p256", state: "enabled" });
    await (await as("delete", "purge")).delete("k", { permanent: true });
    expect((await (await as("restore")).restore("k", backup)).state).toBe("enabled");
  });

  test("create does not go ahead when it may not look", async () => {
    const { as, fake } = await vault();
    expect(await failure((await as("create")).create("k", EC))).toMatchObject({ code: "PERMISSION_DENIED" });
    expect(fake.store.keys.size).toBe(0);
  });

  test("disabling a whole key changes nothing if its versions may not be listed", async () => {
    const { admin, as } = await vault();
    await admin.create("k", EC);
    expect((await failure((await as("update")).update("k", { enabled: false }))).message).toContain(
      "keys/list",
    );
    expect((await admin.info("k")).state).toBe("enabled");
  });
});

describe("versions", () => {
  test("of versions made in one second, the one that was used is reported and listed first", async () => {
    const { admin, fake } = await vault({ now: () => 1_800_000_000 });
    const made = [(await admin.create("k", EC)).version];
    const other = await opened(fake.uri, fake.options);
    for (let round = 0; round < 8; round++) {
      expect((await other.sign("k", "m")).version).toBe(made[0]);
      made.unshift((await admin.rotate("k")).version);
    }
    expect((await collect(admin.versions("k"))).map(({ version }) => version)).toEqual(made);
    expect((await collect(other.versions("k")))[0].version).toBe(made[0]);
  });

  test("hundreds of versions are listed in order, each read once, and do not slow sign", async () => {
    let clock = 1_800_000_000;
    const { admin, fake, during } = await vault({ now: () => clock++ });
    const made = Array.from({ length: 200 }, () => fake.store.create("k", { kty: "EC" } as any).id).reverse();
    expect((await collect(admin.versions("k"))).map(({ version }) => version)).toEqual(made);
    expect([fake.faults.count("get"), fake.faults.count("list")]).toEqual([200, 9]);
    expect(await during(() => admin.sign("k", "m"))).toEqual(["get", "sign"]);
  });

  test("each version has its own type, and old signatures verify across a change of type", async () => {
    const { admin, fake } = await vault();
    await admin.create("k", EC);
    const { signature } = await admin.sign("k", "m");
    fake.store.create("k", { kty: "RSA" } as any);
    const cold = await opened(fake.uri, fake.options);
    expect((await collect(cold.versions("k"))).map(({ type }) => type)).toEqual(["rsa-2048", "ec-p256"]);
    expect(await cold.verify("k", "m", signature)).toBe(true);
  });

  test("disabling a key disables every version", async () => {
    const { admin } = await vault();
    await admin.create("k", EC);
    await admin.rotate("k");
    await admin.update("k", { enabled: false });
    expect((await collect(admin.versions("k"))).map(({ state }) => state)).toEqual(["disabled", "disabled"]);
  });

  test.each(["versions", "rotationpolicy", "../other", "1"])(
    "the version %s reaches no route",
    async (version) => {
      const { admin, fake } = await vault();
      for (const call of [
        admin.info("k", { version }),
        admin.sign("k", "m", { version, algorithm: "ES256" }),
        admin.update("k", { version, tags: {} }),
      ].map(failure))
        expect(["NOT_FOUND", "INVALID_ARGUMENT"]).toContain((await call).code);
      expect(fake.faults.count()).toBe(0);
    },
  );
});

describe("settings", () => {
  test("hardware and operations", async () => {
    const { admin } = await vault();
    expect(
      await admin.create("k", { type: "rsa-2048", hsm: true, operations: ["sign", "unwrap"] }),
    ).toMatchObject({
      hsm: true,
      details: { operations: "sign unwrapKey" },
    });
    expect((await admin.import("i", rsaKeySource()(2048), { hsm: true })).hsm).toBe(true);
    const box = await admin.wrap("k", SECRET);
    expect(await failure(admin.decrypt("k", box))).toMatchObject({ code: "UNSUPPORTED" });
    expect(await admin.unwrap("k", box)).toEqual(SECRET);
    await admin.update("k", { operations: ["unwrap"] });
    expect(await failure(admin.sign("k", "m", { algorithm: "RS256" }))).toMatchObject({
      code: "UNSUPPORTED",
    });
  });

  test("dates after 2038 are kept", async () => {
    const { admin } = await vault();
    const dates = { notBefore: new Date("2040-01-01"), expiresAt: new Date("2200-01-01") };
    expect(await admin.create("k", { ...EC, ...dates })).toMatchObject(dates);
    const expiresAt = new Date("2050-06-01");
    expect(await admin.update("k", { expiresAt })).toMatchObject({ ...dates, expiresAt });
  });

  test("an expired key decrypts, and a date that was never set gets no stand-in", async () => {
    const { admin, fake } = await vault();
    await admin.create("k", RSA_ENCRYPT);
    const box = await admin.encrypt("k", SECRET);
    await admin.update("k", { expiresAt: new Date("2020-01-01"), notBefore: null });
    expect(fake.store.version("k").attributes).not.toHaveProperty("nbf");
    expect(await admin.decrypt("k", box)).toEqual(SECRET);
    expect(await failure(admin.encrypt("k", SECRET))).toMatchObject({ code: "KEY_DISABLED" });
    await admin.update("k", { expiresAt: null });
    await admin.encrypt("k", SECRET);
  });

  test("a rotation period leaves the rest of the policy alone", async () => {
    const { admin, fake } = await vault();
    await admin.create("k", EC);
    const notify = { trigger: { timeBeforeExpiry: "P45D" }, action: { type: "Notify" } };
    const rotate = { trigger: { timeBeforeExpiry: "P65D" }, action: { type: "rotate" } };
    fake.store.setPolicy("k", { lifetimeActions: [rotate, notify], attributes: { expiryTime: "P1Y" } });
    expect((await admin.info("k")).rotationPeriod).toBe(300 * DAY);
    await admin.update("k", { rotationPeriod: 90 * DAY });
    expect(fake.store.policy("k")).toMatchObject({
      lifetimeActions: [{ trigger: { timeAfterCreate: "P90D" } }, notify],
      attributes: { expiryTime: "P1Y" },
    });
  });

  test("a period that could not be set is reported with the key that was made", async () => {
    const { as } = await vault();
    const error = await failure((await as("get", "create")).create("k", { ...EC, rotationPeriod: 90 * DAY }));
    expect(error.message).toMatch(/The key was made.*keys\/setrotationpolicy/);
  });

  test.each([
    [{ rotationPeriod: 6 * DAY }, "INVALID_ARGUMENT"],
    [{ rotationPeriod: 30 * DAY + 1 }, "INVALID_ARGUMENT"],
    [{ tags: { long: "x".repeat(257) } }, "LIMIT_EXCEEDED"],
    [{ tags: { ["x".repeat(257)]: "" } }, "LIMIT_EXCEEDED"],
    [{ expiresAt: new Date(-1) }, "INVALID_ARGUMENT"],
    [{ operations: ["decrypt"] }, "UNSUPPORTED"],
    [{ operations: [] }, "INVALID_ARGUMENT"],
    [{ type: "aes-256" }, "UNSUPPORTED"],
  ])("%o is refused before any request", async (settings, code) => {
    const { admin, fake } = await vault();
    expect(await failure(admin.create("k", { ...EC, ...settings } as any))).toMatchObject({ code });
    expect(fake.faults.count()).toBe(0);
  });

  test("an RSA key of three primes is refused, not sent with two", async () => {
    const { admin, fake } = await vault();
    const pem = readFileSync(new URL("../fixtures/key-data/rsa-three-primes.pem", import.meta.url));
    expect(await failure(admin.import("k", pem))).toMatchObject({ code: "UNSUPPORTED" });
    expect(fake.faults.count()).toBe(0);
  });

  test("an AES key of another size works once its algorithm is named", async () => {
    const { admin } = await vault({ hsm: true });
    expect((await admin.import("k", createSecretKey(randomBytes(16)), { type: "aes-128" })).type).toBe(
      "aes-128",
    );
    expect(await failure(admin.encrypt("k", SECRET))).toMatchObject({ code: "UNSUPPORTED" });
    await admin.resolve("k", { usage: "encrypt" });
    expect(await admin.decrypt("k", await admin.encrypt("k", SECRET, { algorithm: "A128GCM" }))).toEqual(
      SECRET,
    );
  });
});

describe("life cycle", () => {
  test("of concurrent creates under one name, one wins and no version is added", async () => {
    const { admin, fake } = await vault();
    const results = await Promise.allSettled(["k", "K", "k"].map((name) => admin.create(name, EC)));
    expect(results.map((result: any) => result.reason?.code)).toEqual([
      undefined,
      "ALREADY_EXISTS",
      "ALREADY_EXISTS",
    ]);
    expect(fake.store.live("k").versions).toHaveLength(1);
  });

  test("create does not add a version to a key that is being recovered", async () => {
    const { admin, fake } = await vault({ lag: 2 });
    await admin.create("k", EC);
    await admin.delete("k");
    fake.store.recover("k");
    expect(await failure(admin.create("k", EC))).toMatchObject({ code: "ALREADY_EXISTS" });
    expect(fake.store.live("k").versions).toHaveLength(1);
  });

  test("a key that may not be read while it is disabled still exists, and is changed and recovered", async () => {
    const { admin } = await vault({ hidesDisabled: true });
    await admin.create("k", EC);
    await admin.update("k", { enabled: false });
    expect(await failure(admin.create("k", EC))).toMatchObject({ code: "ALREADY_EXISTS" });
    await admin.update("k", { expiresAt: null });
    await admin.delete("k");
    expect((await admin.recover("k")).state).toBe("disabled");
    expect((await admin.update("k", { enabled: true })).state).toBe("enabled");
  });

  test("purge waits out a deletion that this identity cannot watch", async () => {
    const { admin, as, fake } = await vault({ lag: 3 });
    await admin.create("k", EC);
    await (await as("delete", "purge")).delete("k", { permanent: true });
    expect([fake.faults.count("purge"), fake.store.keys.size]).toEqual([4, 0]);
  });

  test("under purge protection the key stays recoverable, and the error says so", async () => {
    const { admin } = await vault({ purgeProtection: true });
    await admin.create("k", EC);
    expect((await failure(admin.delete("k", { permanent: true }))).message).toContain("stays recoverable");
    await admin.recover("k");
  });

  test("a backup of another key is reported under its real name", async () => {
    const { admin } = await vault();
    await admin.create("original", EC);
    const backup = await admin.backup("original");
    await admin.delete("original", { permanent: true });
    expect((await failure(admin.restore("other", backup))).message).toContain("restored it under that name");
    expect((await admin.info("original")).state).toBe("enabled");
  });
});

describe("a Managed HSM", () => {
  test.each([
    [{ kty: "EC-HSM", crv: "P-256K" }, "ec-secp256k1"],
    [{ kty: "RSA-HSM", key_size: 3072, key_ops: ["unwrapKey"] }, "rsa-3072"],
    [{ kty: "oct-HSM", key_ops: ["sign", "verify"] }, "hmac-256"],
    [{ kty: "oct-HSM" }, "aes-256"],
  ])("gives %o, which has no rotation policy, a version like its last", async (shape, type) => {
    const { admin, fake } = await vault({ hsm: true });
    const kept = { tags: { team: "a" }, release_policy: { contentType: "application/json", data: "e30" } };
    const first = fake.store.create("k", { ...shape, ...kept, attributes: { exportable: true } } as any);
    expect((await admin.rotate("k")).type).toBe(type);
    const second = fake.store.version("k");
    expect(second.id).not.toBe(first.id);
    expect(second).toMatchObject({ ...kept, operations: first.operations, attributes: { exportable: true } });
    expect(fake.store.live("k").policy).toBeUndefined();
  });

  test("rotates neither a missing key into being, nor an external one into itself", async () => {
    const { admin, fake } = await vault({ hsm: true });
    fake.store.create("external", { kty: "oct-HSM", attributes: { external_key: { id: "x" } } } as any);
    expect(await failure(admin.rotate("missing"))).toMatchObject({ code: "NOT_FOUND" });
    expect(await failure(admin.rotate("external"))).toMatchObject({ code: "UNSUPPORTED" });
    expect(fake.faults.count("create")).toBe(0);
  });

  test("is given an expiry with a rotation period, for as long as the period lasts", async () => {
    const { admin, as, fake, during } = await vault({ hsm: true });
    await admin.create("k", { ...EC, rotationPeriod: 90 * DAY });
    expect(fake.store.policy("k").attributes.expiryTime).toBe("P100Y");
    expect(await during(() => admin.rotate("k"))).toEqual(["getrotationpolicy", "rotate"]);
    await (await as("rotate")).rotate("k");
    await admin.update("k", { rotationPeriod: null });
    expect(fake.store.live("k").policy).toBeUndefined();
    fake.store.setPolicy("k", { attributes: { expiryTime: "P2Y" } });
    await admin.update("k", { rotationPeriod: 90 * DAY });
    await admin.update("k", { rotationPeriod: null });
    expect(fake.store.policy("k").attributes.expiryTime).toBe("P2Y");
  });

  test("has secret keys that both sign and encrypt, if they were made with its default operations", async () => {
    const { admin, fake } = await vault({ hsm: true });
    const { key } = fake.store.create("k", { kty: "oct-HSM" } as any);
    const signed = await admin.sign("k", "m");
    expect(Buffer.from(signed.signature)).toEqual(createHmac("sha256", key).update("m").digest());
    expect(await admin.verify("k", "m", signed.signature)).toBe(true);
    expect(await admin.decrypt("k", await admin.encrypt("k", SECRET))).toEqual(SECRET);
    fake.store.create("mac", { kty: "oct-HSM", key_ops: ["sign", "verify", "deriveKey"] } as any);
    expect((await admin.info("mac")).type).toBe("hmac-256");
  });

  test("shares its secret keys' algorithms with a Premium vault that has such a key", async () => {
    const { admin, fake } = await vault({ hsm: true });
    await admin.create("k", { type: "aes-256" });
    const premium = await opened(fake.uri.replace("managedhsm", "vault"), fake.options);
    const box = await premium.encrypt("k", SECRET);
    const cold = await opened(fake.uri.replace("managedhsm", "vault"), fake.options);
    expect(await cold.decrypt("k", box.ciphertext)).toEqual(SECRET);
  });
});

describe("certificates", () => {
  test("each version has its own", async () => {
    const { admin, fake } = await vault();
    const [old, renewed] = [fake.store.addCertificate("k"), fake.store.addCertificate("k")];
    expect((await admin.certificates("k"))[0].raw).toEqual(renewed.certificate.raw);
    expect((await admin.certificates("k", { version: old.version }))[0].raw).toEqual(old.certificate.raw);
    expect((await failure(admin.rotate("k"))).message).toContain("Renew or delete the certificate");
  });

  test("the permission is needed only for a key that has one", async () => {
    const { admin, as, fake } = await vault();
    fake.store.addCertificate("certified");
    await admin.create("plain", EC);
    const reader = await as("get");
    expect(await reader.certificates("plain")).toEqual([]);
    expect((await failure(reader.certificates("certified"))).message).toContain(
      "permission certificates/get",
    );
    expect(await (await as("certificates/get")).certificates("certified")).toHaveLength(1);
  });

  test("an import that leaves certificates behind warns", async () => {
    const { fake } = await vault();
    const { certificate } = fake.store.addCertificate("source");
    const pem = fake.store.version("source").key.export({ type: "pkcs8", format: "pem" });
    const warnings: string[] = [];
    const provider = await opened(fake.uri, {
      ...fake.options,
      onEvent: (event) => event.message && warnings.push(event.message),
    });
    await provider.import("k", `${pem}${certificate}`);
    expect(warnings).toEqual([expect.stringContaining("without its certificates")]);
  });
});
