// The plugin protocol, with the client's side written out. Stock age drives it in the interop tests.
import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { bech32 } from "@scure/base";
import { describe, expect, it } from "vitest";
import { decodeReference, encodeReference, independentUri } from "../../src/cli/age-plugin/references.js";
import { openProvider } from "../../src/index.js";
import { root, tempFolder } from "../support/files.js";
import { rsaKey } from "../support/model-service.js";

const cwd = tempFolder();
const plugin = (args: string[], input = "") =>
  spawnSync(process.execPath, [join(root, "dist/age-plugin.js"), ...args], {
    cwd,
    input,
    encoding: "utf8",
    env: { ...process.env, HOME: tempFolder() },
  });
const base64 = (bytes) => Buffer.from(bytes).toString("base64").replace(/=+$/, "");
const command = (line: string, body = "") => `-> ${line}\n${body}\n`;
const [OK, DONE] = [command("ok"), command("done")];
const reference = (prefix: string, key: string) =>
  bech32.encode(prefix, bech32.toWords(Buffer.from(`\x01${JSON.stringify({ key })}`)), false);
const identityOf = (key: string) => reference("age-plugin-keyhinge-", key).toUpperCase();

/** Plays phase 1 and the replies, and gives the plugin's commands. */
function talk(machine: string, commands: string[], replies: string[]) {
  const { stdout, status, stderr } = plugin(
    [`--age-plugin=${machine}`],
    [...commands, DONE, ...replies].join(""),
  );
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
  return stdout.split(/^(?=-> )/m).map((raw) => {
    const [line, ...body] = raw.split("\n");
    return { raw, line: line.slice(3), text: Buffer.from(body.join(""), "base64").toString() };
  });
}

await (await openProvider(cwd)).create("aes", { type: "aes-256" });
const fileKeys = [base64(randomBytes(16)), base64(randomBytes(16))];
const wrapping = fileKeys.map((fileKey) => command("wrap-file-key", fileKey));

