// The commands for certificates, CMS and Authenticode.
import { X509Certificate } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { executable } from "../authenticode/samples.js";
import { startCscFake } from "../fakes/csc/index.js";
import { startTimestampFake } from "../fakes/timestamp/index.js";
import { keyhinge } from "../support/cli.js";
import { tempFolder } from "../support/files.js";
import { ecKey, keyFileOf, type Pki, testPki } from "../x509/pki.js";

let pki: Pki;
beforeAll(async () => {
  pki = await testPki();
});

/** A folder with these files, in which `run` takes a command's words, with the signer as `KEYHINGE_KEY`. */
function workspace(files: Record<string, string | Buffer> = {}) {
  const cwd = tempFolder();
  const write = (name: string, content: string | Buffer) => writeFileSync(join(cwd, name), content);
  for (const [name, content] of Object.entries({ "root.pem": String(pki.roots), ...files }))
    write(name, content);
  return {
    write,
    read: (name: string) => readFileSync(join(cwd, name)),
    has: (name: string) => existsSync(join(cwd, name)),
    run: (words: string, { env = {}, input = undefined as Buffer | string | undefined } = {}) =>
      keyhinge(words.split(" "), { cwd, input, env: { KEYHINGE_KEY: pki.signer.uri, ...env } }),
  };
}

describe("csr and cert", () => {
  test("make a root, a request and a chain that signs", async () => {
    const pem = () => readFileSync(keyFileOf(ecKey()));
    const { run, read } = workspace({ "ca.key": pem(), "app.key": pem(), "a.exe": executable() });
    const ca = await run(
      "cert -k ca.key --subject CN=CA --preset ca --path-length 0 --serial 0x1f --not-after 2070-01-01 -o ca.pem --json",
    );
    expect(ca.json()).toMatchObject({
      subject: "CN=CA",
      serialNumber: "1F",
      notAfter: "2070-01-01T00:00:00.000Z",
      output: "ca.pem",
    });
    const csr = await run(
      "csr -k app.key --subject CN=App,C=US --preset code-signing --san a.example,IP:::1 --san b.example",
    );
    await run("cert -k ca.key?certificate=ca.pem --csr - --days 2 --chain -o chain.pem", {
      input: csr.stdout,
    });
    expect(new X509Certificate(read("chain.pem")).subjectAltName).toBe(
      "DNS:a.example, IP Address:0:0:0:0:0:0:0:1, DNS:b.example",
    );
    expect(String(read("chain.pem")).endsWith(String(read("ca.pem")))).toBe(true);
    await run("sign --format authenticode -k app.key?certificate=chain.pem a.exe");
    expect((await run("verify --format authenticode --ca ca.pem a.exe")).stdout).toBe(
      "a.exe: valid, signed by CN=App, C=US; no timestamp; revocation not checked\n",
    );
  });
});

