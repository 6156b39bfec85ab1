import { resolve } from "node:path";
import { plainPinPath } from "../core/pin-source.js";

const PATH_PARAMETER = /^(certificate|module-path|.+-file)$/;

/** Makes a URI's path absolute. No shell expands a `~/` inside a URI or a file, so it is done here. */
export function resolveIn(folder: string, path: string): string {
  const inHome = /^~[\\/]/.test(path);
  return inHome
    ? resolve(process.getBuiltinModule("node:os").homedir(), `.${path.slice(1)}`)
    : resolve(folder, path);
}

/** A parameter's value, made absolute if it is a path, so that it means the same outside `folder`. */
export function anchorParameter(folder: string, name: string, value: string): string {
  if (value === "") return value;
  const path = name === "pin-source" ? plainPinPath(value) : PATH_PARAMETER.test(name) ? value : undefined;
  return path === undefined ? value : resolveIn(folder, path);
}
