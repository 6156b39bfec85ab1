import type { Call } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { printable, quote } from "../../src/core/text.js";
import { bindInChild, bindInProcess } from "./binding.js";
import { type Binding, CKF, type Pkcs11js } from "./cryptoki.js";
import { failedWith, resultOf } from "./failures.js";
import { Gate } from "./gate.js";
import { readSlots, type Slot } from "./slots.js";
import { Token } from "./token.js";

/** How long a call may go on after its caller has left, before the module counts as stuck. */
const GRACE = 2000;

/** A missing token is not allowed to log out the module's other tokens more often than this. */
const RESTART_INTERVAL = 5000;

/** What the process knows of one module file. It outlives providers, so that a refused PIN stays refused. */
interface Loaded {
  readonly refusedPins: Map<string, KeyhingeError>;
  inProcess?: Module;
  isolated?: Module;
}

const loaded = new WeakMap<Pkcs11js["PKCS11"], Map<string, Loaded>>();

/** The one `Module` for a file, by its real path: PKCS#11 has one state for each process. */
export function sharedModule(library: Pkcs11js, path: string, isolate: boolean): Module {
  const byPath = loaded.get(library.PKCS11) ?? new Map<string, Loaded>();
  const entry: Loaded = byPath.get(path) ?? { refusedPins: new Map() };
  loaded.set(library.PKCS11, byPath.set(path, entry));
  const place = isolate ? "isolated" : "inProcess";
  entry[place] ??= new Module(library, path, isolate, entry.refusedPins);
  return entry[place];
}

/**
 * A PKCS#11 library, shared by every provider that uses it. Operations run in `shared`. Whatever would
 * crash them (finalizing, closing sessions) or needs to know the outcome of a login runs in `alone`.
 */
export class Module {
  /** The failures of logins that must not be tried again. */
  readonly refusedPins: Map<string, KeyhingeError>;
  readonly #library: Pkcs11js;
  readonly #path: string;
  readonly #isolate: boolean;
  readonly #gate = new Gate();
  readonly #tokens = new Set<Token>();
  /** The token of each user, once it has one. */
  readonly #users = new Map<object, Token | undefined>();
  /** Never dropped: collecting it would unload the library, under any threads that it has left running. */
  #inProcess: Binding | undefined;
  #binding: Binding | undefined;
  #threadSafe = false;
  #restartedAt = -Infinity;

  constructor(library: Pkcs11js, path: string, isolate: boolean, refusedPins: Map<string, KeyhingeError>) {
    this.#library = library;
    this.#path = path;
    this.#isolate = isolate;
    this.refusedPins = refusedPins;
  }

  /** Runs an operation beside others. */
  shared<T>(call: Call, work: () => Promise<T>): Promise<T> {
    return this.#gate.pass(this.#threadSafe ? Infinity : 1, call, () => this.#watched(call, work));
  }

  /** Runs `work` when no other call is in the module. */
  alone<T>(call: Call, work: () => Promise<T>): Promise<T> {
    return this.#gate.pass(1, call, () => this.#watched(call, work));
  }

