import { resolve } from "node:path";

const PATH_PARAMETER = /^(certificate|module-path|.+-file)$/;

/** A whole `file://` URI, or something that is no file and that the backend refuses by name. */
const PIN_SOURCE_IS_NO_PATH = /^(file:\/\/|\||(?!file:)[a-z][a-z0-9+.-]+:)/i;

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
  if (name === "pin-source" && !PIN_SOURCE_IS_NO_PATH.test(value))
    return resolveIn(folder, value.replace(/^file:/i, ""));
  return PATH_PARAMETER.test(name) ? resolveIn(folder, value) : value;
}
