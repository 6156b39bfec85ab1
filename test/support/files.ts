import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { afterAll } from "vitest";

/** The root of the checkout. */
export const root = resolve(import.meta.dirname, "../..");

const made: string[] = [];
afterAll(() => {
  for (const folder of made.splice(0)) rmSync(folder, { recursive: true, force: true });
});

/** An empty folder, removed when the test file ends. */
export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), "keyhinge-"));
  made.push(folder);
  return folder;
}

/** A path in the outside test data, which lives beside the checkout and is never copied into it. */
export const sharedData = (...parts: string[]) => join(root, "../shared/data", ...parts);

/** For `describe.skipIf`: a plain clone lacks the outside data, but CI must have it. */
export const sharedDataMissing = !process.env.CI && !existsSync(sharedData());
