import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { beforeAll, describe, expect, test } from "vitest";
import { root, tempFolder } from "../support/files.js";

const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
/** These entries import a vendor's package outright. */
const VENDOR_ENTRIES = ["aws", "azure", "google", "vault", "pkcs11", "windows", "artifact-signing"];
const entries = Object.keys(manifest.exports)
  .filter((entry) => ![...VENDOR_ENTRIES, "package.json"].includes(entry.slice(2)))
  .map((entry) => `keyhinge${entry.slice(1)}`);

const run = (cwd: string, program: string, ...args: string[]) =>
  execFileSync(program, args, { cwd, encoding: "utf8" });
const tool = (name: string) => join(root, "node_modules/.bin", name);

let tarball: string;
beforeAll(() => {
  const folder = tempFolder();
  run(root, "npm", "pack", "--silent", "--pack-destination", folder);
  tarball = join(folder, `keyhinge-${manifest.version}.tgz`);
});

test("publint and attw find nothing", () => {
  expect(run(root, tool("publint"), "run", tarball, "--strict")).toContain("All good");
  // The package is ES modules alone; `require` of it is tested below.
  expect(spawnSync(tool("attw"), [tarball, "--profile", "esm-only"], { encoding: "utf8" })).toMatchObject({
    status: 0,
  });
});

describe.each([
  ["npm pack", () => tarball],
  ["the git URL of the last commit", () => `git+${pathToFileURL(root)}`],
])("installed from %s", (_source, specifier) => {
  let project: string;
  const node = (...args: string[]) => run(project, process.execPath, ...args).trim();
  beforeAll(() => {
    project = tempFolder();
    writeFileSync(join(project, "package.json"), '{ "private": true }');
    run(project, "npm", "install", "--no-audit", "--no-fund", "--prefer-offline", specifier());
  }, 600_000);

  test("no vendor SDK comes with it", () => {
    const present = Object.keys(manifest.peerDependencies).filter((name) =>
      existsSync(join(project, "node_modules", name)),
    );
    expect(present).toEqual([]);
  });

  test.each([
    ["import", "module", (name: string) => `await import("${name}")`],
    ["require", "commonjs", (name: string) => `require("${name}")`],
  ])("every entry loads by %s, and signs", (_how, type, load) => {
    const script = `(async () => {
      ${entries.map(load).join(";")};
      const keys = await (${load("keyhinge")}).openProvider("memory:");
      await keys.create("a", { type: "ec-p256" });
      const token = await (${load("keyhinge/jwt")}).signJwt(keys.key("a"), {});
      console.log(await keys.verify("a", "data", await keys.sign("a", "data")), token.split(".").length);
    })()`;
    expect(node(`--input-type=${type}`, "-e", script)).toBe("true 3");
  });

  test("the command line signs and verifies, and names a missing SDK", () => {
    const keyhinge = (...args: string[]) =>
      spawnSync(join(project, "node_modules/.bin/keyhinge"), args, { cwd: project, encoding: "utf8" });
    expect(keyhinge("create", "keys/release", "--type", "ec-p256").status).toBe(0);
    expect(keyhinge("sign", "--key", "keys/release", "package.json").status).toBe(0);
    expect(keyhinge("verify", "--key", "keys/release", "package.json").status).toBe(0);
    const missing = keyhinge("info", "awskms:///alias/release?region=eu-west-1&endpoint=http://127.0.0.1:1");
    expect(missing).toMatchObject({
      status: 3,
      stderr: expect.stringContaining("npm install @aws-sdk/client-kms"),
    });
  });

  test("the types check without any vendor SDK, with skipLibCheck off", () => {
    const source = `${entries.map((name, index) => `export * as entry${index} from "${name}";`).join("\n")}
      import { openKey } from "keyhinge";
      const key = await openKey("hashivault://release", { token: "t", timeout: 1000 });
      export const signature: Uint8Array = (await key.sign("data", { algorithm: "PS256" })).signature;
      // @ts-expect-error
      await key.sign("data", { algorithm: "A256GCM" });`;
    writeFileSync(join(project, "consumer.mts"), source);
    const options = [
      "--noEmit",
      "--strict",
      "--skipLibCheck",
      "false",
      "--module",
      "nodenext",
      "--target",
      "es2022",
    ];
    const types = ["--types", "node", "--typeRoots", join(root, "node_modules/@types")];
    const result = spawnSync(tool("tsc"), [...options, ...types, "consumer.mts"], {
      cwd: project,
      encoding: "utf8",
    });
    expect(result).toMatchObject({ status: 0, stdout: "" });
  });
});
