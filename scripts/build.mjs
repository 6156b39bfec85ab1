// Bundles each entry, with shared code in chunks: Node loads a few files much faster than a hundred.
import { chmodSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname } from "node:path";
import { build } from "esbuild";
import { buildCli } from "./build-cli.mjs";

const manifest = JSON.parse(readFileSync("package.json", "utf8"));
const entryPoints = { "age-plugin": "src/cli/age-plugin.ts" };
for (const target of Object.values(manifest.exports)) {
  if (!target.types) continue;
  entryPoints[basename(target.default, ".js")] = target.types
    .replace("dist/types/", "")
    .replace(".d.ts", ".ts");
}

if (process.argv.includes("--clean")) rmSync("dist", { recursive: true, force: true });
const { outputFiles } = await build({
  entryPoints,
  outdir: "dist",
  chunkNames: "chunks/[name]-[hash]",
  bundle: true,
  splitting: true,
  packages: "external",
  format: "esm",
  platform: "node",
  target: "node20.19",
  logLevel: "warning",
  write: false,
});
for (const { path, text } of outputFiles) {
  mkdirSync(dirname(path), { recursive: true });
  // esbuild imports chunks for side effects, which ours lack, and users' bundlers warn of each such import.
  writeFileSync(path, text.replace(/^import "\.[^"]*\/chunk-\w+\.js";\n/gm, ""));
}
await buildCli(manifest.version);
for (const program of Object.values(manifest.bin)) chmodSync(program, 0o755);
