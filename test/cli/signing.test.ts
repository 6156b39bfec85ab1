import { spawnSync } from "node:child_process";
import { randomBytes, sign, verify } from "node:crypto";
import { once } from "node:events";
import {
  chmodSync,
  cpSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startKeyhinge } from "../support/cli.js";
import { root, tempFolder } from "../support/files.js";
import { workplace } from "./workplace.js";

test("writes FILE.sig, which node:crypto accepts, and tells a changed file by exit status 1", async () => {
  const { ok, run, read, write, publicKey } = workplace();
  expect(await ok("sign app", { env: { KEYHINGE_KEY: "key.pem" } })).toMatchObject({
    stdout: "app: signed with ES256, version 1, to app.sig\n",
    stderr: "",
  });
  expect(verify("sha256", read("app"), publicKey, read("app.sig"))).toBe(true);
  expect((await ok("verify --key key.pem app")).stdout).toBe("app: valid\n");
  write("app", "another release");
  expect(await run("verify --key key.pem app")).toMatchObject({
    status: 1,
    stdout: expect.stringContaining("app: INVALID"),
  });
});

test("reads a base64 signature however it was saved, and calls rubbish invalid", async () => {
  const { run, write, read, privateKey } = workplace();
  const signature = sign("sha256", read("app"), privateKey);
  const text = signature.toString("base64");
  const saved = {
    wrapped: `${text.replace(/.{64}/g, "$&\r\n")}\r\n`,
    marked: `\ufeff${text}`,
    powershell: Buffer.from(`\ufeff${text}\r\n`, "utf16le"),
    url: signature.toString("base64url"),
    empty: "",
    prose: "no signature",
  };
  for (const [name, content] of Object.entries(saved)) {
    write(name, read("app"));
    write(`${name}.sig`, content);
  }
  const result = await run(["verify", "--key", "key.pem", "--json", ...Object.keys(saved)]);
  expect(result.json().map(({ valid }: any) => valid)).toEqual([true, true, true, true, false, false]);
  expect(result.status).toBe(1);
});

test("signs standard input of any size, with nothing else on standard output", async () => {
  const { ok, write, publicKey } = workplace();
  const input = randomBytes(3 * 1024 * 1024 + 1);
  const { bytes } = await ok("sign --key key.pem -", { input });
  expect(verify("sha256", input, publicKey, bytes)).toBe(true);
  write("large", input);
  await ok("verify --key key.pem large --signature -", { input: bytes });
  const raw = await ok("sign --key key.pem large -o - --base64 --dsa-encoding ieee-p1363");
  expect(
    verify("sha256", input, { key: publicKey, dsaEncoding: "ieee-p1363" }, Buffer.from(raw.stdout, "base64")),
  ).toBe(true);
  const [{ signature }] = (await ok("sign --key key.pem - --json", { input: "" })).json();
  expect(verify("sha256", Buffer.alloc(0), publicKey, Buffer.from(signature, "base64"))).toBe(true);
});

test("gives each of many files its result, in order, whatever happens to the others", async () => {
  const { run, ok, write, path, names } = workplace();
  const files = Array.from({ length: 40 }, (_, index) => `f${index}`);
  for (const file of files) write(file, file);
  mkdirSync(path("folder"));
  const result = await run(["sign", "--key", "key.pem", "--json", "absent", ...files, "folder", "f0"]);
  expect(result.json().map(({ file, error }: any) => error?.code ?? file)).toEqual([
    "NOT_FOUND",
    ...files,
    "INVALID_ARGUMENT",
  ]);
  expect([result.status, result.stderr]).toEqual([3, expect.stringContaining("Of 42 files, 2 failed.")]);
  const all = names().filter((name) => /^f\d/.test(name));
  expect(all).toHaveLength(80);
  expect((await ok(["verify", "--key", "key.pem", ...all])).stdout.match(/: valid$/gm)).toHaveLength(40);
  write("f1", "changed");
  expect((await run("verify --key key.pem f0 f1")).status).toBe(1);
  expect((await run("verify --key key.pem f1 absent")).status).toBe(3);
});

