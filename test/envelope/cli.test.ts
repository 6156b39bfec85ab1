import { randomBytes } from "node:crypto";
import { chmodSync, chownSync, linkSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { decrypt, encrypt } from "../../src/formats/envelope/index.js";
import { openProvider } from "../../src/index.js";
import { keyhinge, startKeyhinge } from "../support/cli.js";
import { tempFolder } from "../support/files.js";
import { recovery } from "./support.js";

const cwd = tempFolder();
const run = (line: string, input?: string | Buffer) => keyhinge(line.split(" "), { cwd, input });
const read = (name) => readFileSync(join(cwd, name));
const write = (name, content) => writeFileSync(join(cwd, name), content);
const data = randomBytes(3_500_000);
const provider = await openProvider(cwd);
const [a, b] = [provider.key("a"), provider.key("b")];

beforeAll(async () => {
  for (const key of [a, b]) await key.create({ type: "aes-256" });
  write("data", data);
  write("identity.txt", Buffer.from(`\ufeff# recovery\r\n${recovery.identity}\r\n`, "utf16le"));
});

describe("keyhinge encrypt and decrypt", () => {
  it("work on files, with any one key, and keep the plaintext private", async () => {
    const made = await run(
      `encrypt --key a --key b -r ${recovery.recipient} --context t=7 data -o data.age --json`,
    );
    expect(made.json()).toEqual({ file: "data", output: "data.age", keys: [a.uri, b.uri] });
    for (const how of ["--key b", "-i identity.txt"]) {
      expect(await run(`decrypt ${how} --context t=7 data.age -o back`)).toMatchObject({
        status: 0,
        stdout: "",
      });
      expect(read("back").equals(data)).toBe(true);
    }
    expect(statSync(join(cwd, "back")).mode & 0o777).toBe(0o600);
    expect((await run("decrypt --key a data.age")).status).toBe(3);
  });

  it("work in a pipe", async () => {
    const armored = await run("encrypt --key a --armor -", data);
    expect(armored.stdout).toMatch(/^-----BEGIN AGE/);
    expect((await run("decrypt --key a -", armored.bytes)).bytes.equals(data)).toBe(true);
  });

  it("leave no output after a cut or an alteration, and spare an earlier one", async () => {
    const file = await encrypt(a, data);
    write("cut.age", file.subarray(0, file.length - 30_000));
    file[3_000_000] ^= 1;
    write("altered.age", file);
    write("earlier", "kept");
    const before = readdirSync(cwd);
    for (const line of ["cut.age -o out", "altered.age -o out", "altered.age -o earlier"])
      expect(await run(`decrypt --key a ${line}`)).toMatchObject({
        status: 3,
        stderr: expect.stringContaining("damaged"),
      });
    expect(readdirSync(cwd)).toEqual(before);
    expect(`${read("earlier")}`).toBe("kept");
  });

  it("leave no plaintext behind when they are interrupted", async () => {
    const before = readdirSync(cwd);
    const { child, done } = startKeyhinge(["decrypt", "--key", "a", "-", "-o", "out"], { cwd });
    const file = await encrypt(a, data);
    await new Promise((resolve) => child.stdin.write(file.subarray(0, -100), resolve));
    expect(readdirSync(cwd)).not.toEqual(before);
    child.kill("SIGTERM");
    await done;
    expect(readdirSync(cwd)).toEqual(before);
  });

  it("never overwrite an input, under any name, or repeat a secret", async () => {
    linkSync(join(cwd, "data"), join(cwd, "link"));
    for (const line of [
      "encrypt --key a data -o link",
      "decrypt -i identity.txt data -o identity.txt",
      `decrypt -i ${recovery.identity} data`,
    ]) {
      const { status, stderr } = await run(line);
      expect(status).toBe(2);
      expect(stderr).not.toContain("SECRET-KEY");
    }
    expect(read("data").equals(data)).toBe(true);
  });
});

describe("keyhinge rewrap", () => {
  it("replaces each file that it can, keeps its mode and group, and leaves the rest untouched", async () => {
    write("one.age", await encrypt(a, data, { recipients: recovery.recipient }));
    chmodSync(join(cwd, "one.age"), 0o640);
    const gid = process.getuid!() === 0 ? 4242 : Math.max(...process.getgroups!());
    chownSync(join(cwd, "one.age"), -1, gid);
    const foreign = await encrypt([], "text", { recipients: recovery.recipient });
    write("two.age", foreign);
    const result = await run("rewrap --key a --to b one.age two.age");
    expect(result).toMatchObject({
      status: 3,
      stdout: `one.age: removed ${a.uri} (version 1); added ${b.uri} (version 1); kept X25519\n`,
      stderr: expect.stringContaining("two.age: None of the given keys"),
    });
    expect((await decrypt(b, read("one.age"))).equals(data)).toBe(true);
    expect(statSync(join(cwd, "one.age")).mode & 0o777).toBe(0o640);
    expect(statSync(join(cwd, "one.age")).gid).toBe(gid);
    expect(read("two.age")).toEqual(foreign);
  });

  it("does not remove KEYHINGE_KEY when an identity opens the file", async () => {
    write("three.age", await encrypt(a, "text", { recipients: recovery.recipient }));
    const args = ["rewrap", "-i", "identity.txt", "--to", "b", "three.age"];
    expect((await keyhinge(args, { cwd, env: { KEYHINGE_KEY: "a" } })).status).toBe(0);
    for (const key of [a, b]) expect(`${await decrypt(key, read("three.age"))}`).toBe("text");
  });

  it("works in a pipe, with its report kept out of the file", async () => {
    const { bytes, stderr } = await run("rewrap --key a --to b -", await encrypt(a, "text"));
    expect(`${await decrypt(b, bytes)}`).toBe("text");
    expect(stderr).toContain("removed");
  });
});
