import { mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { median, report, root, run } from "../measure.mjs";

function megabytes(folder) {
  const files = readdirSync(folder, { recursive: true }).map((name) => statSync(join(folder, name)));
  return files.reduce((sum, file) => sum + (file.isFile() ? file.size : 0), 0) / 1e6;
}

/** The median of fresh processes. A first import starts Node's loader, so that it is not counted. */
function importTime(name) {
  const script = `await import("./package.json", { with: { type: "json" } });
    const start = performance.now(); await import("${name}"); console.log(performance.now() - start);`;
  const once = () =>
    Number(run(process.execPath, ["--input-type=module", "-e", script], { cwd: root }).stdout);
  return median(Array.from({ length: 15 }, once));
}

export default async () => {
  const times = { ours: importTime("keyhinge"), theirs: importTime("@aws-sdk/client-kms"), unit: " ms" };
  report("Import of `keyhinge`", times, { against: "`@aws-sdk/client-kms`" });

  const cwd = mkdtempSync(join(tmpdir(), "keyhinge-bench-"));
  try {
    run("npm", ["pack", "--silent", "--pack-destination", cwd], { cwd: root });
    const [tarball] = readdirSync(cwd);
    writeFileSync(join(cwd, "package.json"), '{ "private": true }');
    run("npm", ["install", "--no-audit", "--no-fund", "--no-bin-links", "--prefer-offline", `./${tarball}`], {
      cwd,
    });
    report("Installed size, alone", { ours: megabytes(join(cwd, "node_modules/keyhinge")), unit: " MB" });
    report("Installed size, with dependencies", { ours: megabytes(join(cwd, "node_modules")), unit: " MB" });
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
};
