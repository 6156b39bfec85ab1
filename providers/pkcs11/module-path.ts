// Finding a module's file. Only names and folders are read: nothing is loaded until a call needs it.
import { readdir, realpath } from "node:fs/promises";
import { join } from "node:path";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";

/** A folder, and the name of a module in it. */
export type Place = readonly [folder: string, name: RegExp];

const MODULE_VARIABLE = "KEYHINGE_PKCS11_MODULE";
const DEBIAN_TRIPLETS: Readonly<Record<string, string>> = {
  x64: "x86_64-linux-gnu",
  arm64: "aarch64-linux-gnu",
};

/** The real path of the first module found. Of several versions in a folder, the newest is taken. */
export async function findModule(places: readonly Place[]): Promise<string | undefined> {
  for (const [folder, name] of places) {
    const names = (await readdir(folder).catch(() => [])).filter((entry) => name.test(entry));
    for (const entry of names.sort((a, b) => b.localeCompare(a, "en", { numeric: true }))) {
      const path = await realpath(join(folder, entry)).catch(() => undefined);
      if (path) return path;
    }
  }
  return undefined;
}

/** The folder of the system's libraries on Windows. */
export function system32(): string {
  return join(process.env.SystemRoot ?? "C:\\Windows", "System32");
}

/** The real path of the module that a URI names, if it names one. */
export async function moduleInUri({ parameters, resolvePath }: OpenContext): Promise<string | undefined> {
  const { "module-path": path, "module-name": name } = parameters;
  if (name === undefined) return path === undefined ? undefined : existing(resolvePath(path));
  if (!/^[\w.+-]+$/.test(name)) throw invalid("module-name is a name, not a path. Use module-path.");
  const file = new RegExp(`^(lib)?${name.replace(/[.+]/g, "\\$&")}(\\.(so|dylib|dll))?$`, "i");
  // With both, RFC 7512 makes the path the folder in which to look.
  const folders = path === undefined ? usualFolders() : [resolvePath(path)];
  const found = await findModule(folders.map((folder) => [folder, file]));
  if (found) return found;
  throw invalid(
    `No module named ${quote(name)} is installed where modules usually are. Give its module-path.`,
  );
}

/** The module for URIs that name none, as those that `p11tool` prints. */
export async function defaultModule(): Promise<string> {
  const path = process.env[MODULE_VARIABLE];
  if (path) return existing(path);
  throw invalid(`The URI names no PKCS#11 module. Add ?module-path=FILE to it, or set ${MODULE_VARIABLE}.`);
}

function usualFolders(): string[] {
  if (process.platform === "win32") return [system32()];
  const triplet = DEBIAN_TRIPLETS[process.arch];
  const libraries = [
    "/usr/local/lib",
    ...(process.platform === "darwin" ? ["/opt/homebrew/lib", "/Library/OpenSC/lib"] : []),
    ...(triplet ? [`/usr/lib/${triplet}`] : []),
    "/usr/lib64",
    "/usr/lib",
  ];
  return libraries.flatMap((folder) => [join(folder, "pkcs11"), join(folder, "softhsm"), folder]);
}

function existing(path: string): Promise<string> {
  return realpath(path).catch(() => {
    throw invalid(
      `There is no PKCS#11 module at ${quote(path)}. Check the path, and install the vendor's library.`,
    );
  });
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
