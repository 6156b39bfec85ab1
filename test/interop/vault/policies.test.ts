import { generateKeyPairSync, verify } from "node:crypto";
import { describe, expect, onTestFinished, test } from "vitest";
import { collect } from "../../../src/testing/checks.js";
import { failsWith } from "../../support/errors.js";
import { openForTest } from "../../support/opened.js";
import { openBaoMissing } from "../support/openbao.js";
import { relayToVault, useOpenBao } from "./support.js";

const MESSAGE = Buffer.from("a message");

describe.skipIf(openBaoMissing())("narrow policies on OpenBao", () => {
  const { server, asRoot, grantedOnly } = useOpenBao();

  test("a policy that allows only signing is enough, and nothing else is asked for", async () => {
    const root = await asRoot();
    await root.create("release", { type: "ec-p256" });
    const relay = await relayToVault(server.address);
    onTestFinished(relay.close);
    const signer = await grantedOnly(
      { "transit/sign/release": ["update"] },
      `hashivault://?address=${relay.url}`,
    );

    const { signature, version } = await signer.sign("release", MESSAGE, { algorithm: "ES256" });
    expect(verify("sha256", MESSAGE, await root.publicKey("release"), signature)).toBe(true);
    expect(version).toBe("1");
    expect(relay.faults.requests.map(({ operation }) => operation)).toEqual(["POST transit/sign/release"]);

    const { message } = await failsWith("PERMISSION_DENIED", signer.sign("release", MESSAGE));
    expect(message).toMatch(/"read" on the path "transit\/keys\/release".*pass algorithm/);
  });

  test("without reading the key, a signature is still never given another type's algorithm", async () => {
    const fitting = {
      "rsa-2048": ["RS256", "PS512"],
      "ec-p256": ["ES256"],
      "ec-p384": ["ES384"],
      "ec-p521": ["ES512"],
      ed25519: ["Ed25519"],
    };
    const [root, signer] = [await asRoot(), await grantedOnly({ "transit/sign/*": ["update"] })];
    for (const [type, own] of Object.entries(fitting)) {
      await root.create(type, { type: type as never });
      for (const algorithm of [...Object.values(fitting).flat(), "ES256K"] as never[]) {
        const signing = signer.sign(type, MESSAGE, { algorithm });
        if (own.includes(algorithm)) expect(await root.verify(type, MESSAGE, await signing)).toBe(true);
        else await failsWith("UNSUPPORTED", signing);
      }
    }
  });

  test("encrypting alone, or decrypting alone, is enough", async () => {
    await (await asRoot()).create("orders", { type: "aes-256" });
    await server.api("POST", "transit/keys/long-nonce", { type: "xchacha20-poly1305" });
    const writer = await grantedOnly({ "transit/encrypt/*": ["create", "update"] });
    const reader = await grantedOnly({ "transit/decrypt/orders": ["update"] });
    const options = { algorithm: "A256GCM", aad: "x" } as const;
    const { ciphertext } = await writer.encrypt("orders", MESSAGE, options);
    expect(await reader.unwrap("orders", ciphertext, { aad: "x" })).toEqual(MESSAGE);

    await failsWith("PERMISSION_DENIED", writer.encrypt("orders", MESSAGE));
    await failsWith("UNSUPPORTED", writer.encrypt("long-nonce", MESSAGE, options));
    // Here no read can stop it first: the request itself must refuse to create.
    await failsWith("NOT_FOUND", writer.encrypt("ordres", MESSAGE, options));
    await expect(server.api("GET", "transit/keys/ordres")).rejects.toThrow("404");
  });

  test.each([
    ["hmac-256", "HS384"],
    ["ec-p384", "ES384"],
  ] as const)("verifying alone is enough for %s, across rotations", async (type, algorithm) => {
    const key = (await asRoot()).key(`checked-${type}`);
    await key.create({ type });
    await key.rotate();
    const signed = await key.sign(MESSAGE, { algorithm });
    await key.rotate();
    const checker = (await grantedOnly({ "transit/verify/*": ["update"] })).key(key.name);
    for (const signature of [signed, signed.signature]) {
      expect(await checker.verify(MESSAGE, signature, { algorithm })).toBe(true);
      expect(await checker.verify("another", signature, { algorithm })).toBe(false);
    }
    expect(await checker.verify(MESSAGE, signed.signature.subarray(3), { algorithm })).toBe(false);
  });

  test("each change needs only what the manual lists", async () => {
    const uri = server.uri.replace("hashivault", "openbao");
    const key = async (grants: Record<string, string[]>) =>
      (await grantedOnly({ "transit/keys/own": ["read"], ...grants }, uri)).key("own");
    await (await key({ "transit/keys/own": ["read", "update"] })).create({
      type: "aes-256",
      exportable: true,
    });
    await (await key({ "transit/keys/own/rotate": ["update"] })).rotate();
    await (await key({ "transit/keys/own/config": ["update"] })).update({ rotationPeriod: 7200 });
    const backup = await (await key({ "transit/backup/own": ["read"] })).backup();
    const remove = async () => (await key({ "transit/keys/own/soft-delete": ["delete"] })).delete();
    const purge = async () =>
      (await key({ "transit/keys/own": ["read", "delete"], "transit/keys/own/config": ["update"] })).purge();
    await remove();
    await (await key({ "transit/keys/own/soft-delete-restore": ["update"] })).recover();
    await remove();
    await purge();
    expect((await (await key({ "transit/restore/own": ["update"] })).restore(backup)).version).toBe("2");
    await remove();
    await purge();
    const importer = await key({ "transit/wrapping_key": ["read"], "transit/keys/own/import": ["update"] });
    await importer.import(generateKeyPairSync("ed25519").privateKey);
    const names = await collect((await grantedOnly({ "transit/keys/": ["list"] })).list());
    expect(names.map(({ name }) => name)).toContain("own");
  });

  test("a token that may not delete leaves the key's guard in place", async () => {
    await (await asRoot()).create("guarded", { type: "aes-256" });
    const vault = await grantedOnly({ "transit/keys/guarded/config": ["update"] });
    await failsWith("PERMISSION_DENIED", vault.delete("guarded", { permanent: true }));
    expect((await server.api("GET", "transit/keys/guarded")).data.deletion_allowed).toBe(false);
  });

  test("a wrong token is told from a narrow one", async () => {
    await failsWith(
      "UNAUTHENTICATED",
      (await openForTest(server.uri, { token: "s.wrong" })).sign("release", MESSAGE),
    );
    await failsWith("PERMISSION_DENIED", (await grantedOnly({ "secret/other": ["read"] })).info("release"));
  });
});
