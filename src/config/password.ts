import { toBytes } from "../core/bytes.js";
import type { CommonOptions, OpenContext } from "../core/definition.js";
import { hasCode, KeyhingeError } from "../core/errors.js";
import { readSecretFile } from "../core/files.js";

type Purpose = "unlock" | "protect";

/** The password of a provider, fetched when it is first needed. The URI's source wins over the option. */
export function passwordSource(
  parameters: Record<string, string | undefined>,
  option: CommonOptions["password"],
  resolvePath: (path: string) => string,
): OpenContext["password"] {
  const { "password-env": variable, "password-file": file } = parameters;
  if (variable !== undefined && file !== undefined) {
    throw new KeyhingeError("INVALID_CONFIG", "The URI has both password-env and password-file. Keep one.");
  }
  const fetch = async (purpose: Purpose): Promise<string | undefined> => {
    if (variable !== undefined) return fromEnvironment(variable, purpose);
    if (file !== undefined) return fromFile(resolvePath(file));
    const password = typeof option === "function" ? await option(purpose) : option;
    return password === undefined ? undefined : toBytes(password, "The password").toString();
  };
  let fetched: Promise<string | undefined> | undefined;
  return (purpose = "unlock") => {
    fetched ??= fetch(purpose).catch((error: unknown) => {
      fetched = undefined;
      if (error instanceof KeyhingeError) throw error;
      throw new KeyhingeError("BAD_PASSWORD", "The password function failed. See this error's cause.", {
        cause: error,
      });
    });
    return fetched;
  };
}

function fromEnvironment(variable: string, purpose: Purpose): string {
  const password = process.env[variable];
  // A pipeline's missing secret arrives as an empty string, and must not leave a new key unprotected.
  if (password || (password === "" && purpose === "unlock")) return password;
  // Named only if it looks like a variable: a common slip is to write the password itself here.
  const named = /^[A-Z_][A-Z0-9_]*$/.test(variable) ? ` ${variable}` : "";
  throw new KeyhingeError(
    "BAD_PASSWORD",
    `The environment variable${named}, which password-env names, is not set. Set it to the password.`,
  );
}

async function fromFile(path: string): Promise<string> {
  try {
    return await readSecretFile(path);
  } catch (error) {
    if (!hasCode(error, "NOT_FOUND")) throw error;
    throw new KeyhingeError("BAD_PASSWORD", `The password file is missing. ${error.message}`);
  }
}
