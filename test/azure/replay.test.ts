// The adapter, through the real SDK, reads what the real service sent.
import { createPublicKey, verify } from "node:crypto";
import { describe, expect, onTestFinished, test } from "vitest";
import { openProvider } from "../../src/index.js";
import { rsaKeySource } from "../fakes/azure/cryptography.js";
import { serve } from "../fakes/azure/server.js";
import { sharedDataMissing } from "../support/files.js";
import { collect } from "./helpers.js";
import { type Exchange, RECORDED_HOST, recording } from "./recordings.js";

const TEXT = "A single block of plaintext";
const DAY = 86_400;

const versionOf = ({ body }: Exchange) => (body.kid ?? body.key.kid).slice(-32);
const nameOf = ({ body }: Exchange) => body.key.kid.split("/")[4];
const absent = () => asRead(recording("delete-missing")[0]);
const denied = { method: "GET", path: "", status: 403, body: { error: { code: "Forbidden" } } };

/** A create gives the same bundle as a read, and a delete the same 404. Without a path, any is accepted. */
const asRead = (exchange: Exchange) => ({ ...exchange, method: "GET", path: "" });

/** A provider whose requests get these replies, in order. Each request must be the recorded one, and all be made. */
async function replaying(...replies: Exchange[]) {
  const mismatches: string[] = [];
  const target = (path: string) => {
    const url = new URL(path, "https://any");
    return `${url.pathname.replace(/\/+/g, "/").replace(/\/$/, "").toLowerCase()} ${url.searchParams.get("$skiptoken")}`;
  };
  const server = await serve((request, response) => {
    const { method, path, status = 400, body } = (replies.shift() ?? {}) as Exchange;
    if (method !== request.method || (path && target(path) !== target(request.url!)))
      mismatches.push(`${request.method} ${request.url} instead of ${method} ${path}`);
    response
      .writeHead(status, { "content-type": "application/json; charset=utf-8" })
      .end(body ? JSON.stringify(body) : "");
  });
  const provider = await openProvider(`azurekms://${RECORDED_HOST}?endpoint=${server.endpoint}`, {
    accessToken: "recorded",
  });
  onTestFinished(async () => {
    await provider.close();
    await server.close();
    expect({ mismatches, unused: replies.length }).toEqual({ mismatches: [], unused: 0 });
  });
  return provider;
}

