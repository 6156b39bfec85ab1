import { KeyhingeError } from "../../src/core/errors.js";
import type { KeySource, Stored } from "./store.js";

/** Keys in environment variables, each named by its variable. */
export const envSource: KeySource = {
  uri: "env:",

  keyUri(name: string): string {
    if (isVariableName(name)) return `env:${name}`;
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "That is no name of an environment variable. Name the variable.",
    );
  },

  read(name: string, previous?: Stored): Stored {
    const content = process.env[name];
    if (previous && !previous.record && previous.content === content) return previous;
    if (typeof content === "string" && content !== "") return { content };
    throw new KeyhingeError(
      "NOT_FOUND",
      `The environment variable is ${content === "" ? "empty" : "not set"}. Set it to the content of the key file, in base64 if that is binary.`,
    );
  },
};

/** Long names in mixed case are refused as well: they are the base64 of a key, from writing `env:$VARIABLE`. */
export function isVariableName(name: string): boolean {
  return /^[A-Za-z_][\w.-]{0,254}$/.test(name) && (name.length < 64 || /[_.-]/.test(name));
}
