import {
  constants,
  createHash,
  createHmac,
  createPrivateKey,
  createPublicKey,
  randomBytes,
  verify,
} from "node:crypto";
import {
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join, relative } from "node:path";
import { pathToFileURL } from "node:url";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { openKey, openProvider } from "../../src/index.js";
import { ecKey, PASSWORD, sample, samplePath, sampleText } from "../keydata/samples.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { expectNoSecrets } from "../support/secrets.js";
import { all, posix } from "./helpers.js";

const ecPublic = createPublicKey(ecKey);

function fileWith(content: string | Buffer, name = "key") {
  const path = join(tempFolder(), name);
  writeFileSync(path, content);
  return path;
}

describe("URIs", () => {
  test("a path, file:PATH and a file URL name one key, whatever is in its name", async () => {
    const path = fileWith(sample("ec.pem"), "a b%20#é+&.txt");
    const near = relative(".", path).replaceAll("%", "%25");
    const { uri } = await openKey(path);
    for (const form of [uri, pathToFileURL(path).href, `file:${near}`, relative(".", path)]) {
      const key = await openKey(form);
      expect(key.uri).toBe(uri);
      expect((await key.publicKey()).equals(ecPublic)).toBe(true);
    }
  });

  test("the alias stays in the key's URI", async () => {
    const { uri } = await openKey(`${samplePath("two-keys.p12")}?alias=rsa`);
    expect((await (await openKey(uri, { password: PASSWORD })).info()).type).toBe("rsa-2048");
  });

  test("a key's URI opens the provider that holds it", async () => {
    const folder = tempFolder();
    const { uri } = await (await openProvider(folder)).create("release", { type: "ed25519" });
    expect((await openProvider(uri)).uri).toBe(pathToFileURL(folder).href);
    expect((await (await openKey(`${uri}/`)).info()).name).toBe("release");
    await failsWith("INVALID_CONFIG", openKey(`${folder}/`));
    expect((await failsWith("NOT_FOUND", (await openKey(folder)).info())).message).toContain(
      "Name a key inside it",
    );
  });

  test.runIf(posix).each(["file://keys/release", "file:100%", "file:a%00", "memory:?alias=a"])(
    "%s is refused",
    (uri) => failsWith("INVALID_CONFIG", openProvider(uri)),
  );

  test("the password comes from a variable or a file", async () => {
    vi.stubEnv("KEYHINGE_TEST_PASSWORD", PASSWORD);
    for (const query of [
      "password-env=KEYHINGE_TEST_PASSWORD",
      `password-file=${fileWith(`\ufeff${PASSWORD}\r\n`)}`,
    ])
      expect(
        (await (await openKey(`${samplePath("ec-aes.pfx")}?${query}`)).sign("a")).certificates,
      ).toHaveLength(3);
  });
});

