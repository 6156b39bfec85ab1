import { execFile } from "node:child_process";
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, test } from "vitest";
import { verifyAuthenticode } from "../../src/formats/authenticode/index.js";
import { executable } from "../authenticode/samples.js";
import { fixture } from "../authenticode/support.js";
import { startTimestampFake } from "../fakes/timestamp/index.js";
import { cliPath } from "../support/cli.js";
import { root, tempFolder } from "../support/files.js";
import { type Pki, scratchFile, testPki } from "../x509/pki.js";

const run = promisify(execFile);
let pki: Pki;
let authority: Awaited<ReturnType<typeof startTimestampFake>>;
let env: NodeJS.ProcessEnv;
beforeAll(async () => {
  pki = await testPki();
  authority = await startTimestampFake(pki.authority);
  env = { ...process.env, KEYHINGE_KEY: pki.signer.uri, TIMESTAMP_URL: authority.url };
});
afterAll(() => authority.close());

const stampedBy = (description?: string) => [{ trusted: true, description, timestamp: { trusted: true } }];

test.skipIf(process.platform === "win32").each(["aws", "azure", "google"])(
  "the keyhinge steps of the %s workflow sign a release",
  async (cloud) => {
    const workflow = readFileSync(join(root, "examples/github-actions", `${cloud}.yml`), "utf8");
    const steps = [...workflow.matchAll(/- run: npx --no keyhinge (.*)/g)].map(
      ([, words]) => `"$0" "$1" ${words}`,
    );
    const cwd = tempFolder();
    mkdirSync(join(cwd, "dist"));
    writeFileSync(join(cwd, "dist/app.exe"), executable());
    copyFileSync(fixture("unsigned.msi"), join(cwd, "dist/setup.msi"));
    const { stdout } = await run("sh", ["-ec", steps.join("\n"), process.execPath, cliPath], { cwd, env });
    expect(stdout).toContain("dist/app.exe: valid");
    expect(
      (await verifyAuthenticode(join(cwd, "dist/setup.msi"), { roots: pki.roots })).signers,
    ).toMatchObject(stampedBy());
  },
);

test("the electron-builder hook signs what it is called with, and lets the process end", async () => {
  const path = scratchFile("app.exe", executable());
  const hook = pathToFileURL(join(root, "examples/electron-builder/sign.mjs"));
  const task = { path, name: "Acme", site: null, hash: "sha256", isNest: false };
  await run(
    process.execPath,
    ["-e", `import("${hook}").then((hook) => hook.default(${JSON.stringify(task)}))`],
    { env },
  );
  expect((await verifyAuthenticode(path, { roots: pki.roots })).signers).toMatchObject(stampedBy("Acme"));
});
