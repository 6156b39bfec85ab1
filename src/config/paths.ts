import { resolve } from "node:path";

/** Makes a URI's path absolute. No shell expands a `~/` inside a URI or a file, so it is done here. */
export function resolveIn(folder: string, path: string): string {
  const inHome = /^~[\\/]/.test(path);
  return inHome
    ? resolve(process.getBuiltinModule("node:os").homedir(), `.${path.slice(1)}`)
    : resolve(folder, path);
}
