import { createDecipheriv, createPublicKey, randomBytes } from "node:crypto";
import { statSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { root } from "../support/files.js";
import { workplace } from "./workplace.js";

test("a key's whole life", async () => {
  const { ok, run, path, read } = workplace();
  const failure = async (line: string) => {
    const result = await run(`${line} --json`);
    expect(result.status, line).toBe(3);
    return [result.json()].flat()[0].error.code;
  };
  expect((await ok("create file:keys/a --tag team=x --json")).json()).toMatchObject({
    name: "a",
    type: "ec-p256",
    version: "1",
    tags: { team: "x" },
  });
  expect(await failure("create file:keys/a")).toBe("ALREADY_EXISTS");
  await ok("sign --key keys/a app");
  expect((await ok("rotate keys/a")).stdout).toMatch(/^Rotated file:.*keys\/a \(ec-p256, version 2\)\n$/);
  await ok("verify --key keys/a app");
  expect((await run("verify --key keys/a --version 2 app")).status).toBe(1);

  await ok("disable keys/a --version 1");
  expect((await ok("versions keys/a")).stdout).toMatch(/^VERSION +STATE.*\n2 +enabled.*\n1 +disabled.*\n$/);
  expect((await run("verify --key keys/a app")).status).toBe(1);
  await ok("enable keys/a --version 1");
  await ok("disable keys/a");
  expect(await failure("verify --key keys/a app")).toBe("KEY_DISABLED");
  await ok("enable keys/a");

  await ok("backup keys/a -o saved");
  expect(statSync(path("saved")).mode & 0o777).toBe(0o600);
  expect((await ok("delete keys/a")).stdout).toContain("keyhinge recover");
  expect((await ok("list file:keys --json")).json()).toEqual([]);
  expect((await ok("list file:keys --deleted")).stdout).toMatch(/^a +ec-p256 +2 +deleted/m);
  await ok("recover keys/a");
  await ok("delete keys/a");
  await ok("purge keys/a");
  expect(await failure("recover keys/a")).toBe("NOT_FOUND");
  await ok("restore keys/a", { input: read("saved") });
  await ok("verify --key keys/a app");
  expect((await ok("delete keys/a --permanent --json")).json().state).toBe("destroyed");
});

test.each([
  ["--usage encrypt", "aes-256"],
  ["--algorithm HS256", "hmac-256"],
  ["--type ed25519", "ed25519"],
])("create %s makes %s", async (flags, type) => {
  expect((await workplace().ok(`create a ${flags} --json`)).json().type).toBe(type);
});

test("update merges tags, and sets and removes dates", async () => {
  const { ok, run } = workplace();
  await ok("create a --tag keep=1 --tag drop=2 --not-before 2020-01-01");
  const changed = (
    await ok("update a --tag add=3 --remove-tag drop --expires-at 2100-01-01 --not-before none --json")
  ).json();
  expect([changed.tags, changed.expiresAt, changed.notBefore]).toEqual([
    { keep: "1", add: "3" },
    "2100-01-01T00:00:00.000Z",
    undefined,
  ]);
  expect((await run("update a")).status).toBe(2);
  expect(await run("create b --hsm")).toMatchObject({
    status: 3,
    stderr: expect.stringContaining("cannot set hsm"),
  });
});

test("public-key writes PEM, JWK and OpenSSH", async () => {
  const { ok, publicKey } = workplace();
  expect(createPublicKey((await ok("public-key key.pem")).stdout).equals(publicKey)).toBe(true);
  expect((await ok("public-key key.pem --format jwk")).json()).toEqual(publicKey.export({ format: "jwk" }));
  expect((await ok("public-key key.pem --format ssh --json")).json().data).toMatch(
    /^ecdsa-sha2-nistp256 AAAA\S+\n$/,
  );
});

test("passwords come from the environment, and FILE's may be another", async () => {
  const { ok, run, write, privateKey, publicKey } = workplace();
  write(
    "locked.pem",
    privateKey.export({ type: "pkcs8", format: "pem", cipher: "aes-256-cbc", passphrase: "old one" }),
  );
  write("password", "\ufeffold one\r\n");
  expect(await run("sign --key locked.pem app")).toMatchObject({
    status: 3,
    stderr: expect.stringContaining("KEYHINGE_PASSWORD"),
  });
  await ok("sign --key locked.pem app", { env: { KEYHINGE_PASSWORD: "old one" } });

  const env = { KEYHINGE_PASSWORD: "new one", OLD: "old one" };
  const wrong = await run("import keys/a locked.pem --json", { env });
  expect([wrong.json().error.code, wrong.stdout.includes("new one")]).toEqual(["BAD_PASSWORD", false]);
  await ok("import keys/a locked.pem --source-password-env OLD", { env });
  await ok("import keys/b locked.pem --source-password-file password");
  expect((await run("sign --key keys/a app")).status).toBe(3);
  await ok("verify --key keys/a app", { env });
  expect(createPublicKey((await ok("public-key keys/b")).stdout).equals(publicKey)).toBe(true);
});

test("an empty KEYHINGE_PASSWORD, as from a missing secret, makes no unprotected key", async () => {
  const { run, names } = workplace();
  expect(await run("create new.pem", { env: { KEYHINGE_PASSWORD: "" } })).toMatchObject({
    status: 3,
    stderr: expect.stringContaining("KEYHINGE_PASSWORD is empty"),
  });
  expect(names()).not.toContain("new.pem");
});

test("encrypt --raw gives plain AES-GCM, and decrypt --raw a private file or nothing", async () => {
  const { ok, run, read, path, names } = workplace();
  const secret = randomBytes(32);
  await ok("import a - --type aes-256", { input: secret });
  const { bytes } = await ok("encrypt --raw --key a --aad tenant-7 app");
  const decipher = createDecipheriv("aes-256-gcm", secret, bytes.subarray(0, 12))
    .setAAD(Buffer.from("tenant-7"))
    .setAuthTag(bytes.subarray(-16));
  expect(Buffer.concat([decipher.update(bytes.subarray(12, -16)), decipher.final()])).toEqual(read("app"));

  await ok("rotate a");
  expect((await run("decrypt --raw --key a --aad tenant-8 - -o out", { input: bytes })).status).toBe(3);
  expect(names()).not.toContain("out");
  await ok("decrypt --raw --key a --aad tenant-7 - -o out", { input: bytes });
  expect([read("out"), statSync(path("out")).mode & 0o777]).toEqual([read("app"), 0o600]);
});

test("wrap and unwrap pass text and a context, at any size that the key takes", async () => {
  const { ok } = workplace();
  await ok("create a --type aes-256");
  const input = randomBytes(20_000_000);
  const { stdout } = await ok("wrap --key a --base64 --context a=1 --context b=2 -", { input });
  expect(
    (await ok("unwrap --key a --context b=2 --context a=1 -", { input: stdout })).bytes.equals(input),
  ).toBe(true);
});

test("info and list show certificates", async () => {
  const { ok, write, read } = workplace();
  const fixtures = join(root, "test/fixtures/certified-keys");
  expect(
    (await ok(["info", `${join(fixtures, "p256.key")}?certificate=${join(fixtures, "p256.crt")}`])).stdout,
  ).toMatch(/^Certificate +CN=Twin, until 2126-/m);
  write("both.pem", read("key.pem") + (await ok("cert --key key.pem --subject CN=Release")).stdout);
  expect((await ok("list . --certificates --json")).json()).toMatchObject([
    { name: "both.pem", certificates: [{ subject: "CN=Release" }] },
  ]);
});

test("advice is in the command line's terms, and a leftover password is pointed out", async () => {
  const { ok, run, write, path } = workplace();
  const env = { KEYHINGE_PASSWORD: "left over" };
  expect((await ok("create sealed --type aes-256", { env })).stderr).toContain("KEYHINGE_PASSWORD");
  expect((await ok("create plain --type aes-256")).stderr).toBe("");
  const { stderr } = await run("wrap --key sealed app");
  expect(stderr).toMatch(/Set KEYHINGE_PASSWORD, or add password-env or password-file to the URI\.\n$/);
  write("large", "");
  truncateSync(path("large"), 200 * 1024 * 1024);
  expect((await run("encrypt --raw --key plain large")).stderr).toContain("keyhinge encrypt without --raw");
});
