import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parseArguments } from "../../src/cli/arguments.js";
import { UsageError } from "../../src/cli/command.js";
import { COMMANDS, selectForm } from "../../src/cli/command-table.js";
import { dateOf, recordOf, secondsOf } from "../../src/cli/flags.js";
import { root } from "../support/files.js";
import { workplace } from "./workplace.js";

/** Parses the first keyhinge command in a line of shell, as the command line would. */
async function parse(line: string) {
  const words = [...line.slice(line.search(/keyhinge [a-z]/)).matchAll(/'([^']*)'|"([^"]*)"|\S+/g)].map(
    (match) => match[1] ?? match[2] ?? match[0],
  );
  const end = words.findIndex((word) => /^([|>#]|>>|<|&&|&)$/.test(word));
  const [, first, ...rest] = words.slice(0, end < 0 ? undefined : end);
  const forms = COMMANDS.get(first) ?? COMMANDS.get(`${first} ${rest.shift()}`)!;
  return parseArguments(await forms[selectForm(forms, rest)](), rest);
}

describe("arguments", () => {
  test.each([
    ["sign -k a -o - f", { key: "a", output: "-" }, ["f"]],
    ["sign f --key=a=b -oout --base64", { key: "a=b", output: "out", base64: true }, ["f"]],
    ["sign --format=raw -- --format cms -", { format: "raw" }, ["--format", "cms", "-"]],
    ["wrap --aad=--raw f", { aad: "--raw" }, ["f"]],
    ["create k --tag a=1 --tag b=", { tag: ["a=1", "b="], hsm: false }, ["k"]],
  ])("%s", async (line, values, operands) => {
    expect(await parse(`keyhinge ${line}`)).toMatchObject({ values, operands });
  });

  test.each([
    ["sign", "FILE is missing"],
    ["import k", "FILE is missing"],
    ["info a b", "too many arguments"],
    ["sign --kye a f", 'Did you mean "--key"'],
    ["sign --key --base64 f", "--key needs its KEY"],
    ["sign f --key", "--key needs its KEY"],
    ["sign --key '' f", "--key is empty"],
    ["sign --key a --key b f", "given twice"],
    ["sign --base64=no f", "takes no value"],
    ["sign --format cmz f", 'Did you mean "cms"'],
    ["sign --constructor f", "no option"],
    ["create k --type rsa-1024", "--type cannot be"],
    ["csr --key k", "--subject"],
  ])("%s is refused", async (line, complaint) => {
    await expect(parse(`keyhinge ${line}`)).rejects.toThrow(complaint);
  });

  test("any arguments are parsed or refused as wrong usage", async () => {
    const command = await COMMANDS.get("sign")![""]();
    const word = fc.oneof(
      fc.constantFrom("-", "--", "-k", "--key", "--json", "-q", "--key="),
      fc.string({ unit: "binary" }).map((text) => `-${text}`),
      fc.string(),
    );
    const property = fc.property(fc.array(word), (args) => {
      try {
        parseArguments(command, args);
      } catch (error) {
        expect(error).toBeInstanceOf(UsageError);
        expect((error as Error).message).not.toMatch(/\p{Cc}/u);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });

  test("durations, dates and records", () => {
    expect(["500ms", "30", "1.5m", "90d"].map((text) => secondsOf("x", text))).toEqual([
      0.5, 30, 90, 7_776_000,
    ]);
    for (const text of ["0", "-1", "1y", "1e3"]) expect(() => secondsOf("x", text)).toThrow(UsageError);
    expect(dateOf("x", "2030-01-31T12:00+02:00").toJSON()).toBe("2030-01-31T10:00:00.000Z");
    for (const text of ["2030-02-30", "01/02/2030", "2030-01-31T12:00", "2030-01-31T25:00Z"])
      expect(() => dateOf("x", text)).toThrow(UsageError);
    expect(Object.entries(recordOf("x", ["__proto__=a=b"]))).toEqual([["__proto__", "a=b"]]);
    expect(() => recordOf("x", ["a=1", "a=2"])).toThrow("twice");
  });
});

describe("help", () => {
  const { run, ok } = workplace();

  test("every form of every command has examples that parse", async () => {
    for (const [name, forms] of COMMANDS) {
      for (const load of Object.values(forms)) {
        const { examples } = await load();
        expect(examples.join("\n")).toContain(`keyhinge ${name}`);
        for (const example of examples.filter((line) => /keyhinge [a-z]/.test(line)))
          await expect(parse(example), example).resolves.toBeDefined();
      }
    }
  });

  test("the manual names every command, and its examples parse", async () => {
    const manual = readFileSync(join(root, "docs/cli.md"), "utf8");
    for (const name of COMMANDS.keys()) expect(manual).toMatch(new RegExp(`(\`|keyhinge )${name}\\b`));
    for (const line of manual.match(/^(\$ )?keyhinge [a-z].*/gm)!)
      await expect(parse(line), line).resolves.toBeDefined();
  });

  test("lists the commands, on stdout when asked for", async () => {
    const { stdout } = await ok("--help");
    for (const name of COMMANDS.keys()) expect(stdout).toContain(`  ${name} `);
    expect(await run([])).toMatchObject({ status: 2, stdout: "", stderr: stdout });
  });

  test("shows every form of a command, or the one selected", async () => {
    expect((await ok("help sign")).stdout).toMatch(
      /--base64.*Examples:.*sign --format cms.*--timestamp.*--json/s,
    );
    expect((await ok("sign --format cms -h")).stdout).not.toContain("authenticode [options]");
    expect((await ok("jwt --help")).stdout).toMatch(/jwt sign.*jwt verify/s);
  });

  test("--version", async () => {
    expect((await ok("--version")).stdout).toBe(
      `${JSON.parse(readFileSync(join(root, "package.json"), "utf8")).version}\n`,
    );
  });

  test.each([
    ["sing app", 'Did you mean "sign"'],
    ["jwt", "jwt sign or jwt verify"],
    ["sign app", "KEYHINGE_KEY"],
    ["sign --key key.pem --algorithm ES265 app", 'Did you mean "ES256"'],
    ["verify --ca roots.pem app", "verify --format cms and verify --format authenticode"],
    ["sign --password=hunter2 app", "KEYHINGE_PASSWORD"],
  ])("%s exits 2", async (line, complaint) => {
    const { status, stdout, stderr } = await run(line);
    expect([status, stdout]).toEqual([2, ""]);
    expect(stderr).toContain(complaint);
    expect(stderr).not.toContain("hunter2");
  });

  test("with --json, a failure is JSON too", async () => {
    expect((await run("--json info")).json().error).toMatchObject({ code: "USAGE" });
    const missing = await run("info absent --json");
    expect([missing.status, missing.json().error.code]).toEqual([3, "NOT_FOUND"]);
  });
});

test("a verify that can never finish does not exit with 0", async () => {
  const { write, path, run } = workplace();
  write("app.sig", "");
  write("stall.cjs", 'require("node:fs/promises").open = () => new Promise(() => {});');
  const env = { NODE_OPTIONS: `--require ${JSON.stringify(path("stall.cjs"))}` };
  expect(await run("verify --key key.pem app", { env })).toMatchObject({ status: 3, stdout: "", stderr: "" });
});
