import type { BackendDefinition } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { WindowsBackend } from "./backend.js";
import { KeyRing } from "./key-ring.js";
import { type Koffi, Native } from "./native.js";
import { type WindowsOptions, windowsOptionNames } from "./options.js";
import { Store } from "./store.js";
import { nameInUri, parseStore } from "./uri.js";

/** koffi keeps every declaration for good, so they are made once. */
const declared = new WeakMap<Koffi, Native>();

/** The Windows certificate store. */
export const definition: BackendDefinition<WindowsOptions> = {
  schemes: ["windows"],
  parameters: ["thumbprint", "subject", "silent", "password-env", "password-file"],
  options: windowsOptionNames,

  async open(context) {
    const { parameters, options } = context;
    const storeName = parseStore(context.path);
    const name = nameInUri(parameters);
    if (!["true", "false", undefined].includes(parameters.silent))
      throw new KeyhingeError("INVALID_CONFIG", "silent must be true or false.");
    if (![true, false, undefined].includes(options.silent))
      throw new KeyhingeError("INVALID_ARGUMENT", "The option silent must be true or false.");
    if (process.platform !== "win32") {
      throw new KeyhingeError(
        "UNSUPPORTED",
        "The Windows certificate store exists only on Windows. Here, open a PFX file with file:, or a token with pkcs11:.",
      );
    }

    const loaded = await context.load<Koffi & { default?: Koffi }>("koffi");
    const koffi = loaded.default ?? loaded;
    const native = declared.get(koffi) ?? new Native(koffi);
    declared.set(koffi, native);
    const silent = parameters.silent === undefined ? options.silent : parameters.silent === "true";
    const ring = new KeyRing(native, { pin: () => context.password(), allowDialog: !silent });
    return { backend: new WindowsBackend(storeName, new Store(native, storeName), ring, context), name };
  },
};
