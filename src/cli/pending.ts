import { KeyhingeError } from "../core/errors.js";
import { defineCommand } from "./command.js";

/** A command that is not built yet. */
export const pending = defineCommand({
  summary: "Not available yet",
  operands: "[ARGUMENT...]",
  flags: {},
  examples: [],
  async run() {
    throw new KeyhingeError("UNSUPPORTED", "This command is not available yet.");
  },
});
