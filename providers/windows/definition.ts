import type { BackendDefinition } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";

/** Not built yet. */
export const definition: BackendDefinition = {
  schemes: [],
  open() {
    throw new KeyhingeError("UNSUPPORTED", "This backend is not built yet.");
  },
};
