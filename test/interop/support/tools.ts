import { existsSync } from "node:fs";
import { delimiter, isAbsolute, join, resolve } from "node:path";
import { root } from "../../support/files.js";

/** A path in the cache that the scripts in `../install` fill. */
export const cached = (...parts: string[]) =>
  resolve(root, process.env.KEYHINGE_TEST_CACHE || ".cache/interop", ...parts);

function isInstalled(tool: string) {
  if (isAbsolute(tool)) return existsSync(tool);
  return (process.env.PATH ?? "").split(delimiter).some((folder) => existsSync(join(folder, tool)));
}

/**
 * For `describe.skipIf`: whether any of these programs (on the PATH) or files (absolute) is missing.
 * In CI that is a failure instead, so that a broken install cannot pass as a green run.
 */
export function toolsMissing(...tools: string[]) {
  const missing = tools.filter((tool) => !isInstalled(tool));
  if (missing.length === 0) return false;
  const message = `Not installed: ${missing.join(", ")}. "npm run test:interop" installs what the tests need.`;
  if (process.env.CI) throw new Error(message);
  console.warn(`Skipping tests. ${message}`);
  return true;
}