describe("--format cms", () => {
  test("is valid only under --ca or a key, and only for the same content", async () => {
    const { run, write } = workspace({ a: "content" });
    await run("sign --format cms --pem a");
    expect((await run("verify --format cms --ca root.pem a --json")).json()).toMatchObject([
      {
        ok: true,
        trusted: true,
        revocation: "not-checked",
        signers: [{ chain: [{ subject: "CN=Signer" }, {}, { subject: "CN=Root" }] }],
      },
    ]);
    expect(await run("verify --format cms a")).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("with the given key"),
    });
    expect(await run("verify --format cms a", { env: { KEYHINGE_KEY: "" } })).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(/NOT TRUSTED.*--ca or --key/),
    });
    write("a", "changed");
    expect(await run("verify --format cms --ca root.pem a")).toMatchObject({
      status: 1,
      stdout: expect.stringContaining("INVALID"),
    });
  });

  test("passes attached content through pipes, and writes none that is not trusted", async () => {
    const { run, has } = workspace();
    const input = (await run("sign --format cms --attached -", { input: "content" })).bytes;
    expect(await run("verify --format cms --attached --ca root.pem -o - -", { input })).toMatchObject({
      status: 0,
      stdout: "content",
    });
    expect(
      (await run("verify --format cms --attached --ca root.pem --at 2080-01-01 -o out -", { input })).status,
    ).toBe(1);
    expect(has("out")).toBe(false);
  });

  test.each([
    ["--crl empty a", "Cannot use --crl empty"],
    ["--signature empty a", "it is empty"],
    ["a", "add --attached"],
  ])("verify %s names the cause", async (words, message) => {
    const { stdout, stderr } = await workspace({ a: "a", empty: "" }).run(
      `verify --format cms --ca root.pem ${words}`,
    );
    expect(stdout + stderr).toContain(message);
  });

  test("asks a signing service for one approval for all files", async () => {
    const fake = await startCscFake();
    onTestFinished(async () => void (await fake.close()));
    const { run } = workspace({ a: "a", b: "b", c: "c" });
    const env = {
      ...fake.env,
      KEYHINGE_KEY: fake.envKeyUri("rsa"),
      KEYHINGE_PASSWORD: fake.options.password,
    };
    const { stdout, stderr } = await run("sign --format cms a b c", { env });
    expect(stdout.match(/signed as/g), stderr).toHaveLength(3);
    expect(fake.faults.count("credentials/authorize")).toBe(1);
  });
});

describe("--format authenticode", () => {
  test("reports each file, signs the good ones through a fallback authority, and exits 3", async () => {
    const [broken, working] = [
      await startTimestampFake(pki.authority),
      await startTimestampFake(pki.authority),
    ];
    onTestFinished(() => void [broken.close(), working.close()]);
    broken.misdeed = "html";
    const { run, read } = workspace({ "a.exe": executable(), "bad.exe": "MZ", "b.ps1": "'é'" });
    const signed = await run(
      `sign --format authenticode --timestamp ${broken.url} --timestamp ${working.url} --description Acme --json a.exe bad.exe b.ps1`,
    );
    expect([signed.status, String(read("bad.exe"))]).toEqual([3, "MZ"]);
    expect(signed.json()).toMatchObject([
      { file: "a.exe", ok: true, type: "pe", signer: "CN=Signer", timestamp: expect.any(String) },
      { file: "bad.exe", ok: false, error: { code: "INTEGRITY" } },
      { file: "b.ps1", ok: true },
    ]);
    expect(signed.stderr).toMatch(/next authority is tried.*byte order mark/s);
    const verified = await run("verify --format authenticode --ca root.pem --json a.exe bad.exe");
    expect(verified.status).toBe(1);
    expect(verified.json()).toMatchObject([
      {
        valid: true,
        signers: [{ description: "Acme", timestamp: { trusted: true, authority: "CN=Authority" } }],
      },
      { valid: false },
    ]);
  });

  test("with -o leaves the input, and never writes over the key", async () => {
    const { run, read } = workspace({ "a.exe": executable() });
    expect((await run("sign --format authenticode a.exe -o b.exe")).stdout).toBe(
      "a.exe: signed as CN=Signer, without a timestamp, to b.exe\n",
    );
    expect(read("a.exe")).toEqual(executable());
    expect((await run("verify --format authenticode b.exe")).status).toBe(0);
    expect((await run(`sign --format authenticode a.exe -o ${pki.signer.keyFile}`)).status).toBe(2);
  });
});

test.each([
  ["cert", "--subject"],
  ["csr --subject Acme", "TYPE=value"],
  ["cert --subject CN=a --days soon", "--days"],
  ["sign --format cms --timestamp tsa.invalid a", "--timestamp takes a URL"],
  ["sign --format cms --timestamp-rate 1 a", "Add --timestamp"],
  ["sign --format authenticode -", "Name a file"],
  ["sign --format authenticode --url nowhere a", "--url takes"],
  ["verify --format cms --crl a a", "Add --ca"],
  ["verify --format cms --ca root.pem --purpose codesigning a", 'Did you mean "codeSigning"'],
])("%s is wrong usage", async (words, message) => {
  expect(await workspace().run(words)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
});
