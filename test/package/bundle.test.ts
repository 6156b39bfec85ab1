import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { build } from "esbuild";
import { expect, onTestFinished, test } from "vitest";
import { startAwsFake } from "../fakes/aws/index.js";
import { root, tempFolder } from "../support/files.js";

const APPLICATION = `
  import { openKey } from "keyhinge/aws";
  import { signJwt, verifyJwt } from "keyhinge/jwt";
  openKey(process.env.SIGNING_KEY).then(async (key) => {
    await key.create({ type: "ec-p256" });
    const { payload } = await verifyJwt(await signJwt(key, { sub: "bundled" }), key);
    const digest = new Uint8Array(32);
    console.log(payload.sub, await key.verify({ digest }, await key.sign({ digest })));
  });`;

// The AWS SDK is CommonJS, so any ES module bundle of it needs a `require`.
const REQUIRE =
  'import { createRequire as makeRequire } from "node:module"; const require = makeRequire(import.meta.url);';

test.each([
  ["cjs", "app.cjs", ""],
  ["esm", "app.mjs", REQUIRE],
] as const)("an esbuild bundle (%s) of keyhinge/aws runs with no node_modules", async (format, file, js) => {
  const cwd = tempFolder();
  const { warnings } = await build({
    stdin: { contents: APPLICATION, resolveDir: root },
    outfile: join(cwd, file),
    bundle: true,
    minify: true,
    platform: "node",
    format,
    banner: { js },
  });
  expect(warnings).toEqual([]);
  const fake = await startAwsFake();
  onTestFinished(() => fake.close());
  const env = { ...process.env, ...fake.env, NODE_PATH: "", SIGNING_KEY: fake.keyUri("bundled") };
  const { stdout } = await promisify(execFile)(process.execPath, [file], { cwd, env });
  expect(stdout).toBe("bundled true\n");
});
