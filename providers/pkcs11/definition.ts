import { fileURLToPath } from "node:url";
import { isMainThread } from "node:worker_threads";
import type { BackendDefinition, OpenContext } from "../../src/core/definition.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { readSecretFile } from "../../src/core/files.js";
import { plainPinPath } from "../../src/core/pin-source.js";
import { Pkcs11Backend } from "./backend.js";
import { Connection } from "./connection.js";
import type { Pkcs11js } from "./cryptoki.js";
import type { PinSource } from "./login.js";
import { sharedModule } from "./module.js";
import { defaultModule, moduleInUri } from "./module-path.js";
import { Naming } from "./naming.js";
import { type Pkcs11Client, type Pkcs11Options, pkcs11OptionNames } from "./options.js";
import { loggedOut, simplySignModule } from "./simplysign.js";
import { type Pkcs11Path, parsePath } from "./uri.js";

/** As many as Node's thread pool runs at once, unless `UV_THREADPOOL_SIZE` says otherwise. */
const DEFAULT_SESSIONS = 4;
const PIN_PARAMETERS = ["pin-value", "pin-source", "password-env", "password-file"];

type Context = OpenContext<Pkcs11Options>;

/** PKCS#11 tokens, and Certum SimplySign as a preset of them. */
export const definition: BackendDefinition<Pkcs11Options, Pkcs11Client> = {
  schemes: ["pkcs11", "simplysign"],
  parameters: ["module-path", "module-name", ...PIN_PARAMETERS, "allow-final-pin-try", "isolate"],
  options: pkcs11OptionNames,

  async open(context) {
    const { options } = context;
    const simplySign = context.scheme === "simplysign";

    const path = parsePath(context.path, "INVALID_CONFIG");
    const pin = pinSource(context, path, simplySign);
    // SimplySign's module hangs while logged out. Threads share a module, but cannot agree when to finalize it.
    const isolate = flag(context, "isolate") ?? (simplySign || !isMainThread);
    if (!isolate && !isMainThread)
      throw invalid("In a worker thread, a module is always isolated. Take isolate out.");

    const loaded = await context.load<Pkcs11js & { default?: Pkcs11js }>("pkcs11js");
    const file = (await moduleInUri(context)) ?? (await (simplySign ? simplySignModule() : defaultModule()));
    const connection = new Connection(sharedModule(loaded.default ?? loaded, file, isolate), {
      wanted: path.token,
      pin,
      concurrency: options.concurrency ?? DEFAULT_SESSIONS,
      whenAbsent: simplySign ? loggedOut : undefined,
    });
    const naming = new Naming(context, path);
    return { backend: new Pkcs11Backend(connection, naming, context), name: naming.name };
  },
};

function pinSource(context: Context, path: Pkcs11Path, trustsPinLength: boolean): PinSource {
  const { parameters, options } = context;
  const inUri = [...Object.keys(path.pin), ...PIN_PARAMETERS.filter((name) => name in parameters)];
  if (inUri.length > 1) throw invalid(`The URI gives the PIN in both ${inUri[0]} and ${inUri[1]}. Keep one.`);
  const { "pin-value": value, "pin-source": source } = { ...parameters, ...path.pin };
  const file = source === undefined ? undefined : context.resolvePath(pinFile(source));
  const { allowFinalPinTry = false } = options;
  if (typeof allowFinalPinTry !== "boolean")
    throw new KeyhingeError("INVALID_ARGUMENT", "The option allowFinalPinTry must be true or false.");
  return {
    read: async () => value ?? (file === undefined ? context.password() : readPinFile(file)),
    interactive: inUri.length === 0 && typeof options.password === "function",
    allowFinalTry: flag(context, "allow-final-pin-try") ?? allowFinalPinTry,
    trustsPinLength,
  };
}

function pinFile(source: string): string {
  const path = plainPinPath(source);
  if (path !== undefined) return path;
  if (!/^file:\/\//i.test(source))
    throw invalid("pin-source must be a file; no command is run. For a variable, use password-env=NAME.");
  try {
    // The parameter has been decoded once already.
    return fileURLToPath(source.replace(/[%?#]/g, encodeURIComponent));
  } catch {
    throw invalid("pin-source is not a file on this machine. Write file:/PATH.");
  }
}

async function readPinFile(path: string): Promise<string> {
  try {
    // Like other programs that take pin-source, this reads the first line.
    return (await readSecretFile(path)).replace(/[\r\n].*/s, "");
  } catch (error) {
    if (!hasCode(error, "NOT_FOUND")) throw error;
    throw new KeyhingeError("BAD_PASSWORD", `The file that pin-source names is missing. ${error.message}`);
  }
}

function flag({ parameters }: Context, name: string): boolean | undefined {
  const value = parameters[name];
  if (value !== undefined && value !== "true" && value !== "false")
    throw invalid(`${name} must be true or false.`);
  return value === undefined ? undefined : value === "true";
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
