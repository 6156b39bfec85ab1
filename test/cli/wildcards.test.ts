import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { expandWildcards } from "../../src/cli/wildcards.js";
import { tempFolder } from "../support/files.js";

const FILES = [
  "b.exe",
  "A (1).EXE",
  ".hidden.exe",
  "b.exe.sig",
  "bxexe",
  "x64/c.dll",
  "x86/c.dll",
  "arm/d.dll",
];

test.each([
  ["*.exe", ["A (1).EXE", "b.exe"]],
  ["a (?).*", ["A (1).EXE"]],
  ["*/c.dll", ["x64/c.dll", "x86/c.dll"]],
  ["x6?\\*", ["x64/c.dll"]],
  [".*", [".hidden.exe"]],
  ["*.msi", ["*.msi"]],
  ["missing.exe", ["missing.exe"]],
])("%s gives %j", (pattern, names) => {
  const folder = tempFolder();
  for (const name of FILES) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), "");
  }
  expect(expandWildcards(join(folder, pattern))).toEqual(names.map((name) => join(folder, name)));
});
