import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join, posix } from "node:path";
import { expect, test } from "vitest";
import { root, tempFolder } from "../support/files.js";
import { publicSurface } from "./declarations.js";

// Every line of the snapshot is a promise to users. After adding to it on purpose: npm test -- test/api -u
test("the public API is the one in the snapshot", async () => {
  const folder = tempFolder();
  const compiler = join(root, "node_modules/typescript/bin/tsc");
  execFileSync(process.execPath, [compiler, "--removeComments", "--outDir", folder], { cwd: root });
  const { exports } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  const entries = Object.entries<any>(exports)
    .filter(([, { types }]) => types)
    .map(([entry, { types }]) => [
      posix.join("keyhinge", entry),
      join(folder, types.replace("dist/types", "")),
    ]);
  await expect(publicSurface(Object.fromEntries(entries))).toMatchFileSnapshot("public-api.txt");
});
