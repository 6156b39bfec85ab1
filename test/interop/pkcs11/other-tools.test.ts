// What OpenSC, GnuTLS and OpenSSL make, we use, and what we make, they use.
import { createCipheriv, createDecipheriv, createHmac, randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { type KeyProvider, openKey, openProvider } from "../../../src/index.js";
import { keyhinge, keyhingeOk } from "../../support/cli.js";
import { failsWith } from "../../support/errors.js";
import { expectNoSecrets } from "../../support/secrets.js";
import { SOFTHSM_MODULE, startSoftHsm } from "../support/softhsm.js";
import { missing } from "./tools.js";

const MESSAGE = Buffer.from("release 1.0");
const SECRET = Buffer.from("a data key of thirty-two bytes..");
const FIXTURES = join(import.meta.dirname, "../../fixtures/certified-keys");

describe.skipIf(missing)("SoftHSM and other tools", () => {
  let hsm: ReturnType<typeof startSoftHsm>;
  let provider: KeyProvider;
  const write = (file: string, content: Uint8Array | string) =>
    writeFileSync(join(hsm.folder, file), content);
  const read = (file: string) => readFileSync(join(hsm.folder, file));
  const openssl = (command: string) => hsm.run("openssl", ...command.split(" "));
  const tool = (command: string, ...more: string[]) => hsm.pkcs11Tool(...command.split(" "), ...more);
  const idOf = async (name: string, version?: number) => (await provider.info(name, { version })).details!.id;

  /** Has OpenSSL verify under the public key as GnuTLS reads it from the token. */
  function expectVerifies(object: string, signature: Uint8Array, options = "-digest sha256") {
    write("public.pem", hsm.p11tool("--export", `pkcs11:token=${hsm.label};${object};type=public`));
    write("signature", signature);
    const command = `pkeyutl -verify -pubin -inkey public.pem -rawin -in message -sigfile signature ${options}`;
    expect(openssl(command.trim())).toContain("Signature Verified Successfully");
  }

  beforeAll(async () => {
    hsm = startSoftHsm();
    write("message", MESSAGE);
    write("secret", SECRET);
    provider = await openProvider(hsm.uri, hsm.options);
  });
  afterAll(async () => {
    await provider.close();
    hsm.close();
  });

  test.each([
    ["rsa:2048", "RS256", "-digest sha256"],
    ["rsa:2048", "PS384", "-digest sha384 -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:digest"],
    ["rsa:1024", "RS512", "-digest sha512"],
    ["EC:prime256v1", "ES256", "-digest sha256"],
    ["EC:secp384r1", "ES384", "-digest sha384"],
    ["EC:secp521r1", "ES512", "-digest sha512"],
    ["EC:edwards25519", "Ed25519", ""],
  ] as const)("a %s key from pkcs11-tool, without an id, signs %s", async (type, algorithm, options) => {
    tool(`--keypairgen --key-type ${type} --label ${algorithm}`);
    const signed = await provider.sign(algorithm, MESSAGE, { algorithm });
    expectVerifies(`object=${algorithm}`, signed.signature, options);
    expect(await provider.verify(algorithm, MESSAGE, signed)).toBe(true);
  });

  test("every URI that p11tool prints for a key pair opens it", async () => {
    tool("--keypairgen --key-type EC:prime256v1 --id ff00a1 --label", "Żółw; 100% + more?");
    const printed = hsm.p11tool("--list-all", "--only-urls", `pkcs11:token=${hsm.label};id=%ff%00%a1`);
    const uris = printed.trim().split("\n");
    expect(uris).toHaveLength(2);
    vi.stubEnv("KEYHINGE_PKCS11_MODULE", SOFTHSM_MODULE);
    onTestFinished(() => void vi.unstubAllEnvs());
    for (const uri of uris) {
      const key = await openKey(uri, hsm.options);
      expect(key.name).toBe("Żółw; 100% + more?");
      expectVerifies("id=%ff%00%a1", (await key.sign(MESSAGE)).signature);
      expect(hsm.p11tool("--list-all", "--only-urls", key.uri).trim()).toBe(uri);
      await key.close();
    }
  });

  test.each([
    ["p256", "c1"],
    ["signer", "c2"],
  ])(
    "%s, with a certificate and no public key object, is found by the certificate's label",
    async (name, id) => {
      openssl(`pkey -in ${FIXTURES}/${name}.key -outform DER -out key.der`);
      tool(`--write-object key.der --type privkey --id ${id} --label ${name}-key --usage-sign`);
      tool(`--write-object ${FIXTURES}/${name}.crt --type cert --id ${id} --label ${name}-certificate`);
      tool(`--write-object ${FIXTURES}/issuer.crt --type cert --id ${id}ca --label ${name}-issuer`);
      write("signature", (await provider.sign(`${name}-certificate`, MESSAGE)).signature);
      openssl(
        `pkeyutl -verify -certin -inkey ${FIXTURES}/${name}.crt -rawin -digest sha256 -in message -sigfile signature`,
      );
      expect((await provider.certificates(`${name}-key`)).map(String)).toEqual(
        [name, "issuer"].map((file) => readFileSync(`${FIXTURES}/${file}.crt`, "utf8")),
      );
    },
  );

  test("a key that always wants the PIN signs and decrypts, many at once", async () => {
    tool("--keypairgen --key-type rsa:2048 --label always --id a1 --always-auth");
    expect(tool("--list-objects --type privkey")).toContain("always authenticate");
    const [signed] = await Promise.all(Array.from({ length: 8 }, () => provider.sign("always", MESSAGE)));
    expectVerifies("object=always", signed!.signature);
    expect(await provider.decrypt("always", await provider.encrypt("always", SECRET))).toEqual(SECRET);
  });

  test("RSA offers only OAEP with SHA-1 and RSA1_5, both ways with other tools", async () => {
    const { algorithms, details } = await provider.create("wrapping", { type: "rsa-2048", usage: "encrypt" });
    expect(algorithms).toEqual(["RSA-OAEP", "RSA1_5"]);
    await failsWith("UNSUPPORTED", provider.encrypt("wrapping", SECRET, { algorithm: "RSA-OAEP-256" }));
    await failsWith(
      "UNSUPPORTED",
      provider.encrypt("wrapping", SECRET, { aad: "a label that it would ignore" }),
    );
    write("ours", (await provider.wrap("wrapping", SECRET)).ciphertext);
    tool(
      `--decrypt --id ${details!.id} -m RSA-PKCS-OAEP --hash-algorithm SHA-1 --mgf MGF1-SHA1 -i ours -o opened`,
    );
    expect(read("opened")).toEqual(SECRET);

    write("public.pem", hsm.p11tool("--export", `pkcs11:token=${hsm.label};object=wrapping;type=public`));
    for (const [algorithm, padding] of [
      ["RSA-OAEP", "oaep"],
      ["RSA1_5", "pkcs1"],
    ] as const) {
      openssl(
        `pkeyutl -encrypt -pubin -inkey public.pem -pkeyopt rsa_padding_mode:${padding} -in secret -out theirs`,
      );
      expect(await provider.unwrap("wrapping", read("theirs"), { algorithm })).toEqual(SECRET);
    }
  });

  test.each([0, 1, 100_000])("AES-GCM of %i bytes and HMAC agree with node:crypto", async (length) => {
    const [material, data, aad] = [randomBytes(32), randomBytes(length), Buffer.from("tenant-7")];
    await provider.import(`aes-${length}`, material, { type: "aes-256" });
    const ours = Buffer.from((await provider.encrypt(`aes-${length}`, data, { aad })).ciphertext);
    const decipher = createDecipheriv("aes-256-gcm", material, ours.subarray(0, 12));
    decipher.setAAD(aad).setAuthTag(ours.subarray(-16));
    expect(Buffer.concat([decipher.update(ours.subarray(12, -16)), decipher.final()]).equals(data)).toBe(
      true,
    );
    const iv = randomBytes(12);
    const cipher = createCipheriv("aes-256-gcm", material, iv);
    const theirs = Buffer.concat([iv, cipher.update(data), cipher.final(), cipher.getAuthTag()]);
    expect(data.equals(await provider.decrypt(`aes-${length}`, theirs))).toBe(true);

    await provider.import(`hmac-${length}`, material, { type: "hmac-256" });
    const { signature } = await provider.sign(`hmac-${length}`, data);
    expect(signature).toEqual(createHmac("sha256", material).update(data).digest());
  });

  test("AES key wrap agrees with OpenSSL, also with a 128-bit key from pkcs11-tool", async () => {
    const material = randomBytes(16);
    write("aes.key", material);
    tool(
      "--write-object aes.key --type secrkey --key-type AES:16 --label aes-128 --usage-wrap --usage-decrypt",
    );
    openssl(
      `enc -id-aes128-wrap -K ${material.toString("hex")} -iv A6A6A6A6A6A6A6A6 -in secret -out wrapped`,
    );
    expect((await provider.wrap("aes-128", SECRET, { algorithm: "A128KW" })).ciphertext).toEqual(
      read("wrapped"),
    );
    expect(await provider.unwrap("aes-128", read("wrapped"), { algorithm: "A128KW" })).toEqual(SECRET);
    expect((await provider.encrypt("aes-128", SECRET)).algorithm).toBe("A128GCM");
  });

  test("a created key cannot be extracted, and its old versions stay on the token", async () => {
    await provider.create("rotating", { type: "ec-p256" });
    await provider.create("rotating-aes", { type: "aes-256" });
    await provider.rotate("rotating");
    const listing = hsm.p11tool("--list-privkeys", `pkcs11:token=${hsm.label};object=rotating`);
    expect(listing.match(/CKA_NEVER_EXTRACTABLE; CKA_SENSITIVE/g)).toHaveLength(2);
    expect(() => tool("--read-object --type secrkey --label rotating-aes")).toThrow(
      /CKR_ATTRIBUTE_SENSITIVE/,
    );

    write("digest", Buffer.from(openssl("dgst -sha256 -r message").slice(0, 64), "hex"));
    const signWithFirst = async () =>
      tool(
        `--sign -m ECDSA --signature-format openssl --id ${await idOf("rotating", 1)} -i digest -o theirs`,
      );
    await signWithFirst();
    expect(await provider.verify("rotating", MESSAGE, read("theirs"))).toBe(true);
    await provider.update("rotating", { version: 1, enabled: false });
    await expect(signWithFirst()).rejects.toThrow(/CKR_KEY_FUNCTION_NOT_PERMITTED/);
    await provider.delete("rotating", { permanent: true });
    expect(tool("--list-objects")).not.toMatch(/label: +'?rotating'?$/m);
  });

  test("a weak key from pkcs11-tool rotates to a sound one, and loses nothing", async () => {
    tool("--keypairgen --key-type rsa:1024 --label legacy --id 0102");
    const box = await provider.encrypt("legacy", SECRET);
    expect(await provider.rotate("legacy")).toMatchObject({ version: "2", type: "rsa-2048" });
    expect(await provider.decrypt("legacy", box.ciphertext)).toEqual(SECRET);
  });

  test("other tools read the certificates of an imported key", async () => {
    const files = ["mail.key", "mail.crt", "root.crt", "issuer.crt"].map((file) =>
      readFileSync(join(FIXTURES, file), "utf8"),
    );
    await provider.import("imported", files.join(""));
    const exported = (label: string) =>
      hsm.p11tool("--export", `pkcs11:token=${hsm.label};object=${label};type=cert`).trim();
    expect(["imported", "imported%20(CA%201)", "imported%20(CA%202)"].map(exported)).toEqual(
      [1, 3, 2].map((index) => files[index]!.trim()),
    );
    const serial = openssl(`x509 -in ${FIXTURES}/mail.crt -noout -serial`).trim().slice("serial=".length);
    const attributes = `label: +imported\n +subject: +DN: CN=Release Signer Mail.*\n +serial: +${serial}`;
    expect(tool("--list-objects --type cert")).toMatch(new RegExp(attributes));
  });

  test("the command line lists slots, keys and certificates, and signs", async () => {
    tool("--keypairgen --key-type EC:prime256v1 --label for-cli --id c0");
    tool(`--write-object ${FIXTURES}/p521.crt --type cert --id c3 --label lone-certificate`);
    const run = { env: hsm.env, cwd: hsm.folder };
    const list = async (...args: string[]) => (await keyhingeOk(["list", ...args], run)).stdout;
    const everything = await list(hsm.uriOf(""));
    for (const row of [`token=${hsm.label} .*slot`, "for-cli .*ec-p256", "lone-certificate"])
      expect(everything).toMatch(new RegExp(row));
    expect(await list(hsm.uriOf(""), "--slots")).toMatch(new RegExp(`token +${hsm.label} .*\nempty slot`));
    expect(await list(hsm.uri, "--certificates")).toMatch(/lone-certificate +CN=Twin/);
    await keyhingeOk(["sign", "--key", hsm.keyUri("for-cli"), "message"], run);
    expectVerifies("object=for-cli", read("message.sig"));

    const wrong = await keyhinge(
      ["sign", "--key", hsm.keyUri("for-cli", "&pin-value=wrong-4e1b"), "secret"],
      run,
    );
    expect([wrong.status, wrong.stderr]).toEqual([3, expect.stringContaining("refused the PIN")]);
    expectNoSecrets(wrong.stdout + wrong.stderr, ["wrong-4e1b", hsm.pin, String(SECRET)]);
  });
});
