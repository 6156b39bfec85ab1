// Builds the command line for a quick start. What signing with a key file needs goes into one script, with V8's
// bytecode for it, which src/cli/main.cts runs. The other backends go into a second and all else into a third,
// each loaded when it is first wanted.
import { execFileSync } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { mkdirSync, mkdtempSync, promises, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative, resolve } from "node:path";
import { build } from "esbuild";

const FIRST_ROOTS = ["src/cli/run.ts", "src/cli/signature-formats/raw.ts", "providers/file/definition.ts"];

const COMMONJS = {
  bundle: true,
  packages: "external",
  format: "cjs",
  platform: "node",
  target: "node20.19",
  // A script made from bytecode cannot use import(), so packages are loaded by require().
  supported: { "dynamic-import": false },
  logOverride: { "empty-import-meta": "error" },
  logLevel: "warning",
};

/** Our code only measures intervals, and the global `performance` takes a millisecond to load. */
const CLOCK = "const performance = { now: () => process.uptime() * 1000 };";

/** `node:fs/promises`, loaded by its first call, which small files never make. */
const LAZY_FS_PROMISES = Object.keys(promises)
  .filter((name) => typeof promises[name] === "function")
  .map((name) => `export const ${name} = (...parts) => require("node:fs").promises.${name}(...parts);`)
  .join("\n");

/** Runs before the command line, and saves the bytecode of its script when it ends. */
const RECORDER = `const vm = require("node:vm");
vm.Script = class extends vm.Script {
  constructor(...parts) {
    super(...parts);
    if (!parts[1].filename.endsWith("first.js")) return;
    process.on("exit", () => require("node:fs").writeFileSync(process.env.BYTECODE, this.createCachedData()));
  }
};`;

export async function buildCli(version) {
  const { scriptOf, shared } = await partition();
  // V8 checks only the length of the source, so older bytecode must never outlive its script.
  rmSync("dist/cli", { recursive: true, force: true });
  mkdirSync("dist/cli", { recursive: true });
  for (const name of ["first", "services", "rest"]) {
    const code = await bundle(
      name,
      shared.filter((path) => scriptOf(path) === name),
      scriptOf,
      version,
    );
    writeFileSync(
      `dist/cli/${name}.js`,
      `(function (module, require) {\n"use strict";\n${CLOCK}\n${ascii(code)}})\n`,
    );
  }
  await build({ ...COMMONJS, entryPoints: ["src/cli/main.cts"], outfile: "dist/cli.cjs" });
  recordBytecode();
}

/** Which script has each source file, and the files that are asked for from outside their own script. */
async function partition() {
  const { metafile } = await build({
    ...COMMONJS,
    supported: {},
    entryPoints: [FIRST_ROOTS[0]],
    write: false,
    metafile: true,
  });
  const importsOf = (path) => metafile.inputs[path].imports.filter(({ external }) => !external);
  const first = new Set(FIRST_ROOTS);
  for (const path of first)
    for (const { kind, path: next } of importsOf(path)) if (kind !== "dynamic-import") first.add(next);
  const scriptOf = (path) =>
    first.has(path) ? "first" : /^(providers|src\/remote)\//.test(path) ? "services" : "rest";
  const crossing = Object.keys(metafile.inputs).flatMap((path) =>
    importsOf(path)
      .map((target) => target.path)
      .filter((target) => scriptOf(target) !== scriptOf(path)),
  );
  return { scriptOf, shared: [...new Set([FIRST_ROOTS[0], ...crossing])] };
}

/** One script, which exports these files. An import of a file in another becomes `require("SCRIPT:PATH")`. */
async function bundle(name, exported, scriptOf, version) {
  const rows = exported.map((path) => `"${name}:${path}": () => require("./${path}")`);
  const setup = (builder) => {
    builder.onResolve({ filter: /^\..*\.js$/ }, ({ resolveDir, path: written }) => {
      const path = relative(".", join(resolveDir, written)).replaceAll("\\", "/").replace(/\.js$/, ".ts");
      return scriptOf(path) === name ? undefined : { path: `${scriptOf(path)}:${path}`, external: true };
    });
    if (name !== "first") return;
    builder.onResolve({ filter: /^node:fs\/promises$/ }, ({ path }) => ({ path, namespace: "lazy" }));
    builder.onLoad({ filter: /./, namespace: "lazy" }, () => ({ contents: LAZY_FS_PROMISES }));
  };
  const { outputFiles } = await build({
    ...COMMONJS,
    stdin: { contents: `export const modules = { ${rows.join(", ")} };`, resolveDir: "." },
    define: { PACKAGE_VERSION: JSON.stringify(version) },
    plugins: [{ name: "scripts", setup }],
    write: false,
  });
  return outputFiles[0].text;
}

/** ASCII needs no decoding, and esbuild leaves regular expressions as they are. */
function ascii(code) {
  return code.replace(/[\u0080-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** V8 compiles a function when it is first called, so the bytecode comes from a real run. */
function recordBytecode() {
  const folder = mkdtempSync(join(tmpdir(), "keyhinge-build-"));
  try {
    const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    writeFileSync(join(folder, "key.pem"), privateKey.export({ type: "pkcs8", format: "pem" }));
    writeFileSync(join(folder, "message"), "message");
    writeFileSync(join(folder, "recorder.cjs"), RECORDER);
    const BYTECODE = resolve(`dist/cli/first.js.${process.version}-${process.platform}-${process.arch}`);
    const sign = [resolve("dist/cli.cjs"), "sign", "--key", "key.pem", "message"];
    execFileSync(process.execPath, ["--require", "./recorder.cjs", ...sign], {
      cwd: folder,
      env: { ...process.env, BYTECODE },
    });
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