  /** The slots as they are now. If they lack what is `wanted`, the module is made to look again. */
  slots(user: object, call: Call, wanted: (slots: Slot[]) => boolean): Promise<Slot[]> {
    if (!this.#users.has(user)) {
      this.#users.set(user, undefined);
      this.#restartedAt = -Infinity;
    }
    return this.alone(call, () => this.#scan(wanted));
  }

  /** Gives `user` the token in a slot, with a session open. */
  connect(user: object, slot: Slot, call: Call): Promise<Token> {
    return this.alone(call, async () => {
      await this.#closeTokens((token) => token.lost);
      const binding = this.#binding ?? (await this.#start());
      const token =
        [...this.#tokens].find((open) => open.slot.id.equals(slot.id)) ??
        (await Token.open(binding, slot, this.#tokens));
      this.#tokens.add(token);
      if (this.#users.has(user)) this.#users.set(user, token);
      return token;
    });
  }

  /** Closes what only `user` needed, once the calls in the module have ended. A stuck call delays only that. */
  async release(user: object): Promise<void> {
    if (!this.#users.delete(user)) return;
    const unneeded = (token: Token): boolean => ![...this.#users.values()].includes(token);
    if (this.#users.size > 0 && ![...this.#tokens].some(unneeded)) return;
    const released = this.#gate.pass(1, undefined, () =>
      this.#users.size === 0 ? this.#stop() : this.#closeTokens(unneeded),
    );
    let timer: NodeJS.Timeout | undefined;
    const stuck = new Promise<true>((resolve) => {
      timer = setTimeout(resolve, GRACE, true);
    });
    if ((await Promise.race([released, stuck])) && this.#users.size === 0) this.#binding?.kill?.();
    clearTimeout(timer);
  }

  /** Ends a module's own process if it is still busy well after the caller gave up. */
  #watched<T>(call: Call, work: () => Promise<T>): Promise<T> {
    if (this.#binding && !this.#binding.kill) return work();
    const { signal } = call;
    let timer: NodeJS.Timeout | undefined;
    const watch = (): void => {
      timer = setTimeout(() => this.#binding?.kill?.(), GRACE).unref();
    };
    signal.throwIfAborted();
    signal.addEventListener("abort", watch);
    return work().finally(() => {
      signal.removeEventListener("abort", watch);
      clearTimeout(timer);
    });
  }

  async #scan(wanted: (slots: Slot[]) => boolean): Promise<Slot[]> {
    await this.#closeTokens((token) => token.lost);
    if (this.#binding) {
      const slots = await readSlots(this.#binding).catch((error: unknown) => {
        if (!resultOf(error)) throw error;
      });
      const disturbs = this.#tokens.size > 0 && performance.now() - this.#restartedAt < RESTART_INTERVAL;
      if (slots && (wanted(slots) || disturbs)) return slots;
      // Many modules look for readers and tokens only when they are initialized.
      await this.#stop();
      this.#restartedAt = performance.now();
    }
    return readSlots(await this.#start());
  }

  async #start(): Promise<Binding> {
    if (!this.#isolate) {
      this.#inProcess ??= await this.#load(bindInProcess(this.#library));
      try {
        return await this.#initialize(this.#inProcess);
      } catch (error) {
        // Other code has the module, perhaps without locks, and may finalize it at any time.
        if (!failedWith(error, "CRYPTOKI_ALREADY_INITIALIZED")) throw error;
      }
    }
    const child = bindInChild(this.#library);
    this.#binding = child;
    try {
      return await this.#initialize(await this.#load(child));
    } catch (error) {
      child.kill?.();
      this.#binding = undefined;
      throw error;
    }
  }

  async #load(binding: Binding): Promise<Binding> {
    await binding.call("load", this.#path).catch((error: Error) => {
      throw new KeyhingeError(
        "INVALID_CONFIG",
        `${quote(this.#path)} does not load as a PKCS#11 module: ${printable(error.message)}. Check that it is the vendor's library for ${process.platform} on ${process.arch}.`,
      );
    });
    return binding;
  }

  async #initialize(binding: Binding): Promise<Binding> {
    try {
      await binding.call("C_Initialize", { flags: CKF.OS_LOCKING_OK });
      this.#threadSafe = true;
    } catch (error) {
      if (!failedWith(error, "CANT_LOCK")) throw error;
      await binding.call("C_Initialize", { flags: 0 });
      this.#threadSafe = false;
    }
    this.#binding = binding;
    return binding;
  }

  async #stop(): Promise<void> {
    await this.#closeTokens(() => true);
    await this.#binding?.call("C_Finalize").catch(() => {});
    this.#binding?.kill?.();
    this.#binding = undefined;
  }

  async #closeTokens(unwanted: (token: Token) => boolean): Promise<void> {
    for (const token of [...this.#tokens].filter(unwanted)) {
      this.#tokens.delete(token);
      await token.close();
    }
  }
}
