// The manual's code runs as it is written, in a project that has the keys and files that it names.
import { execFile } from "node:child_process";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { openKey } from "../../src/index.js";
import { executable } from "../authenticode/samples.js";
import { startVaultFake } from "../fakes/vault/index.js";
import { keyhingeOk } from "../support/cli.js";
import { root } from "../support/files.js";
import { codeBlocks, pages, project } from "./pages.js";

const PASSWORD = "correct horse";
const PFX = "signing.pfx?password-env=PFX_PASSWORD";
const ENVIRONMENT = { PFX_PASSWORD: PASSWORD, PRIMARY_KEY: PFX, STANDBY_KEY: PFX };

let roots: string;
beforeAll(async () => {
  const key = await openKey(join(root, "examples/sample/throwaway.pfx"), { password: PASSWORD });
  roots = String((await key.certificates()).at(-1));
});

function preparedProject() {
  const folder = project();
  copyFileSync(join(root, "examples/sample/throwaway.pfx"), join(folder, "signing.pfx"));
  for (const name of ["shop.dump", "app.tar.gz"]) writeFileSync(join(folder, name), `the content of ${name}`);
  writeFileSync(join(folder, "app.exe"), executable());
  writeFileSync(join(folder, "roots.pem"), roots);
  return folder;
}

// A backend's page names a live service, so its code is only type-checked, in test/package.
const snippets = [...pages.keys()]
  .filter((page) => !page.startsWith("docs/backends/"))
  .flatMap((page) => codeBlocks(page, "js").map((code, index) => ({ page, number: index + 1, code })));

test.each(snippets)("$page, block $number", async ({ page, code }) => {
  const cwd = preparedProject();
  // A comment on the page says how each key was made.
  for (const command of new Set(pages.get(page)!.match(/(?<=; \/\/ keyhinge )create .*/g)))
    await keyhingeOk(command.split(" "), { cwd });
  writeFileSync(join(cwd, "snippet.mjs"), code);
  const env = { ...process.env, ...ENVIRONMENT };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, ["snippet.mjs"], { cwd, env });
  expect(stderr).toBe("");
  const promised = [...code.matchAll(/console\.log\(.*\); \/\/ (true|false)$/gm)].map(([, value]) => value);
  expect(stdout.split("\n").filter((line) => /^(true|false)$/.test(line))).toEqual(promised);
});

test("the README's commands take a PFX to Vault, and encrypt a file", async () => {
  const vault = await startVaultFake();
  onTestFinished(() => vault.close());
  const cwd = preparedProject();
  const env: Record<string, string> = { ...vault.env, KEYHINGE_PASSWORD: PASSWORD };
  for (const line of codeBlocks("README.md", "sh").join("").replace(/ +#.*/g, "").split("\n")) {
    const [, name, value] = /^export (\w+)=(.*)/.exec(line) ?? [];
    if (name) env[name] = value;
    if (!line.startsWith("npx keyhinge ")) continue;
    await keyhingeOk(
      line
        .replace(/"\$(\w+)"/g, (_, name) => env[name])
        .split(" ")
        .slice(2),
      { cwd, env },
    );
  }
  expect(vault.faults.requests.map(({ operation }) => operation).join()).toContain("sign");
  await keyhingeOk(["verify", "--key", "signing.pfx", "app.tar.gz"], { cwd, env });
  expect(readFileSync(join(cwd, "restored.tar.gz"), "utf8")).toBe("the content of app.tar.gz");
});
