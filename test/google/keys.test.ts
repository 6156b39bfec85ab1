import { generateKeyPairSync, randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import { keyRings, openKey } from "../../providers/google/index.js";
import { failsWith } from "../support/errors.js";
import { collect, googleForTests } from "./setup.js";

const { fake, open, newKey, called, versionsOf } = await googleForTests();
const DAY = 86_400;
const statesOf = (name: string) => versionsOf(name).map(({ state }) => state);
const recordOf = (name: string) => fake.store.get("CryptoKey", `${fake.ring}/cryptoKeys/${name}`);

async function withVersions(type: string, count: number) {
  const key = await newKey({ type });
  while (versionsOf(key.name).length < count) await key.rotate();
  fake.faults.clear();
  return key;
}

describe("versions", () => {
  test("the newest enabled one is chosen by number, across pages", async () => {
    const key = await withVersions("hmac-256", 11);
    expect((await key.sign("text")).version).toBe("11");
    await key.update({ version: 11, enabled: false });
    expect((await key.sign("text")).version).toBe("10");
    const listed = (await collect(key.versions())).map(({ version }) => Number(version));
    expect(listed).toEqual([11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1]);
  });

  test("a version that another process disables is left at once for the next", async () => {
    const key = await withVersions("ec-p256", 2);
    await key.sign("text");
    versionsOf(key.name)[1].state = "DISABLED";
    expect((await key.sign("text")).version).toBe("1");
  });

  test("create and rotate wait out PENDING_GENERATION, and the old version signs meanwhile", async () => {
    const key = await newKey({ type: "ec-p256" });
    const other = await open();
    let polls = 0;
    fake.tamper.reply = (method, reply) => {
      if (method === "GetCryptoKeyVersion" && ++polls <= 3) reply.state = "PENDING_GENERATION";
    };
    expect(await key.rotate()).toMatchObject({ version: "2", state: "enabled" });
    expect(polls).toBeGreaterThan(3);
    versionsOf(key.name)[1].state = "PENDING_GENERATION";
    expect((await other.sign(key.name, "text")).version).toBe("1");
    await failsWith("KEY_DISABLED", other.sign(key.name, "text", { version: 2 }));
  });

  test("a version that fails to generate is reported, and not as worth repeating", async () => {
    const key = await newKey({ type: "ec-p256" });
    fake.tamper.reply = (method, reply) => {
      if (method === "GetCryptoKeyVersion")
        Object.assign(reply, { state: "GENERATION_FAILED", generationFailureReason: "no entropy" });
    };
    const error = await failsWith("UNAVAILABLE", key.rotate());
    expect(error).toMatchObject({ retryable: false, message: expect.stringContaining("no entropy") });
  });

  test("a symmetric rotation that fails halfway leaves the old primary, and says how to finish", async () => {
    const key = await newKey({ type: "aes-256" }, { retry: false });
    fake.faults.once("unavailable", ({ operation }) => operation === "UpdateCryptoKeyPrimaryVersion");
    const error = await failsWith("UNAVAILABLE", key.rotate());
    expect(error).toMatchObject({
      retryable: false,
      message: expect.stringContaining("Version 2 was added"),
    });
    expect((await key.encrypt("text")).version).toBe("1");
    await key.update({ primaryVersion: 2 });
    expect((await key.encrypt("text")).version).toBe("2");
  });

  test.each(["../../other", "0", "1/publicKey", "01"])(
    "%s is no version, and is never sent",
    async (version) => {
      const key = await newKey({ type: "ec-p256" });
      await failsWith("NOT_FOUND", key.sign("text", { version }));
      await failsWith("NOT_FOUND", key.info({ version }));
      expect(called()).toEqual([]);
    },
  );
});

describe("settings", () => {
  test("hsm and algorithm reach the version template", async () => {
    const key = await newKey({ type: "rsa-2048", algorithm: "PS256", hsm: true });
    expect(recordOf(key.name).versionTemplate).toEqual({
      algorithm: "RSA_SIGN_PSS_2048_SHA256",
      protectionLevel: "HSM",
    });
    expect(await key.info()).toMatchObject({ hsm: true, algorithms: ["PS256"] });
    await failsWith("UNSUPPORTED", key.sign("text", { algorithm: "RS256" }));
  });

  test.each([
    ["UNSUPPORTED", { type: "rsa-2048", algorithm: "PS512" }, "rsa-4096"],
    ["UNSUPPORTED", { type: "rsa-2048", algorithm: "RS384" }, "RS256 or PS256"],
    ["UNSUPPORTED", { type: "ed25519", hsm: true }, "software"],
    ["UNSUPPORTED", { type: "ec-secp256k1", hsm: false }, "HSM"],
    ["UNSUPPORTED", { type: "ec-p256", rotationPeriod: DAY }, "aes-256"],
    ["INVALID_ARGUMENT", { type: "aes-256", rotationPeriod: 90 }, "seconds"],
    ["INVALID_ARGUMENT", { type: "aes-256", tags: { Team: "a" } }, "lower-case"],
    ["INVALID_ARGUMENT", { type: "aes-256", tags: { team: "a b" } }, "lower-case"],
  ])("%s, before any request, for %j", async (code, settings, hint) => {
    const error = await failsWith(code, (await open()).create("refused", settings as never));
    expect(error.message).toContain(hint);
    expect(called()).toEqual([]);
  });

  test("a new template algorithm holds from the next version, and strands nothing", async () => {
    const key = await newKey({ type: "rsa-2048" });
    const before = await key.sign("text");
    await failsWith("UNSUPPORTED", key.update({ algorithm: "RSA-OAEP-256" }));
    await failsWith("UNSUPPORTED", key.update({ algorithm: "PS512" }));
    expect(await key.update({ algorithm: "PS256" })).toMatchObject({
      algorithms: ["RS256"],
      details: { templateAlgorithm: "RSA_SIGN_PSS_2048_SHA256" },
    });
    await key.rotate();
    const after = await key.sign("text");
    expect(after.algorithm).toBe("PS256");
    for (const { signature } of [before, after]) expect(await key.verify("text", signature)).toBe(true);
  });

  test("an update that is refused in part changes nothing", async () => {
    const key = await newKey({ type: "ec-p256" });
    await failsWith("UNSUPPORTED", key.update({ enabled: false, primaryVersion: 1 }));
    await failsWith("UNSUPPORTED", key.update({ enabled: false, version: 1, tags: { a: "b" } }));
    await failsWith("INVALID_ARGUMENT", key.update({ enabled: false, tags: { A: "b" } }));
    expect(new Set(called())).toEqual(new Set(["GetCryptoKey"]));
  });

  test("an HSM key's lower limit, and the limit on aad, are LIMIT_EXCEEDED", async () => {
    const key = await newKey({ type: "aes-256", hsm: true });
    await key.encrypt(randomBytes(8000), { aad: randomBytes(192) });
    await failsWith("LIMIT_EXCEEDED", key.encrypt(randomBytes(8000), { aad: randomBytes(193) }));
    await failsWith("LIMIT_EXCEEDED", key.encrypt("text", { aad: randomBytes(65_537) }));
  });

  test("a key of an algorithm that keyhinge lacks is listed and described, and refuses work", async () => {
    const cryptoKey = { purpose: "RAW_ENCRYPT_DECRYPT", versionTemplate: { algorithm: "AES_256_GCM" } };
    fake.methods.CreateCryptoKey({ parent: fake.ring, cryptoKeyId: "raw", cryptoKey });
    const provider = await open();
    expect(await provider.info("raw")).toMatchObject({ type: "aes-256-gcm", algorithms: [] });
    await failsWith("UNSUPPORTED", provider.encrypt("raw", "text"));
    fake.faults.clear();
    expect(await collect(provider.list())).toContainEqual(expect.objectContaining({ name: "raw" }));
    expect(new Set(called())).toEqual(new Set(["ListCryptoKeys"]));
  });

  test("a key's name does not decide the meaning of an error", async () => {
    const key = (await open()).key("checksum-DESTROYED");
    await key.create({ type: "aes-256" });
    const box = await key.encrypt("text");
    versionsOf(key.name)[0].state = "DISABLED";
    await failsWith("KEY_DISABLED", key.decrypt(box));
  });
});

describe("delete and recover", () => {
  test("take every version, even if replies are lost", async () => {
    const key = await withVersions("aes-256", 3);
    const box = await key.encrypt("text", { version: 1 });
    fake.faults.once("lose-reply", ({ operation }) => operation === "DestroyCryptoKeyVersion", 2);
    await key.delete();
    expect(new Set(statesOf(key.name))).toEqual(new Set(["DESTROY_SCHEDULED"]));
    expect((await key.info()).purgeAt!.getTime()).toBeGreaterThan(Date.now() + 29_000 * DAY);
    await failsWith("NOT_FOUND", key.decrypt(box.ciphertext));
    await failsWith("NOT_FOUND", key.rotate());
    await failsWith("NOT_FOUND", key.update({ enabled: true }));
    fake.faults.once("lose-reply", ({ operation }) => operation === "RestoreCryptoKeyVersion", 2);
    expect(await key.recover()).toMatchObject({ version: "3", state: "enabled" });
    expect(String(await key.decrypt(box.ciphertext))).toBe("text");
  });

  test("a delete that fails halfway puts no older version in service, and can be repeated", async () => {
    const { name } = await withVersions("hmac-256", 4);
    const key = (await open({ retry: false })).key(name);
    fake.faults.once("unavailable", ({ operation }) => operation === "DestroyCryptoKeyVersion");
    await failsWith("UNAVAILABLE", key.delete());
    expect((await key.sign("text")).version).toBe("4");
    await key.delete();
    expect(new Set(statesOf(name))).toEqual(new Set(["DESTROY_SCHEDULED"]));
  });

  test("delete stops automatic rotation, which would bring the key back", async () => {
    const key = await newKey({ type: "aes-256", rotationPeriod: DAY });
    await key.delete();
    expect(recordOf(key.name).nextRotationTime).toBeUndefined();
  });
});

describe("import", () => {
  const material = () => generateKeyPairSync("ec", { namedCurve: "P-256" });

  test("the material travels wrapped, under one job for each protection level", async () => {
    const provider = await open();
    const secret = randomBytes(64);
    const sent: Buffer[] = [];
    fake.tamper.request = (_, request) => request.wrappedKey && sent.push(request.wrappedKey);
    for (const [name, hsm] of Object.entries({ soft: false, "soft-too": false, hard: true }))
      expect(await provider.import(name, secret, { type: "hmac-512", hsm })).toMatchObject({ hsm });
    expect(sent.map((wrapped) => wrapped.includes(secret))).toEqual([false, false, false]);
    expect(fake.store.all(`${fake.ring}/importJobs`)).toHaveLength(2);
  });

  test("a size that Cloud KMS lacks does not use up the name", async () => {
    await failsWith("UNSUPPORTED", (await open()).import("small", randomBytes(16), { type: "aes-128" }));
    expect(called()).toEqual([]);
  });

  test("a key that a failed import left empty is finished by a later one, and only then", async () => {
    const key = (await open()).key("second-try");
    const { privateKey, publicKey } = material();
    fake.tamper.request = (_, request) => request.wrappedKey?.reverse();
    await failsWith("INVALID_KEY_DATA", key.import(privateKey));
    fake.tamper.request = undefined;
    await failsWith("ALREADY_EXISTS", key.import(privateKey));
    recordOf(key.name).createTime.seconds -= 121;
    await failsWith("ALREADY_EXISTS", key.import(privateKey, { hsm: true }));
    expect(await key.import(privateKey, { tags: { a: "b" } })).toMatchObject({
      version: "2",
      tags: { a: "b" },
    });
    expect((await key.publicKey()).equals(publicKey)).toBe(true);
    await failsWith("ALREADY_EXISTS", key.import(material().privateKey));
  });
});

describe("key rings", () => {
  const location = fake.uri.replace("/keyRings/ring", "");

  test("are made, inspected, listed across pages and opened", async () => {
    const rings = keyRings(await open({}, fake.options, location));
    const names = ["a", "b", "c", "d", "e", "f"];
    for (const name of names) await rings.create(name);
    await failsWith("ALREADY_EXISTS", rings.create("a"));
    await failsWith("NOT_FOUND", rings.info("absent"));
    await failsWith("INVALID_ARGUMENT", rings.create("a/b"));
    fake.faults.once("throttle");
    expect((await collect(rings.list())).map(({ name }) => name)).toEqual([...names, "ring"]);
    const { uri, createdAt } = await rings.info("a");
    expect(createdAt).toBeInstanceOf(Date);
    const made = await (await open({}, fake.options, uri)).create("key", { type: "aes-256" });
    expect(made.uri).toContain("/keyRings/a/cryptoKeys/key?");
  });

  test("obey the deadline and close", async () => {
    const provider = await open();
    fake.faults.plan = () => "hang";
    await failsWith("TIMEOUT", keyRings(provider).info("ring", { timeout: 100 }));
    await provider.close();
    await failsWith("CLOSED", keyRings(provider).info("ring"));
  });

  test("a missing one is never made for a key, and a location holds no keys", async () => {
    const provider = await open({}, fake.options, fake.uri.replace("/ring?", "/rign?"));
    const error = await failsWith("NOT_FOUND", provider.create("key", { type: "aes-256" }));
    expect(error.message).toContain("gcloud kms keyrings create");
    await failsWith("INVALID_CONFIG", collect((await open({}, fake.options, location)).list()));
  });
});

describe("the vendor's client", () => {
  test("is authenticated, reads our ciphertext, and makes ciphertext that we read", async () => {
    const key = await newKey({ type: "aes-256" });
    const client = await key.provider.client();
    const request = {
      name: `${fake.ring}/cryptoKeys/${key.name}`,
      additionalAuthenticatedData: Buffer.from("a"),
    };
    const { ciphertext } = await key.encrypt("ours", { aad: "a" });
    expect(String((await client.decrypt({ ...request, ciphertext }))[0].plaintext)).toBe("ours");
    const [theirs] = await client.encrypt({ ...request, plaintext: Buffer.from("theirs") });
    expect(String(await key.decrypt(theirs.ciphertext!, { aad: "a" }))).toBe("theirs");
  });

  test("may be given, and is then left open", async () => {
    const { name } = await newKey({ type: "ec-p256" });
    const client = await (await open()).client();
    const key = await openKey(`gcpkms://${fake.ring}/cryptoKeys/${name}/versions/1`, { client });
    expect(await key.verify("text", await key.sign("text"))).toBe(true);
    await key.close();
    expect((await client.getKeyRing({ name: fake.ring }))[0].name).toBe(fake.ring);
    await failsWith("INVALID_CONFIG", openKey(fake.keyUri(name), { client }));
  });
});
