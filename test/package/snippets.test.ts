import { spawnSync } from "node:child_process";
import { symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { codeBlocks, pages, project } from "../docs/pages.js";
import { root } from "../support/files.js";

test("the code on the backends' pages fits the published types", () => {
  const tsc = join(root, "node_modules/.bin/tsc");
  expect(spawnSync(tsc, { cwd: root }).status).toBe(0);
  const cwd = project();
  for (const scope of ["@aws-sdk", "@azure", "@google-cloud", "@types"])
    symlinkSync(join(root, "node_modules", scope), join(cwd, "node_modules", scope));
  const files = [...pages.keys()]
    .filter((page) => page.startsWith("docs/backends/"))
    .map((page) => {
      const file = page.replace(/.*\/(.*)\.md/, "$1.mts");
      writeFileSync(join(cwd, file), codeBlocks(page, "js").join(""));
      return file;
    });
  const options =
    "--noEmit --strict false --skipLibCheck --module nodenext --target es2022 --types node".split(" ");
  expect(spawnSync(tsc, [...options, ...files], { cwd, encoding: "utf8" })).toMatchObject({
    status: 0,
    stdout: "",
  });
});
