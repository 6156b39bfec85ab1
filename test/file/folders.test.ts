import {
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  generateKeyPairSync,
  randomBytes,
} from "node:crypto";
import {
  chmodSync,
  chownSync,
  cpSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { compactDecrypt } from "jose";
import { describe, expect, test, vi } from "vitest";
import { openKey, openProvider } from "../../src/index.js";
import { mutationsOf } from "../keydata/mutations.js";
import { PASSWORD, sample } from "../keydata/samples.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { expectNoSecrets } from "../support/secrets.js";
import { all, contentsOf, posix } from "./helpers.js";

async function folderWithKey(options = {}, type: any = "ec-p256") {
  const folder = join(tempFolder(), "new/keys");
  const provider = await openProvider(folder, options);
  await provider.create("key", { type });
  return { folder, provider, file: (name: string) => join(folder, "key", name) };
}

describe("on disk", () => {
  test("a key is a standard file for each version and one of metadata, for its owner alone", async () => {
    const { folder, provider, file } = await folderWithKey();
    await provider.rotate("key");
    expect(readdirSync(file(""))).toEqual(["1.pem", "2.pem", "keyhinge-key.json"]);
    expect(createPublicKey(readFileSync(file("2.pem"))).equals(await provider.publicKey("key"))).toBe(true);
    if (!posix) return;
    for (const name of readdirSync(file(""))) expect(statSync(file(name)).mode & 0o777).toBe(0o600);
    for (const path of [folder, file("")]) expect(statSync(path).mode & 0o777).toBe(0o700);
  });

  test.runIf(process.getuid?.() === 0)(
    "a rotation by root keeps the owner, and a group that was let in",
    async () => {
      const { provider, file } = await folderWithKey();
      chownSync(file("keyhinge-key.json"), 1234, 5678);
      chmodSync(file("keyhinge-key.json"), 0o640);
      await provider.rotate("key");
      for (const name of ["2.pem", "keyhinge-key.json"])
        expect(statSync(file(name))).toMatchObject({ uid: 1234, gid: 5678, mode: 0o100640 });
      chmodSync(file("keyhinge-key.json"), 0o644);
      await provider.rotate("key");
      expect(statSync(file("3.pem")).mode).toBe(0o100600);
    },
  );

  test.each([
    "..",
    ".",
    "../out",
    "a/b",
    "a\\b",
    "/tmp/out",
    "a\0b",
    "a\nb",
    "x".repeat(256),
    "keyhinge-key.json",
    ".keyhinge-a",
  ])("the name %j cannot be used", async (name) => {
    const outer = tempFolder();
    const provider = await openProvider(join(outer, "keys"));
    await failsWith("INVALID_ARGUMENT", provider.create(name, { type: "ed25519" }));
    await failsWith("INVALID_ARGUMENT", provider.sign(name, "a"));
    await failsWith("INVALID_ARGUMENT", provider.purge(name));
    expect(readdirSync(outer)).toEqual([]);
  });

  test.each(["../1", "01", "__proto__", "constructor"])("the version %j is not found", async (version) => {
    const { provider } = await folderWithKey();
    await failsWith("NOT_FOUND", provider.sign("key", "a", { version }));
  });

  test("somebody else's file or folder is never replaced", async () => {
    const { folder, provider } = await folderWithKey();
    writeFileSync(join(folder, "notes"), "mine");
    cpSync(join(folder, "notes"), join(folder, "photos/a"));
    const before = contentsOf(folder);
    for (const name of ["notes", "photos"])
      await failsWith("ALREADY_EXISTS", provider.create(name, { type: "ed25519" }));
    await failsWith("NOT_FOUND", provider.delete("photos", { permanent: true }));
    expect(contentsOf(folder)).toEqual(before);
  });

  test("no key is made inside another, whose purge would take it along", async () => {
    const { folder, file } = await folderWithKey();
    const before = contentsOf(folder);
    for (const name of ["2.pem", "inner"])
      await failsWith("INVALID_ARGUMENT", (await openKey(file(name))).create({ type: "ed25519" }));
    expect(contentsOf(folder)).toEqual(before);
  });

  test("a backup restores after a store has put its members in another order", async () => {
    const { provider } = await folderWithKey();
    await provider.update("key", { tags: { b: "1", a: "2", 10: "3" } });
    const reversed = JSON.stringify(JSON.parse(String(await provider.backup("key"))), (_, value) =>
      typeof value === "object" ? Object.fromEntries(Object.entries(value).reverse()) : value,
    );
    await provider.restore("copy", Buffer.from(reversed));
    expect(await provider.verify("copy", "a", await provider.sign("key", "a"))).toBe(true);
    const altered = Buffer.from(reversed.replace('"a":"2"', '"a":"3"'));
    await failsWith("INVALID_KEY_DATA", provider.restore("altered", altered));
  });

  test("a purge needs a delete first, and removes only the key's own files", async () => {
    const { folder, provider, file } = await folderWithKey();
    await failsWith("NOT_FOUND", provider.purge("key"));
    writeFileSync(file("notes"), "mine");
    await provider.delete("key", { permanent: true });
    expect(Object.values(contentsOf(folder)).sort()).toEqual(["(folder)", "mine"]);
  });

  test("a lost version is an error, not a wrong signature, until it is disabled", async () => {
    const { folder, provider, file } = await folderWithKey();
    const { signature } = await provider.sign("key", "a");
    await provider.rotate("key");
    rmSync(file("1.pem"));
    const fresh = await openProvider(folder);
    expect((await failsWith("INVALID_KEY_DATA", fresh.verify("key", "a", signature))).message).toContain(
      "1.pem",
    );
    await fresh.update("key", { version: 1, enabled: false });
    expect(await fresh.verify("key", "a", signature)).toBe(false);
  });

  test("a key whose newest version is lost rotates once that is disabled", async () => {
    const { provider, file } = await folderWithKey();
    rmSync(file("1.pem"));
    await failsWith("INVALID_KEY_DATA", provider.rotate("key"));
    await provider.update("key", { version: 1, enabled: false });
    await provider.rotate("key");
    expect((await provider.sign("key", "a")).version).toBe("2");
  });

  test("metadata from a newer release is refused, and unknown members of this one are kept", async () => {
    const { folder, file } = await folderWithKey();
    const record = JSON.parse(readFileSync(file("keyhinge-key.json"), "utf8"));
    writeFileSync(file("keyhinge-key.json"), JSON.stringify({ ...record, format: 2 }));
    await failsWith("UNSUPPORTED", (await openProvider(folder)).rotate("key"));
    writeFileSync(file("keyhinge-key.json"), JSON.stringify({ ...record, later: 1 }));
    await (await openProvider(folder)).rotate("key");
    expect(JSON.parse(readFileSync(file("keyhinge-key.json"), "utf8")).later).toBe(1);
  });

  test("damaged metadata never gives an unexplained error", async () => {
    const { folder, file } = await folderWithKey();
    const property = fc.asyncProperty(
      mutationsOf(readFileSync(file("keyhinge-key.json"))),
      async (mutated) => {
        writeFileSync(file("keyhinge-key.json"), mutated);
        const outcome = await (await openProvider(folder)).sign("key", "a").catch((error) => error);
        expect([undefined, "INVALID_KEY_DATA", "UNSUPPORTED"]).toContain(outcome.code);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 200, endOnFailure: true });
  });
});

describe("under a password", () => {
  test("node:crypto and jose read the files, and only with it", async () => {
    const { folder, provider, file } = await folderWithKey({ password: PASSWORD });
    const pem = readFileSync(file("1.pem"));
    expect(() => createPrivateKey({ key: pem, passphrase: "wrong" })).toThrow();
    const stored = createPrivateKey({ key: pem, passphrase: PASSWORD });
    expect(createPublicKey(stored).equals(await provider.publicKey("key"))).toBe(true);

    const secret = randomBytes(32);
    await provider.import("secret", secret, { type: "aes-256" });
    const jwe = readFileSync(join(folder, "secret/1.jwk"), "utf8").trim();
    const allowed = { keyManagementAlgorithms: ["PBES2-HS512+A256KW"], maxPBES2Count: 220_000 };
    const { plaintext } = await compactDecrypt(jwe, Buffer.from(PASSWORD), allowed);
    expect(JSON.parse(String(Buffer.from(plaintext)))).toEqual({
      kty: "oct",
      k: secret.toString("base64url"),
      use: "enc",
    });
    const kept = [contentsOf(folder), String(await provider.backup("secret"))];
    expectNoSecrets(kept, [PASSWORD, secret.toString("base64url"), stored.export({ format: "jwk" }).d!]);
  });

  test("a wrong or missing one rotates nothing, but can list, disable and back up", async () => {
    const { folder } = await folderWithKey({ password: PASSWORD });
    const before = contentsOf(folder);
    for (const password of ["wrong", undefined]) {
      const provider = await openProvider(folder, { password });
      await failsWith("BAD_PASSWORD", provider.rotate("key"));
      await failsWith("BAD_PASSWORD", provider.sign("key", "a"));
    }
    expect(contentsOf(folder)).toEqual(before);

    const password = vi.fn();
    const provider = await openProvider(folder, { password });
    await provider.update("key", { enabled: false });
    expect(await all(provider.list({ details: true }))).toMatchObject([
      { type: "ec-p256", state: "disabled" },
    ]);
    const backup = await provider.backup("key");
    expect(password).not.toHaveBeenCalled();
    await failsWith("BAD_PASSWORD", provider.restore("copy", backup));
  });

  test.each([
    ["", "is empty"],
    [Buffer.from("pässwörd", "latin1"), "not UTF-8"],
    ["from echo\n", "line end"],
  ])("%j locks no key", async (password, cause) => {
    const folder = tempFolder();
    const creating = (await openProvider(folder, { password })).create("key", { type: "ed25519" });
    expect((await failsWith("BAD_PASSWORD", creating)).message).toContain(cause);
    expect(readdirSync(folder)).toEqual([]);
  });

  test.each([
    ["ec-p256", "1.pem", (text: string) => text.slice(0, 200)],
    ["ec-p256", "1.pem", (text: string) => text.replace(/\n.*/, "")],
    ["aes-256", "1.jwk", (text: string) => text.slice(0, -5)],
  ])("a damaged %s version fails the backup, not the restore (%#)", async (type, name, damage) => {
    const { folder, file } = await folderWithKey({ password: PASSWORD }, type);
    writeFileSync(file(name), damage(readFileSync(file(name), "utf8")));
    const { message } = await failsWith("INVALID_KEY_DATA", (await openProvider(folder)).backup("key"));
    expect(message).toContain("Version 1");
  });

  test("backing up and restoring a plain key encrypts every version", async () => {
    const { folder, provider } = await folderWithKey();
    await provider.rotate("key");
    const locked = await openProvider(folder, { password: PASSWORD });
    expect(String(await locked.backup("key"))).not.toContain("BEGIN PRIVATE KEY");
    await locked.restore("copy", await provider.backup("key"));
    expect(
      Object.values(contentsOf(join(folder, "copy")))
        .join()
        .match(/BEGIN ENCRYPTED/g),
    ).toHaveLength(2);
  });
});

describe("import", () => {
  test("keeps the chain with its version, and lets RSA do both unless told", async () => {
    const key = await openKey("memory:key");
    await key.import(sample("two-keys.p12"), { password: PASSWORD, alias: "rsa" });
    expect((await key.info()).algorithms).toEqual(expect.arrayContaining(["RS256", "RSA-OAEP-256"]));
    await key.provider.import("narrow", sample("rsa.pem"), { usage: "encrypt" });
    await failsWith("UNSUPPORTED", key.provider.sign("narrow", "a"));
    await key.rotate();
    expect([(await key.certificates({ version: 1 })).length, (await key.certificates()).length]).toEqual([
      3, 0,
    ]);
  });

  test("takes the usage that a JWK states, unless told another", async () => {
    const provider = await openProvider("memory:");
    const jwk = { ...createPrivateKey(sample("rsa.pem")).export({ format: "jwk" }), use: "enc" };
    expect((await provider.import("stated", jwk)).algorithms).not.toContain("RS256");
    expect((await provider.import("told", jwk, { usage: "sign" })).algorithms).toContain("RS256");
    expect((await provider.import("fixed", jwk, { algorithm: "PS256" })).algorithms).toEqual(["PS256"]);
  });

  test("takes a weak key, but makes no second one", async () => {
    const provider = await openProvider("memory:");
    await provider.import("rsa", generateKeyPairSync("rsa", { modulusLength: 1024 }).privateKey);
    await provider.import("aes", randomBytes(16), { type: "aes-128" });
    expect((await provider.encrypt("aes", "a")).algorithm).toBe("A128GCM");
    for (const name of ["rsa", "aes"]) await failsWith("UNSUPPORTED", provider.rotate(name));
  });

  test("stores nothing that it could not read back", async () => {
    const provider = await openProvider("memory:");
    await failsWith(
      "INVALID_KEY_DATA",
      provider.import("long", createSecretKey(randomBytes(4096)), { type: "hmac-32768" }),
    );
    await failsWith(
      "LIMIT_EXCEEDED",
      provider.create("tags", { type: "ed25519", tags: { a: "x".repeat(70_000) } }),
    );
    expect(await all(provider.list())).toEqual([]);
  });
});
