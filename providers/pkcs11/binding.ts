// The two places where a module can run: in this process, or in one of its own.
import { spawn } from "node:child_process";
import { createRequire } from "node:module";
import { isSea } from "node:sea";
import { KeyhingeError } from "../../src/core/errors.js";
import type { Binding, Pkcs11js } from "./cryptoki.js";
import { moduleFailure } from "./failures.js";

/** Calls the module directly. All but the `Async` calls hold up the event loop while they run. */
export function bindInProcess(library: Pkcs11js): Binding {
  const cryptoki = new library.PKCS11();
  return { call: async (name, ...args) => Reflect.apply(cryptoki[name], cryptoki, args) };
}

/**
 * The whole program of a module's own process, as text so that it survives bundling. pkcs11js passes bare
 * pointers into buffers: a mechanism is kept until its session starts another, and inputs until the reply.
 */
const HOST = `
const cryptoki = new (require(process.argv[1]).PKCS11)();
const held = new Map();
process.on("SIGINT", () => {});
process.on("disconnect", () => process.kill(process.pid, "SIGKILL"));
process.on("message", async ({ id, name, args }) => {
  if (name.endsWith("Init")) held.set(args[0].toString("hex"), args);
  if (name === "C_CloseSession") held.delete(args[0].toString("hex"));
  held.set(id, args);
  try {
    process.send({ id, value: await cryptoki[name](...args) });
  } catch (error) {
    process.send({ id, failure: error.message });
  }
  held.delete(id);
});`;

interface Reply {
  id: number;
  value?: unknown;
  failure?: string;
}

/** Runs the module in a child process, where it can hang or crash without taking this one along. */
export function bindInChild(library: Pkcs11js): Binding {
  if (isSea()) {
    const message =
      "This module must run in a process of its own, which a single executable cannot start. Add isolate=false to the URI.";
    throw new KeyhingeError("UNSUPPORTED", message);
  }
  const child = spawn(process.execPath, ["--input-type=commonjs", "--eval", HOST, fileOf(library)], {
    // NODE_OPTIONS would start the application's own hooks and debugger a second time.
    env: { ...process.env, NODE_OPTIONS: "", ELECTRON_RUN_AS_NODE: "1" },
    stdio: ["ignore", "ignore", "ignore", "ipc"],
    serialization: "advanced",
    windowsHide: true,
  });
  const pending = new Map<number, { resolve(value: never): void; reject(error: Error): void }>();
  let nextId = 0;
  let ended = false;

  const holdWhileBusy = (): void => {
    for (const handle of [child, child.channel]) pending.size > 0 ? handle?.ref() : handle?.unref();
  };
  const kill = (): void => {
    ended = true;
    process.off("exit", kill);
    child.kill("SIGKILL");
    for (const { reject } of pending.values()) reject(moduleFailure("DEVICE_ERROR"));
    pending.clear();
    holdWhileBusy();
  };
  // A child that is stuck in the module would never notice that its parent has gone.
  process.on("exit", kill);
  child.on("error", kill).on("exit", kill);
  child.on("message", ({ id, value, failure }: Reply) => {
    const caller = pending.get(id);
    pending.delete(id);
    holdWhileBusy();
    if (failure === undefined) caller?.resolve(value as never);
    else caller?.reject(new Error(failure));
  });

  return {
    kill,
    call: (name, ...args) =>
      new Promise((resolve, reject) => {
        if (ended) throw moduleFailure("CRYPTOKI_NOT_INITIALIZED");
        const id = nextId++;
        pending.set(id, { resolve, reject });
        holdWhileBusy();
        child.send({ id, name, args });
      }),
  };
}

/** The file that the package was loaded from, so that the child runs the very same copy. */
function fileOf(library: Pkcs11js): string {
  const loaded = Object.entries(createRequire(process.execPath).cache);
  // Own properties only: reading others from a half-loaded module makes Node print a warning.
  const [file] =
    loaded.find(
      ([, module]) =>
        Object.getOwnPropertyDescriptor(Object(module?.exports), "PKCS11")?.value === library.PKCS11,
    ) ?? [];
  if (file) return file;
  throw new KeyhingeError(
    "MISSING_DEPENDENCY",
    "This module must run in a process of its own, which cannot load a bundled pkcs11js. Mark pkcs11js as external, and run: npm install pkcs11js",
  );
}