test("never writes over its input or its key, under any name", async () => {
  const { run, read, path } = workplace();
  const before = [read("app"), read("key.pem")];
  symlinkSync("key.pem", path("link"));
  for (const line of [
    "sign --key key.pem app -o ./app",
    "sign --key key.pem app -o link",
    "public-key key.pem -o key.pem",
    "sign --key key.pem app key.pem -o out",
  ])
    expect((await run(line)).status, line).toBe(2);
  expect([read("app"), read("key.pem")]).toEqual(before);
});

test("never writes into a key's folder", async () => {
  const { run, ok, path } = workplace();
  await ok("create keys/a");
  const [file] = readdirSync(path("keys/a")).filter((name) => name.endsWith(".pem"));
  expect((await run(`public-key keys/a -o keys/a/${file}`)).status).toBe(2);
  await ok("sign --key keys/a app");
});

test("keeps the mode of a signature that it replaces, follows a link, and leaves nothing after a failure", async () => {
  const { ok, run, write, read, path, names } = workplace();
  write("app.sig", "old");
  chmodSync(path("app.sig"), 0o640);
  await ok("sign --key key.pem app");
  expect(statSync(path("app.sig")).mode & 0o777).toBe(0o640);
  const first = read("app.sig");
  symlinkSync("app.sig", path("link"));
  await ok("sign --key key.pem app -o link");
  expect([lstatSync(path("link")).isSymbolicLink(), read("app.sig").equals(first)]).toEqual([true, false]);
  expect(await run("sign --key key.pem app -o absent/out")).toMatchObject({
    status: 3,
    stderr: expect.stringContaining("does not exist"),
  });
  expect(names()).toEqual(["app", "app.sig", "key.pem", "link"]);
});

test("shows a file's name as text", async () => {
  const { ok, write } = workplace();
  const name = "a\u001b[2J\u009b\nb";
  write(name, "x");
  expect((await ok(["sign", "--key", "key.pem", name])).stdout).toMatch(
    /^a\\u001b\[2J\\u009b\\u000ab: signed[^\p{Cc}]*\n$/u,
  );
  const result = await ok(["verify", "--key", "key.pem", "--json", name]);
  expect([result.json()[0].file, result.stdout.includes("\u009b")]).toEqual([name, false]);
});

test("reports progress on long work, and ends by a signal with nothing half written", async () => {
  const { cwd, ok, names } = workplace();
  await ok("create keys/a --usage encrypt");
  const { child, done } = startKeyhinge(["encrypt", "--key", "keys/a", "-", "-o", "out"], { cwd });
  child.stdin.write(Buffer.alloc(3_000_000));
  const [line] = await once(child.stderr, "data");
  expect(String(line)).toMatch(/^encrypt: 3 MB, \d+ s\n/);
  expect(names()).toHaveLength(4);
  child.kill("SIGINT");
  expect((await done).signal).toBe("SIGINT");
  expect(names()).toEqual(["app", "key.pem", "keys"]);
});

test("says nothing when its reader has left", async () => {
  const { child, done } = startKeyhinge(["sign", "--key", "key.pem", "-"], workplace());
  child.stdout.destroy();
  await once(child.stdout, "close");
  child.stdin.end("message");
  expect(await done).toMatchObject({ status: 3, stderr: "" });
});

test("signs with a PEM key from its first script alone, with no package and with unusable bytecode", () => {
  const { cwd, read, publicKey } = workplace();
  const copy = tempFolder();
  for (const name of ["cli", "cli.cjs"])
    cpSync(join(root, "dist", name), join(copy, name), { recursive: true });
  rmSync(join(copy, "cli/rest.js"));
  const [bytecode] = readdirSync(join(copy, "cli")).filter((name) => name.includes(process.version));
  writeFileSync(join(copy, "cli", bytecode), randomBytes(1000));
  const { stderr } = spawnSync(process.execPath, [join(copy, "cli.cjs"), "sign", "-k", "key.pem", "app"], {
    cwd,
    encoding: "utf8",
  });
  expect(stderr).toBe("");
  expect(verify("sha256", read("app"), publicKey, read("app.sig"))).toBe(true);
});