describe.skipIf(sharedDataMissing)("replies of the real Key Vault", () => {
  test.each([
    ["RS256", "sign-rsa-256", 0, 1],
    ["PS256", "sign-rsa-256", 0, 3],
    ["RS384", "sign-rsa-384", 0, 1],
    ["PS384", "sign-rsa-384", 0, 3],
    ["ES256", "sign-ec", 0, 1],
    ["ES256K", "sign-ec", 3, 4],
  ] as const)(
    "the real %s signature verifies here and in node:crypto",
    async (algorithm, file, keyAt, signAt) => {
      const exchanges = recording(file);
      const [created, signing, verdict] = [exchanges[keyAt], exchanges[signAt], exchanges[signAt + 1]];
      const [name, version] = [nameOf(created), versionOf(created)];
      const provider = await replaying(signing, asRead(created));
      const signed = await provider.sign(name, TEXT, { algorithm, version });
      expect(signed.version).toBe(version);
      expect(await provider.verify(name, TEXT, signed)).toBe(true);
      expect(await provider.verify(name, `${TEXT}.`, signed)).toBe(false);

      const { crv, ...jwk } = created.body.key;
      const key = createPublicKey({
        format: "jwk",
        key: { ...jwk, crv: crv === "P-256K" ? "secp256k1" : crv },
      });
      const padding = algorithm.startsWith("PS") ? { padding: 6, saltLength: -1 } : {};
      expect(
        verify(`sha${algorithm.slice(2, 5)}`, Buffer.from(TEXT), { key, ...padding }, signed.signature),
      ).toBe(true);
      expect(await (await replaying(denied, verdict)).verify(name, TEXT, signed)).toBe(true);
    },
  );

  test.each([
    ["create-ec-hsm", { type: "ec-p256", hsm: true, algorithms: ["ES256"] }],
    ["create-p384", { type: "ec-p384", hsm: false, algorithms: ["ES384"] }],
    [
      "create-rsa-hsm",
      { type: "rsa-2048", hsm: true, algorithms: ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"] },
    ],
    ["create-with-tags", { type: "rsa-2048", tags: { one: "value=1", two: "value=2" } }],
  ] as const)("%s", async (file, expected) => {
    const [created, read = asRead(created)] = recording(file);
    const provider = await replaying(absent(), created, read, denied);
    const facts = {
      ...expected,
      state: "enabled",
      version: versionOf(created),
      createdAt: new Date(created.body.attributes.created * 1000),
    };
    expect(await provider.create(nameOf(created), { type: expected.type })).toMatchObject(facts);
    expect(await provider.info(nameOf(created))).toMatchObject(facts);
  });

  test("an imported RSA key with a stray curve is RSA", async () => {
    const [imported] = recording("import");
    const provider = await replaying(absent(), imported);
    expect(await provider.import("ImportKey", rsaKeySource()(2048))).toMatchObject({ type: "rsa-2048" });
  });

  test.each([
    ["encrypt", "encrypt", "decrypt"],
    ["encrypt-unversioned", "encrypt", "decrypt"],
    ["wrap", "wrap", "unwrap"],
  ])("%s", async (file, forwards, backwards) => {
    const [created, encrypted, decrypted] = recording(file);
    const version = file === "encrypt-unversioned" ? undefined : versionOf(created);
    const provider = await replaying(denied, encrypted, decrypted);
    const box = await provider[forwards](nameOf(created), TEXT, { version });
    expect(box.version).toBe(versionOf(created));
    expect(box.ciphertext.toString("base64url")).toBe(encrypted.body.value);
    const opened = await provider[backwards](nameOf(created), box.ciphertext, {
      version,
      algorithm: box.algorithm,
    });
    expect(opened.toString()).toBe(`${TEXT}\0`);
  });

  test("a certificate", async () => {
    const provider = await replaying(denied, ...recording("certificate"));
    expect((await provider.certificates("GetCertificate")).map(({ subject }) => subject)).toEqual(["CN=xyz"]);
  });

  test("delete waits until the key shows as deleted", async () => {
    await (await replaying(...recording("delete").slice(1))).delete("DeleteKey");
    const missing = await replaying(...recording("delete-missing"));
    await expect(missing.delete("DeleteInvalidKey")).rejects.toMatchObject({ code: "NOT_FOUND" });
  });

  test("create over a deleted key, also while it is being deleted", async () => {
    const recoverable = recording("create-over-deleted")[4];
    const beingDeleted = recording("create-while-deleting")[2];
    const provider = await replaying(absent(), { ...beingDeleted, path: "" }, recoverable);
    await expect(provider.create("CreateDeletedKey", { type: "ec-p256" })).rejects.toMatchObject({
      code: "ALREADY_EXISTS",
      message: expect.stringContaining("Recover or purge"),
    });
  });

  test("recover", async () => {
    const exchanges = recording("recover");
    const provider = await replaying(exchanges[1], exchanges[2], exchanges[5], exchanges[6]);
    await provider.delete(nameOf(exchanges[0]));
    expect(await provider.recover(nameOf(exchanges[0]))).toMatchObject({
      state: "enabled",
      version: versionOf(exchanges[0]),
    });
  });

  test("backup, purge and restore", async () => {
    const [created, ...rest] = recording("backup-restore");
    const provider = await replaying(...rest);
    const backup = await provider.backup("BackupKey");
    expect(Buffer.from(backup).toString("base64url")).toBe(rest[0].body.value);
    await provider.delete("BackupKey", { permanent: true });
    expect(await provider.restore("BackupKey", backup)).toMatchObject({ version: versionOf(created) });
    expect((await provider.publicKey("BackupKey")).export({ format: "jwk" }).x).toBe(created.body.key.x);
  });

  test("update", async () => {
    const [created, updated, read] = recording("update");
    const provider = await replaying(updated, read, denied);
    const facts = { state: "disabled", expiresAt: new Date(1919635200_000) };
    expect(
      await provider.update("UpdateProperties", { version: versionOf(created), enabled: false }),
    ).toMatchObject(facts);
    expect(await provider.info("UpdateProperties")).toMatchObject(facts);
  });

  test("rotate, and the rotation policy", async () => {
    const [, , , rotated] = recording("rotate");
    expect(await (await replaying(rotated)).rotate("RotateKey")).toMatchObject({
      version: versionOf(rotated),
    });
    const [created, written, policy] = recording("rotation-policy");
    const provider = await replaying(asRead(created), policy, policy, written, asRead(created));
    expect((await provider.info(nameOf(created))).rotationPeriod).toBe(18 * 30 * DAY);
    await provider.update(nameOf(created), { rotationPeriod: 90 * DAY });
  });

  test.each([
    ["list-keys", false, 59],
    ["list-deleted", true, 58],
  ])("%s follows every link, past empty pages", async (file, deleted, count) => {
    const listed = await collect((await replaying(...recording(file))).list({ deleted }));
    expect(new Set(listed.map(({ name }) => name)).size).toBe(count);
    expect(listed.filter(({ state, purgeAt }) => state === "deleted" && purgeAt)).toHaveLength(
      deleted ? count : 0,
    );
  });

  test("50 versions, listed by id, come newest first", async () => {
    const exchanges = recording("list-versions");
    const created = exchanges.slice(0, 50).reverse();
    const listed = await collect(
      (await replaying(...exchanges.slice(50), denied)).versions("GetKeysVersions"),
    );
    expect(listed.map(({ version }) => version)).toEqual(created.map(versionOf));
  });
});
