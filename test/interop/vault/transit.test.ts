import { execFileSync } from "node:child_process";
import {
  createCipheriv,
  createHmac,
  createSecretKey,
  publicEncrypt,
  randomBytes,
  verify,
  type X509Certificate,
} from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { collect } from "../../../src/testing/checks.js";
import { failsWith } from "../../support/errors.js";
import { tempFolder } from "../../support/files.js";
import { openForTest } from "../../support/opened.js";
import { privateTls } from "../../support/tls.js";
import { openBaoMissing } from "../support/openbao.js";
import { relayToVault, useOpenBao } from "./support.js";

const MESSAGE = Buffer.from("a message");
const base64 = (bytes: Uint8Array | string) => Buffer.from(bytes).toString("base64");
const text = (bytes: Uint8Array) => Buffer.from(bytes).toString();

describe.skipIf(openBaoMissing())("Transit on OpenBao", () => {
  const { server, asRoot } = useOpenBao();
  const write = (field: string, path: string, ...values: string[]) =>
    server.bao("write", `-field=${field}`, `transit/${path}`, ...values);

  test.each([
    ["aes256-gcm96", "aes-256", "A256GCM"],
    ["aes128-gcm96", "aes-128", "A128GCM"],
    ["chacha20-poly1305", "chacha20", "C20P"],
    ["xchacha20-poly1305", "xchacha20", "XC20P"],
    ["rsa-2048", "rsa-2048", "RSA-OAEP-256"],
  ])("bao reads our %s ciphertext, and we read its", async (name, type, algorithm) => {
    await server.api("POST", `transit/keys/${name}`, { type: name });
    const key = (await asRoot()).key(name);
    const aad = type === "rsa-2048" ? undefined : "tenant-7";
    const bound = aad ? [`associated_data=${base64(aad)}`] : [];
    expect((await key.info()).type).toBe(type);

    const ours = await key.encrypt(MESSAGE, { aad });
    expect(ours.algorithm).toBe(algorithm);
    expect(text(ours.ciphertext)).toMatch(/^vault:v1:/);
    await key.rotate();
    expect(await write("plaintext", `decrypt/${name}`, `ciphertext=${text(ours.ciphertext)}`, ...bound)).toBe(
      base64(MESSAGE),
    );
    const theirs = await write("ciphertext", `encrypt/${name}`, `plaintext=${base64(MESSAGE)}`, ...bound);
    expect(await key.decrypt(`${theirs}\n`, { aad })).toEqual(MESSAGE);
  });

  test.each([
    ["rsa-2048", "RS384", ["signature_algorithm=pkcs1v15", "hash_algorithm=sha2-384"]],
    ["rsa-2048", "PS256", ["salt_length=hash"]],
    ["ec-p521", "ES512", ["hash_algorithm=sha2-512"]],
    ["ed25519", "Ed25519", []],
    ["hmac-256", "HS512", ["algorithm=sha2-512"]],
  ] as const)("bao verifies our %s %s signature, and we its", async (type, algorithm, settings) => {
    const key = (await asRoot()).key(algorithm);
    await key.create({ type });
    const [field, route] = type === "hmac-256" ? ["hmac", "hmac"] : ["signature", "sign"];
    const input = [`input=${base64(MESSAGE)}`, ...settings];
    const { signature } = await key.sign(MESSAGE, { algorithm });
    expect(
      await write("valid", `verify/${algorithm}`, `${field}=vault:v1:${base64(signature)}`, ...input),
    ).toBe("true");
    const theirs = await write(field, `${route}/${algorithm}`, ...input);
    expect(await key.verify(MESSAGE, Buffer.from(theirs.split(":")[2]!, "base64"), { algorithm })).toBe(true);
  });

  test("a mistyped name creates nothing, though the token could create it", async () => {
    const vault = await asRoot();
    await failsWith("NOT_FOUND", vault.encrypt("ordres", MESSAGE));
    await failsWith("NOT_FOUND", vault.wrap("ordres", MESSAGE, { algorithm: "A256GCM" }));
    await expect(server.api("GET", "transit/keys/ordres")).rejects.toThrow("404");
  });

  test("ciphertext from before an import, or from the public key, opens without Vault's prefix", async () => {
    const vault = await asRoot();
    const secret = randomBytes(32);
    await vault.import("moved", secret, { type: "aes-256" });
    await vault.create("inbox", { type: "rsa-2048", usage: "encrypt" });
    const iv = randomBytes(12);
    const cipher = createCipheriv("aes-256-gcm", secret, iv);
    const bare = {
      moved: Buffer.concat([iv, cipher.update(MESSAGE), cipher.final(), cipher.getAuthTag()]),
      inbox: publicEncrypt({ key: await vault.publicKey("inbox"), oaepHash: "sha256" }, MESSAGE),
    };
    for (const [name, ciphertext] of Object.entries(bare)) {
      await vault.rotate(name);
      expect(await vault.decrypt(name, ciphertext)).toEqual(MESSAGE);
      await failsWith("DECRYPTION_FAILED", vault.decrypt(name, ciphertext, { version: 2 }));
    }
  });

  test("an HMAC secret of another size is imported whole", async () => {
    const vault = await asRoot();
    const secret = randomBytes(64);
    expect((await vault.import("long-mac", createSecretKey(secret), { type: "hmac-512" })).type).toBe(
      "hmac-512",
    );
    expect((await vault.sign("long-mac", MESSAGE)).signature).toEqual(
      createHmac("sha256", secret).update(MESSAGE).digest(),
    );
  });

  test("signMany is one request, and splits only where the server would refuse one", async () => {
    const relay = await relayToVault(server.address);
    onTestFinished(relay.close);
    const vault = await openForTest(`openbao://?address=${relay.url}`, server.options);
    await vault.create("batch", { type: "ec-p256" });
    const publicKey = await vault.publicKey("batch");
    for (const [count, requests] of [
      [480, 1],
      [1000, 3],
    ]) {
      relay.faults.clear();
      const messages = Array.from({ length: count! }, (_, index) => Buffer.from(`message ${index}`));
      const results = await vault.signMany("batch", messages);
      expect(
        results.filter(({ signature }, index) => verify("sha256", messages[index]!, publicKey, signature)),
      ).toHaveLength(count!);
      expect(relay.faults.count()).toBe(requests);
    }
    await failsWith("NOT_FOUND", vault.signMany("batch", ["a", "b"], { version: 9, algorithm: "ES256" }));
  });

  test("versions below the key's minimums are retired, and trimmed ones are gone", async () => {
    const key = (await asRoot()).key("retired");
    await key.create({ type: "ed25519" });
    const signed = [];
    for (const _ of [1, 2, 3]) {
      signed.push(await key.sign(MESSAGE));
      await key.rotate();
    }
    await server.api("POST", "transit/keys/retired/config", {
      min_decryption_version: 3,
      min_encryption_version: 4,
    });
    await server.api("POST", "transit/keys/retired/trim", { min_available_version: 2 });
    const states = (await collect(key.versions())).map(({ version, state }) => `${version} ${state}`);
    expect(states).toEqual(["4 enabled", "3 enabled", "2 disabled"]);
    expect((await key.info({ version: 1 })).state).toBe("destroyed");
    expect(await key.verify(MESSAGE, signed[2]!.signature)).toBe(true);
    expect(await key.verify(MESSAGE, signed[1]!.signature)).toBe(false);
    await failsWith("KEY_DISABLED", key.verify(MESSAGE, signed[1]!));
    await failsWith("KEY_DISABLED", key.sign(MESSAGE, { version: 3 }));
  });

  test("mounts and namespaces keep their keys apart", async () => {
    await server.bao("namespace", "create", "team");
    await server.bao("secrets", "enable", "-namespace=team", "-path=keys/prod", "transit");
    const vault = await asRoot("&namespace=team/&mount=/keys/prod/");
    expect(await collect(vault.list())).toEqual([]);
    const { uri } = await vault.create("inside", { type: "ec-p256" });
    expect(await server.bao("read", "-namespace=team", "-field=type", "keys/prod/keys/inside")).toBe(
      "ecdsa-p256",
    );
    await (await openForTest(uri, server.options)).sign("inside", MESSAGE);
    await failsWith("NOT_FOUND", (await asRoot()).info("inside"));
    const noMount = await failsWith("NOT_FOUND", collect((await asRoot("&mount=keys/prod")).list()));
    expect(noMount.message).toContain("Nothing is mounted there");
    const noNamespace = await failsWith("NOT_FOUND", collect((await asRoot("&namespace=taem")).list()));
    expect(noNamespace.message).toContain("no such namespace");
  });

  test("a derived key takes its context from the URI, and no other key does", async () => {
    const [one, two, none] = [await asRoot("&context=b25l"), await asRoot("&context=dHdv"), await asRoot()];
    await one.create("derived", { type: "aes-256" });
    const box = await one.encrypt("derived", MESSAGE);
    expect(
      await write("plaintext", "decrypt/derived", `ciphertext=${text(box.ciphertext)}`, "context=b25l"),
    ).toBe(base64(MESSAGE));
    await failsWith("DECRYPTION_FAILED", two.decrypt("derived", box));
    await failsWith("INVALID_CONFIG", none.decrypt("derived", box));

    await one.create("derived-signer", { type: "ed25519" });
    const [signed] = await one.signMany("derived-signer", Array(300).fill(MESSAGE));
    expect(await one.verify("derived-signer", MESSAGE, signed!)).toBe(true);
    expect(await two.verify("derived-signer", MESSAGE, signed!)).toBe(false);

    await none.create("plain", { type: "aes-256" });
    await failsWith("UNSUPPORTED", one.encrypt("plain", MESSAGE, { algorithm: "A256GCM" }));
  });

  test("certificates come from the key, or from a file", async () => {
    const { key, cert, ca } = privateTls();
    const subjects = (chain: X509Certificate[] = []) => chain.map(({ subject }) => subject);
    const vault = await asRoot();
    await vault.import("certified", ca + key + cert);
    expect(subjects(await vault.certificates("certified"))).toEqual(["CN=localhost", "CN=Test CA"]);
    await vault.rotate("certified");
    expect(await vault.certificates("certified")).toEqual([]);
    expect(await vault.certificates("certified", { version: 1 })).toHaveLength(2);

    const file = join(tempFolder(), "chain.pem");
    writeFileSync(file, ca + cert);
    const withFile = await openForTest(`${server.keyUri("certified")}&certificate=${file}`, server.options);
    expect(subjects((await withFile.sign("certified", MESSAGE, { version: 1 })).certificates)).toEqual([
      "CN=localhost",
      "CN=Test CA",
    ]);
    await failsWith("CERTIFICATE_MISMATCH", withFile.sign("certified", MESSAGE));
  });

  test("a certificate that Transit will not hold is reported, and the key is still imported", async () => {
    const file = join(tempFolder(), "ca.pem");
    execFileSync(
      "openssl",
      [...`req -x509 -newkey ed25519 -nodes -subj /CN=root -keyout ${file} -out ${file}`.split(" ")],
      { stdio: "pipe" },
    );
    const warnings: string[] = [];
    const vault = await asRoot("", {
      onEvent: (event) => event.type === "warning" && warnings.push(event.message),
    });
    expect((await vault.import("authority", readFileSync(file))).state).toBe("enabled");
    expect(warnings).toEqual([expect.stringContaining("imported without its certificates")]);
  });

  test("bao restores our backup, and we its", async () => {
    const vault = await asRoot();
    await vault.create("saved", { type: "aes-256", exportable: true });
    const box = await vault.encrypt("saved", MESSAGE);
    await server.bao("write", "transit/restore/by-bao", `backup=${text(await vault.backup("saved"))}`);
    await vault.restore(
      "by-us",
      Buffer.from(`${await server.bao("read", "-field=backup", "transit/backup/saved")}\r\n`),
    );
    for (const name of ["by-bao", "by-us"]) expect(await vault.decrypt(name, box)).toEqual(MESSAGE);

    await vault.create("locked-in", { type: "aes-256" });
    expect((await failsWith("UNSUPPORTED", vault.backup("locked-in"))).message).toContain("exportable");
  });

  test("a caller's mistakes are not retried and do not trip the breaker, though some come as 500", async () => {
    const events: any[] = [];
    const vault = await asRoot("", {
      breaker: { minimumRequests: 2, threshold: 0.1 },
      onEvent: (event) => events.push(event),
    });
    await server.api("POST", "transit/keys/strict", { type: "rsa-2048" });
    await server.api("POST", "transit/keys/binned", { type: "ecdsa-p256" });
    await server.api("DELETE", "transit/keys/binned/soft-delete");
    for (let round = 0; round < 4; round++) {
      await failsWith(
        "DECRYPTION_FAILED",
        vault.decrypt("strict", `vault:v1:${base64(Buffer.alloc(256, 1))}`, { algorithm: "RSA-OAEP-256" }),
      );
      await failsWith("NOT_FOUND", vault.sign("strict", MESSAGE, { algorithm: "RS256", version: 5 }));
      await failsWith("NOT_FOUND", vault.sign("binned", MESSAGE, { algorithm: "ES256" }));
      await failsWith("UNSUPPORTED", vault.sign("aes256-gcm96", MESSAGE, { algorithm: "ES256" }));
    }
    expect(new Set(events.map(({ type, attempts }) => `${type} ${attempts}`))).toEqual(
      new Set(["operation 1"]),
    );
  });

  test("the vendor's client is ready for what the interface lacks", async () => {
    const vault = await asRoot();
    await vault.create("wrapping", { type: "aes-256" });
    const { data } = await ((await vault.client()) as any).write("transit/datakey/plaintext/wrapping", {});
    expect(base64(await vault.unwrap("wrapping", data.ciphertext))).toBe(data.plaintext);
  });

  test("a sealed server is an outage", async () => {
    const vault = await asRoot("", { retry: false });
    await server.api("PUT", "sys/seal");
    expect(await failsWith("UNAVAILABLE", vault.info("saved"))).toMatchObject({
      retryable: true,
      message: expect.stringContaining("sealed"),
    });
  });
});