describe("a key that is one file", () => {
  test("is never changed", async () => {
    const path = fileWith(sample("ec.pem"), "key.pem");
    const key = await openKey(path);
    for (const change of [
      () => key.rotate(),
      () => key.delete({ permanent: true }),
      () => key.update({ enabled: false }),
      () => key.purge(),
    ])
      expect((await failsWith("UNSUPPORTED", change())).message).toContain("Import it");
    await failsWith("ALREADY_EXISTS", key.create({ type: "ed25519" }));
    await failsWith("NOT_FOUND", key.sign("a", { version: 2 }));
    expect(readFileSync(path)).toEqual(sample("ec.pem"));
  });

  test("is read again when its owner replaces or removes it", async () => {
    const path = fileWith(sample("ec.pem"));
    const key = await openKey(path);
    expect((await key.sign("a")).algorithm).toBe("ES256");
    copyFileSync(samplePath("rsa.pem"), path);
    await vi.waitFor(async () => expect((await key.sign("a")).algorithm).toBe("RS256"));
    rmSync(path);
    await vi.waitFor(() => failsWith("NOT_FOUND", key.sign("a")));
  });

  test("is decoded once for many callers", async () => {
    const key = await openKey(samplePath("ec-aes.pfx"), { password: PASSWORD });
    expect(new Set(await Promise.all(Array.from({ length: 50 }, () => key.publicKey()))).size).toBe(1);
  });

  test("is what a name ending in .pem makes", async () => {
    const folder = tempFolder();
    const provider = await openProvider(folder);
    await provider.import("signer.pem", sample("ec-aes.pfx"), { password: PASSWORD });
    expect(readFileSync(join(folder, "signer.pem"), "utf8").startsWith(sampleText("ec.pem"))).toBe(true);
    expect(await provider.certificates("signer.pem")).toHaveLength(3);
    if (posix) expect(statSync(join(folder, "signer.pem")).mode & 0o777).toBe(0o600);
    await failsWith("UNSUPPORTED", provider.create("secret.pem", { type: "aes-256" }));
    await failsWith("UNSUPPORTED", provider.create("tagged.pem", { type: "ed25519", tags: { a: "b" } }));
    expect(readdirSync(folder)).toEqual(["signer.pem"]);
  });

  test("is backed up into a key folder", async () => {
    const backup = await (await openKey(samplePath("ec-unprotected.pfx"))).backup();
    const restored = await openKey("memory:copy");
    await restored.restore(backup);
    expect((await restored.certificates())[0]!.publicKey.equals(ecPublic)).toBe(true);
  });

  test("is backed up only as what it says it is", async () => {
    const backupOf = async (jwk: object) => (await openKey(fileWith(JSON.stringify(jwk)))).backup();
    const provider = await openProvider("memory:");
    await failsWith("UNSUPPORTED", backupOf({ kty: "oct", k: randomBytes(32).toString("base64url") }));
    const short = await backupOf({ kty: "oct", k: randomBytes(8).toString("base64url"), use: "sig" });
    expect((await provider.restore("short", short)).type).toBe("hmac-64");
    const rsa = await backupOf({
      ...createPrivateKey(sample("rsa.pem")).export({ format: "jwk" }),
      use: "sig",
    });
    expect((await provider.restore("rsa", rsa)).algorithms).not.toContain("RSA-OAEP-256");
  });

  test("both signs and encrypts if it is RSA, but never with RSA1_5", async () => {
    const key = await openKey(samplePath("rsa.pem"));
    expect(await key.verify("a", await key.sign("a"))).toBe(true);
    expect(String(await key.decrypt(await key.encrypt("secret")))).toBe("secret");
    await failsWith("UNSUPPORTED", key.decrypt(Buffer.alloc(256, 1), { algorithm: "RSA1_5" }));
  });

  test("verifies if it is a certificate", async () => {
    const signed = await (await openKey(samplePath("ec.pem"))).sign("a");
    const certificate = await openKey(samplePath("ec-chain.p7b"));
    expect([await certificate.verify("a", signed), await certificate.verify("b", signed)]).toEqual([
      true,
      false,
    ]);
    expect((await failsWith("UNSUPPORTED", certificate.sign("a"))).message).toContain("private key");
  });

  test("serves as AES or HMAC if it is a secret that does not say", async () => {
    const secret = randomBytes(32);
    const key = await openKey(fileWith(JSON.stringify({ kty: "oct", k: secret.toString("base64url") })));
    expect((await key.sign("a")).signature).toEqual(createHmac("sha256", secret).update("a").digest());
    expect((await key.encrypt("a")).algorithm).toBe("A256GCM");
  });

  test("signs digests if it is marked for RSA-PSS", async () => {
    const key = await openKey(samplePath("rsa-pss.pem"));
    const digest = createHash("sha384").update("a").digest();
    const { signature, algorithm } = await key.sign({ digest });
    const publicKey = {
      key: createPublicKey(sample("rsa-pss.pem")),
      padding: constants.RSA_PKCS1_PSS_PADDING,
      saltLength: 48,
    };
    expect([algorithm, verify("sha384", Buffer.from("a"), publicKey, signature)]).toEqual(["PS384", true]);
    expect(await key.verify({ digest }, signature)).toBe(true);
  });

  test.runIf(posix)("is refused if it never ends", async () => {
    await failsWith("LIMIT_EXCEEDED", (await openKey("/dev/zero")).sign("a"));
  });
});

