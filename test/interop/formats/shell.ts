import { spawnSync } from "node:child_process";
import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { cliPath } from "../../support/cli.js";
import { root, tempFolder } from "../../support/files.js";

/** A shell in an empty home folder, with our two programs on its PATH as `npm install -g` would put them. */
export function userShell() {
  const home = tempFolder();
  mkdirSync(join(home, "bin"));
  symlinkSync(cliPath, join(home, "bin/keyhinge"));
  symlinkSync(join(root, "dist/age-plugin.js"), join(home, "bin/age-plugin-keyhinge"));
  const env: Record<string, string | undefined> = {
    ...process.env,
    HOME: home,
    PATH: `${home}/bin:${process.env.PATH}`,
    EXAMPLES: join(root, "examples"),
    SSH_AUTH_SOCK: undefined,
  };
  const attempt = (script: string) =>
    spawnSync("bash", ["-euo", "pipefail", "-c", script], {
      cwd: home,
      env,
      encoding: "utf8",
      timeout: 100_000,
    });

  /** What the script prints. Any command that fails, fails the test. */
  function sh(script: string) {
    const { status, stdout, stderr } = attempt(script);
    if (status !== 0) throw new Error(`${script}\nexited ${status}:\n${stderr}${stdout}`);
    return stdout;
  }
  return { home, env, sh, attempt };
}
