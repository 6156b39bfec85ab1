import { mkdirSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { root, tempFolder } from "../support/files.js";

const inDocs = readdirSync(join(root, "docs"), { recursive: true, encoding: "utf8" });

/** Every page of the manual: its path from the root, and its text. */
export const pages = new Map(
  [
    "README.md",
    "CONTRIBUTING.md",
    ...inDocs.filter((name) => name.endsWith(".md")).map((name) => `docs/${name}`),
  ].map((path) => [path, readFileSync(join(root, path), "utf8")]),
);

/** A page's code blocks in these languages. */
export const codeBlocks = (page: string, ...languages: string[]) =>
  [...pages.get(page)!.matchAll(/^```(\w+)\n(.*?)^```$/gms)]
    .filter(([, language]) => languages.includes(language))
    .map(([, , code]) => code);

/** An empty project in which this checkout is installed. */
export function project() {
  const folder = tempFolder();
  mkdirSync(join(folder, "node_modules"));
  symlinkSync(root, join(folder, "node_modules/keyhinge"), "junction");
  return folder;
}
