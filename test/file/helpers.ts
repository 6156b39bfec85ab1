import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { join, relative } from "node:path";
import { pathToFileURL } from "node:url";
import { root } from "../support/files.js";

export const posix = process.platform !== "win32";

export async function all<Item>(items: AsyncIterable<Item>) {
  const list: Item[] = [];
  for await (const item of items) list.push(item);
  return list;
}

/** Every file and folder below `folder`, with the text of each file. */
export function contentsOf(folder: string) {
  const entries = readdirSync(folder, { recursive: true, withFileTypes: true }).map((entry) => {
    const path = join(entry.parentPath, entry.name);
    return [relative(folder, path), entry.isFile() ? readFileSync(path, "utf8") : "(folder)"];
  });
  return Object.fromEntries(entries) as Record<string, string>;
}

/** Runs `script` in a process of its own, with the built package's provider for `folder` as `provider`. */
export function inAnotherProcess(folder: string, script: string, prelude = "") {
  const code = `${prelude}
    const { openProvider } = await import(${JSON.stringify(pathToFileURL(join(root, "dist/index.js")))});
    const provider = await openProvider(${JSON.stringify(folder)});
    ${script}`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", code], {
    stdio: ["pipe", "pipe", "inherit"],
  });
  let output = "";
  child.stdout.on("data", (chunk) => {
    output += chunk;
  });
  const done = once(child, "close").then(([status]) => ({
    status,
    lines: output.split("\n").filter(Boolean),
  }));
  return { child, done };
}
