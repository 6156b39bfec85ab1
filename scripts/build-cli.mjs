// Builds the script that src/cli/main.cts starts, and V8's bytecode for the functions that signing a file runs.
import { execFileSync } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { build } from "esbuild";

/** Runs before the command line, and saves the bytecode of its script when it ends. */
const RECORDER = `
  const vm = process.getBuiltinModule("node:vm");
  vm.Script = class extends vm.Script {
    constructor(...parts) {
      super(...parts);
      const path = process.env.BYTECODE;
      process.on("exit", () => process.getBuiltinModule("node:fs").writeFileSync(path, this.createCachedData()));
    }
  };`;

const COMMONJS = {
  bundle: true,
  packages: "external",
  format: "cjs",
  platform: "node",
  target: "node20.19",
  logLevel: "warning",
};

/** The command line only measures intervals, and the global `performance` takes a millisecond to load. */
const CLOCK = "const performance = { now: () => process.uptime() * 1000 };";

export async function buildCli(version) {
  await build({ ...COMMONJS, entryPoints: ["src/cli/main.cts"], outfile: "dist/cli.cjs" });
  const { outputFiles } = await build({
    ...COMMONJS,
    entryPoints: ["src/cli/run.ts"],
    write: false,
    // A script made from bytecode cannot use import(), so packages are loaded by require().
    supported: { "dynamic-import": false },
    define: { PACKAGE_VERSION: JSON.stringify(version) },
    logOverride: { "empty-import-meta": "error" },
  });
  // ASCII needs no decoding, and esbuild leaves regular expressions as they are.
  const ascii = outputFiles[0].text.replace(
    /[\u0080-\uffff]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
  // V8 checks only the length of the source, so older bytecode must never outlive its script.
  rmSync("dist/cli", { recursive: true, force: true });
  mkdirSync("dist/cli");
  writeFileSync(
    "dist/cli/program.js",
    `(function (module, require) {\n"use strict";\n${CLOCK}\n${ascii}})\n`,
  );
  recordBytecode();
}

function recordBytecode() {
  const folder = mkdtempSync(join(tmpdir(), "keyhinge-build-"));
  try {
    const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    writeFileSync(join(folder, "key.pem"), privateKey.export({ type: "pkcs8", format: "pem" }));
    writeFileSync(join(folder, "message"), "message");
    writeFileSync(join(folder, "recorder.cjs"), RECORDER);
    const BYTECODE = resolve(`dist/cli/${process.version}-${process.platform}-${process.arch}.bytecode`);
    const sign = [resolve("dist/cli.cjs"), "sign", "--key", "key.pem", "message"];
    execFileSync(process.execPath, ["--require", "./recorder.cjs", ...sign], {
      cwd: folder,
      env: { ...process.env, BYTECODE },
    });
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
