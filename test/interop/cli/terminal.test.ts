// What happens only on a terminal, which script(1) provides.
import { spawn } from "node:child_process";
import { createPrivateKey, verify } from "node:crypto";
import { once } from "node:events";
import { describe, expect, onTestFinished, test } from "vitest";
import { workplace } from "../../cli/workplace.js";
import { PIN, startCscFake } from "../../fakes/csc/index.js";
import { cliPath } from "../../support/cli.js";
import { toolsMissing } from "../support/tools.js";

type Turn = [prompt: string, keys: string | (() => string)];

/** Runs a line of shell on a terminal, and types each answer once its prompt has shown. */
async function onTerminal(cwd: string, line: string, turns: Turn[] = [], env = {}) {
  const command = `keyhinge() { "$NODE" "$CLI" "$@"; }; ${line}`;
  const child = spawn("script", ["-qec", command, "/dev/null"], {
    cwd,
    env: { ...process.env, ...env, SHELL: "/bin/sh", TERM: "xterm", NODE: process.execPath, CLI: cliPath },
  });
  onTestFinished(() => void child.kill());
  let screen = "";
  let answered = 0;
  child.stdout.on("data", (chunk) => {
    screen += chunk;
    if (turns.length === 0 || !screen.includes(turns[0][0], answered)) return;
    answered = screen.length;
    const [, keys] = turns.shift()!;
    child.stdin.write(typeof keys === "string" ? keys : keys());
  });
  const [status] = await once(child, "close");
  expect(turns, screen).toEqual([]);
  return { status, screen };
}

describe.skipIf(toolsMissing("script"))("on a terminal", () => {
  function withLockedKey() {
    const place = workplace();
    place.write(
      "locked.pem",
      place.privateKey.export({ type: "pkcs8", format: "pem", cipher: "aes-256-cbc", passphrase: "sésame" }),
    );
    return place;
  }

  test("a password is asked for once, can be corrected, and is never shown", async () => {
    const { cwd, read, publicKey } = withLockedKey();
    const { status, screen } = await onTerminal(cwd, "keyhinge sign --key locked.pem app key.pem", [
      ["Password for ", "sésamx\x7fe\r"],
    ]);
    expect([status, screen.match(/Password for/g)!.length, screen.includes("sam")]).toEqual([0, 1, false]);
    expect(verify("sha256", read("app"), publicKey, read("app.sig"))).toBe(true);
  });

  test("the keyboard is found when standard input carries the data", async () => {
    const { cwd, read, publicKey } = withLockedKey();
    await onTerminal(cwd, "cat app | keyhinge sign --key locked.pem - > out", [
      ["Password for ", "sésame\r"],
    ]);
    expect(verify("sha256", read("app"), publicKey, read("out"))).toBe(true);
  });

  test("Ctrl-C ends the command and gives the echo back, and Ctrl-D gives no password", async () => {
    const { cwd } = withLockedKey();
    const { screen } = await onTerminal(cwd, "keyhinge info locked.pem; echo status $?; stty -a", [
      ["Password for ", "\x03"],
    ]);
    expect(screen).toMatch(/status 130.* echo /s);
    expect((await onTerminal(cwd, "keyhinge info locked.pem", [["Password for ", "\x04"]])).status).toBe(3);
  });

  test("a new password is typed twice, or left out", async () => {
    const { cwd, read, names } = workplace();
    const create = (name: string, ...answers: string[]) =>
      onTerminal(
        cwd,
        `keyhinge create ${name}`,
        answers.map((keys, at) => [at === 0 ? "New password" : "again", `${keys}\r`]),
      );
    expect((await create("slip.pem", "one", "two")).status).toBe(3);
    expect(names()).not.toContain("slip.pem");
    await create("locked.pem", "one", "one");
    expect(String(read("locked.pem"))).toContain("ENCRYPTED");
    expect(createPrivateKey({ key: read("locked.pem"), passphrase: "one" }).type).toBe("private");
    await create("open.pem", "");
    expect(createPrivateKey(read("open.pem")).type).toBe("private");
  });

  test("import asks for the file's password, then for a new one", async () => {
    const { cwd, read, privateKey } = withLockedKey();
    await onTerminal(cwd, "keyhinge import copy.pem locked.pem", [
      ["Password for locked.pem", "sésame\r"],
      ["New password", "\r"],
    ]);
    expect(createPrivateKey(read("copy.pem")).equals(privateKey)).toBe(true);
  });

  test("binary is refused, and text is shown", async () => {
    const { cwd, ok } = workplace();
    expect(await onTerminal(cwd, "keyhinge sign --key key.pem app -o -")).toEqual({
      status: 2,
      screen: expect.stringContaining("is a terminal"),
    });
    await ok("create a --type aes-256");
    await ok("wrap --key a app -o text");
    await ok("wrap --key a - -o escapes", { input: "\x1b[2J" });
    expect(await onTerminal(cwd, "keyhinge unwrap -q --key a text")).toEqual({
      status: 0,
      screen: "the release",
    });
    expect((await onTerminal(cwd, "keyhinge unwrap --key a escapes")).status).toBe(2);
  });

  test("progress is one line, which is cleared", async () => {
    const { screen } = await onTerminal(
      workplace().cwd,
      "mkfifo slow; (read go </dev/tty; echo data >slow) & keyhinge sign --key key.pem slow",
      [["\rsign: 1 s", "\r"]],
    );
    expect(screen).toContain("\r\x1b[Kslow: signed");
  });

  test("a signing service's PIN and one-time code are asked for once for many files", async () => {
    const fake = await startCscFake({ auth: "pin+otp", multisign: 10 });
    onTestFinished(async () => void (await fake.close()));
    const { cwd, ok } = workplace();
    const env = { ...fake.env, KEYHINGE_KEY: fake.envKeyUri("rsa") };
    const turns: Turn[] = [
      ["for 2 signatures", `${PIN}\r`],
      ["for 2 signatures", () => `${fake.factors.otp}\r`],
    ];
    const { status, screen } = await onTerminal(cwd, "keyhinge sign app key.pem", turns, env);
    expect([status, fake.faults.count("credentials/authorize"), screen.includes(PIN)]).toEqual([0, 1, false]);
    await ok("verify app key.pem", { env });
  });
});
