// Usage: npm run bench [-- CASE...]. Each case has a process of its own, so that none warms or burdens another.
import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { basename, join } from "node:path";
import { Missing, root, run } from "./measure.mjs";

const [first, second] = process.argv.slice(2);
if (first === "--case") {
  try {
    await (await import(`./cases/${second}.mjs`)).default();
  } catch (error) {
    if (!(error instanceof Missing)) throw error;
    console.log(`| ${second}: not run, for lack of ${error.message} | | | | |`);
  }
} else {
  const all = readdirSync(join(root, "bench/cases")).map((file) => basename(file, ".mjs"));
  const chosen = first ? process.argv.slice(2) : all;
  const unknown = chosen.find((name) => !all.includes(name));
  if (unknown) throw new Error(`There is no case ${unknown}. Use one of: ${all.join(", ")}.`);

  run(process.execPath, ["scripts/build.mjs"], { cwd: root });
  console.log(`Node ${process.versions.node}, ${availableParallelism()} cores of ${cpus()[0]?.model}\n`);
  console.log("| Case | keyhinge | Baseline | Ratio | Target |\n|---|---|---|---|---|");
  for (const name of chosen) {
    const { status } = spawnSync(process.execPath, [import.meta.filename, "--case", name], {
      stdio: "inherit",
      // Extra CA certificates slow every start of Node, which would skew the ratios either way.
      env: { ...process.env, NODE_NO_WARNINGS: "1", NODE_EXTRA_CA_CERTS: undefined },
    });
    if (status !== 0) process.exitCode = 1;
  }
}
