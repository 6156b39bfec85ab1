import { wrongType } from "./bytes.js";
import { KeyhingeError } from "./errors.js";
import { quote, suggest } from "./text.js";

/** The names in `CallOptions`. */
export const CALL_OPTIONS: readonly string[] = ["signal", "timeout"];

/** The names in `VersionOptions`. */
export const VERSION_OPTIONS: readonly string[] = [...CALL_OPTIONS, "version"];

/** Refuses an option that would have no effect, since a mistyped `aad` or `version` must not pass unseen. */
export function checkOptionNames(options: unknown, known: readonly string[]): void {
  if (typeof options !== "object" || options === null) throw wrongType("The options", "an object", options);
  for (const name in options) {
    if (known.includes(name) || (options as Record<string, unknown>)[name] === undefined) continue;
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `There is no option ${quote(name)} here. ${suggest(name, known)}`,
    );
  }
}

/** A caller's version as a string. */
export function parseVersion(version: unknown): string | undefined {
  if (version === undefined || (typeof version === "string" && version !== "")) return version;
  if (Number.isSafeInteger(version)) return String(version);
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    "version must be a whole number or a string that is not empty.",
  );
}