describe("age-plugin-keyhinge", () => {
  it("wraps and unwraps several files, past grease and foreign stanzas", () => {
    const identityFile = plugin(["--identity", "aes", "--context", "a=b"]).stdout;
    const [recipient, identity] = [/age1\w+/, /AGE-PLUGIN\S+/].map(
      (pattern) => pattern.exec(identityFile)![0],
    );
    const wrapped = talk(
      "recipient-v1",
      [command("grease x"), command(`add-recipient ${recipient}`), ...wrapping],
      [OK, OK],
    );
    const stanzas = [command("recipient-stanza 0 X25519 x"), wrapped[0].raw, wrapped[1].raw];
    const opened = talk("identity-v1", [command(`add-identity ${identity}`), ...stanzas], [OK, OK]);
    expect(opened.map(({ raw }) => raw)).toEqual([
      command("file-key 0", fileKeys[0]),
      command("file-key 1", fileKeys[1]),
      DONE,
    ]);

    const withoutContext = talk(
      "identity-v1",
      [command(`add-identity ${identityOf(join(cwd, "aes"))}`), wrapped[0].raw],
      [OK],
    );
    expect(withoutContext).toMatchObject([
      { line: "msg", text: expect.stringContaining("context") },
      { line: "done" },
    ]);
  });

  it("asks the client for a password", () => {
    const path = join(cwd, "locked.pem");
    writeFileSync(
      path,
      rsaKey(0).export({ type: "pkcs8", format: "pem", cipher: "aes-256-cbc", passphrase: "sesame" }),
    );
    const sent = talk(
      "recipient-v1",
      [command(`add-identity ${identityOf(path)}`), wrapping[0]],
      [command("ok", base64("sesame")), OK],
    );
    expect(sent.map(({ line }) => line.split(" ")[0])).toEqual([
      "request-secret",
      "recipient-stanza",
      "done",
    ]);
  });

  it("sends no stanza if one recipient fails", () => {
    const recipients = ["aes", "missing"].map((name) =>
      command(`add-recipient ${reference("age1keyhinge", join(cwd, name))}`),
    );
    expect(talk("recipient-v1", [...recipients, ...wrapping], [OK]).map(({ line }) => line)).toEqual([
      "error recipient 1",
      "done",
    ]);
  });

  it("refuses a recipient that would redirect a backend or read a secret", () => {
    for (const uri of [
      "hashivault://k?address=http://127.0.0.1:1",
      `pkcs11:object=k?module-path=${cwd}/none.so`,
    ]) {
      const sent = talk(
        "recipient-v1",
        [command(`add-recipient ${reference("age1keyhinge", uri)}`), wrapping[0]],
        [OK],
      );
      expect(sent[0]).toMatchObject({
        line: "error recipient 0",
        text: expect.stringContaining("may come from anybody"),
      });
    }
    expect(plugin(["--recipient", "aes?password-env=SECRET"]).status).toBe(3);
    expect(plugin(["--identity", "pkcs11:object=k?pin-value=8642"])).toMatchObject({
      status: 3,
      stderr: expect.not.stringContaining("8642"),
    });
  });

  it("refuses a recipient whose path names a stranger's host", () => {
    const hosts = [
      "awskms://kms.example/alias/k",
      "azurekms://v.vault.azure.net.example/k",
      "azurekms://127.0.0.1:1/k",
    ];
    for (const uri of [...hosts, "file://host/share/k", "file:////host/share/k", "\\\\host\\share\\k"])
      expect(() => decodeReference("recipient", reference("age1keyhinge", uri)), uri).toThrow(/that host/);
    for (const key of [
      "awskms:///alias/k",
      "arn:aws:kms:eu-west-1:1:alias/k",
      "https://v.vault.azure.net/keys/k",
      "file:///k",
    ])
      expect(
        decodeReference("recipient", encodeReference("recipient", { key, context: undefined })).key,
      ).toBe(key);
  });

  it("makes every path in an identity absolute", () => {
    const here = (name) => encodeURIComponent(resolve(name));
    expect(independentUri("pkcs11:object=k?module-path=m.so&pin-source=file:pin")).toBe(
      `pkcs11:object=k?module-path=${here("m.so")}&pin-source=${here("pin")}`,
    );
    expect(independentUri("hashivault://k?credential-file=token&role=r")).toBe(
      `hashivault://k?credential-file=${here("token")}&role=r`,
    );
  });

  it("reads ~/ in an identity as the home folder", () => {
    const key = pathToFileURL(join(homedir(), "keys/a")).href;
    const password = encodeURIComponent(join(homedir(), "password"));
    for (const path of ["file:~/keys/a", "~/keys/a"])
      expect(independentUri(`${path}?password-file=~/password`)).toBe(`${key}?password-file=${password}`);
  });

  it("lets age go on when an identity's key is gone or cannot be opened", () => {
    const aes = command(`add-identity ${identityOf(join(cwd, "aes"))}`);
    const [{ raw: stanza }] = talk("recipient-v1", [aes, wrapping[0]], [OK]);
    const broken = [join(cwd, "gone"), "config:unset"].map((uri) =>
      command(`add-identity ${identityOf(uri)}`),
    );
    const lines = (commands, count) =>
      talk("identity-v1", commands, Array(count).fill(OK)).map(({ line }) => line);
    expect(lines([...broken, stanza], 2)).toEqual(["msg", "msg", "done"]);
    expect(lines([...broken, aes, stanza], 3)).toEqual(["msg", "msg", "file-key 0", "done"]);
    expect(lines([...broken, command("recipient-stanza 0 X25519 x")], 0)).toEqual(["done"]);
  });

  it("reads no configuration from the folder that age starts it in", () => {
    writeFileSync(join(cwd, "keyhinge.json"), JSON.stringify({ keys: { planted: "aes" } }));
    const sent = talk(
      "recipient-v1",
      [command(`add-identity ${identityOf("config:planted")}`), wrapping[0]],
      [OK],
    );
    expect(sent[0]).toMatchObject({
      line: "error identity 0",
      text: expect.stringContaining("not configured"),
    });
  });

  it("reports a malformed stanza of ours, an unknown state machine and a client that leaves", () => {
    const commands = [
      command(`add-identity ${identityOf(join(cwd, "aes"))}`),
      command("recipient-stanza 0 a"),
      command("recipient-stanza 0 keyhinge/v1 x"),
    ];
    expect(talk("identity-v1", commands, [OK])[0].line).toBe("error stanza 0 1");
    const badTag = command("recipient-stanza 0 keyhinge/v1 x 1 A256GCM short");
    expect(talk("identity-v1", [commands[0], badTag], [OK])[0].line).toBe("error stanza 0 0");
    expect(plugin(["--age-plugin=identity-v2"]).status).toBe(2);
    expect(plugin(["--age-plugin=identity-v1"], "-> add-ide")).toMatchObject({ status: 3, stdout: "" });
  });
});
