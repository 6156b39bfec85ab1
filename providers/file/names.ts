import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";

/** The metadata file, whose presence makes a folder a key. */
export const RECORD_FILE = "keyhinge-key.json";

/** How the names of our temporary files and folders start. */
export const TEMPORARY_PREFIX = ".keyhinge-";

const MAX_NAME_BYTES = 255;

/** Windows drops a final dot or space, reads a colon as a stream or a drive, and has devices in every folder. */
const SPECIAL_ON_WINDOWS = /[<>:"|?*]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

/** Whether a name is one entry of a folder, and not one of our own files. */
export function isKeyName(name: string): boolean {
  return (
    !/[/\\\p{Cc}\p{Surrogate}]|^\.{0,2}$/u.test(name) &&
    Buffer.byteLength(name) <= MAX_NAME_BYTES &&
    name.toLowerCase() !== RECORD_FILE &&
    !name.toLowerCase().startsWith(TEMPORARY_PREFIX) &&
    !(process.platform === "win32" && SPECIAL_ON_WINDOWS.test(name))
  );
}

/** A key's name as part of a URI. Throws for a name that could leave its folder. */
export function encodeName(name: string): string {
  if (isKeyName(name)) return encodeURIComponent(name);
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `${quote(name)} cannot name a key. Use a plain file name of up to ${MAX_NAME_BYTES} bytes, with no slash; a folder belongs in the provider's URI.`,
  );
}

/** The error for a name that is in use. */
export function nameTaken(): KeyhingeError {
  return new KeyhingeError(
    "ALREADY_EXISTS",
    "The name is taken. Choose another, or rotate the key for a new version. A deleted key keeps its name until it is purged.",
  );
}