test("a stream is signed without being kept, but for Ed25519, which has a limit", async () => {
  const provider = await openProvider("memory:");
  const chunk = Buffer.alloc(1024 * 1024);
  const hash = createHash("sha256");
  let mostHeld = 0;
  async function* stream() {
    const before = process.memoryUsage().arrayBuffers;
    for (let count = 0; count < 80; count++) {
      yield chunk.fill(count);
      hash.update(chunk);
      mostHeld = Math.max(mostHeld, process.memoryUsage().arrayBuffers - before);
    }
  }
  for (const type of ["ec-p256", "hmac-256", "ed25519"] as const) await provider.create(type, { type });
  const signed = await provider.sign("ec-p256", stream());
  expect(await provider.verify("ec-p256", { digest: hash.copy().digest() }, signed)).toBe(true);
  await provider.sign("hmac-256", stream());
  expect(mostHeld).toBeLessThan(16 * chunk.length);
  await failsWith("LIMIT_EXCEEDED", provider.sign("ed25519", stream()));
});

test("a listing has the keys of a folder and nothing else, and asks for no password", async () => {
  const folder = tempFolder();
  const keys = ["ec-aes.pfx", "ec-chain.p7b", "ec-openssh.pub", "ec-pbes2.pem", "two-keys.p12"];
  for (const file of [...keys, "README.md"]) copyFileSync(samplePath(file), join(folder, file));
  writeFileSync(join(folder, "file.sig"), (await (await openKey(samplePath("ec.pem"))).sign("a")).signature);
  writeFileSync(join(folder, "keyhinge.json"), '{"keys":{"release":"file:release"}}');
  mkdirSync(join(folder, "empty"));
  mkdirSync(join(folder, "broken"));
  writeFileSync(join(folder, "broken/keyhinge-key.json"), "{");
  if (posix) symlinkSync("loop", join(folder, "loop"));

  const password = vi.fn(() => PASSWORD);
  const provider = await openProvider(folder, { password });
  expect((await all(provider.list({ pageSize: 2 }))).map(({ name }) => name)).toEqual(["broken", ...keys]);
  expect(password).not.toHaveBeenCalled();
  const detailed = await all(provider.list({ details: true }));
  expect(detailed.map(({ type, details }) => type ?? details?.unreadable)).toEqual([
    "INVALID_KEY_DATA",
    ...Array(4).fill("ec-p256"),
    "INVALID_ARGUMENT",
  ]);
});

describe("env:", () => {
  const setKey = (value: string | undefined) => {
    vi.stubEnv("KEYHINGE_TEST_KEY", value);
    onTestFinished(() => void vi.unstubAllEnvs());
  };

  test.each(["env:KEYHINGE_TEST_KEY", "env://KEYHINGE_TEST_KEY"])("%s follows its variable", async (uri) => {
    setKey(sample("ec-aes.pfx").toString("base64"));
    const key = await openKey(uri, { password: PASSWORD });
    expect((await key.sign("a")).certificates).toHaveLength(3);
    setKey(sampleText("rsa.pem").replaceAll("\n", "\\n"));
    expect((await key.sign("a")).algorithm).toBe("RS256");
    for (const [value, said] of [
      ["", "empty"],
      [undefined, "not set"],
    ]) {
      setKey(value);
      expect((await failsWith("NOT_FOUND", key.sign("a"))).message).toContain(said);
    }
    await failsWith("UNSUPPORTED", key.rotate());
  });

  test("does not repeat a key that was given in the place of its variable", async () => {
    for (const value of [
      sampleText("ec.pem").split("\n")[1]!,
      JSON.stringify(ecKey.export({ format: "jwk" })),
    ])
      expectNoSecrets(await failsWith("INVALID_CONFIG", openKey(`env:${value}`)), [value.slice(-40)]);
  });
});
