import { KeyhingeError } from "../../core/errors.js";

/** The error for a file that breaks the format or fails authentication. */
export function damaged(part: "armor" | "header" | "payload", fault: string): KeyhingeError {
  return new KeyhingeError(
    "DECRYPTION_FAILED",
    `The file's ${part} is damaged: ${fault}. Use an intact copy of the file.`,
  );
}
