import { setMaxListeners } from "node:events";
import type { Call } from "./backend.js";
import { KeyhingeError } from "./errors.js";

/** The deadline of a remote call unless the caller sets one, in milliseconds. */
export const DEFAULT_TIMEOUT = 30_000;

/** Longer delays overflow `setTimeout`, which then fires at once. */
const MAX_TIMER = 2 ** 31 - 1;

/** One listener for each caller's signal: a thousand calls may share it, and Node warns past ten. */
const followers = new WeakMap<AbortSignal, Set<Deadline>>();

/** The clock and cancellation of one operation. It costs no timer or signal until one is needed. */
export class Deadline implements Call {
  attempts = 0;
  lastFailure: KeyhingeError | undefined;
  readonly #timeout: number;
  readonly #callerSignal: AbortSignal | undefined;
  #endsAt: number;
  #pauses = 0;
  #pausedAt = 0;
  #timer: NodeJS.Timeout | undefined;
  #controller: AbortController | undefined;
  #failure: KeyhingeError | undefined;
  #reject: ((error: KeyhingeError) => void) | undefined;

  constructor(timeout: number, callerSignal: AbortSignal | undefined) {
    if (typeof timeout !== "number" || !(timeout > 0)) {
      throw new KeyhingeError("INVALID_ARGUMENT", "timeout must be a positive number of milliseconds.");
    }
    if (callerSignal !== undefined && typeof callerSignal?.addEventListener !== "function") {
      throw new KeyhingeError("INVALID_ARGUMENT", "signal must be an AbortSignal.");
    }
    this.#timeout = timeout;
    this.#callerSignal = callerSignal;
    this.#endsAt = timeout === Infinity ? timeout : performance.now() + timeout;
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      setMaxListeners(0, this.#controller.signal);
      if (this.#failure) this.#controller.abort(this.#failure);
    }
    return this.#controller.signal;
  }

  remaining(): number {
    return Math.max(0, this.#endsAt - (this.#pauses > 0 ? this.#pausedAt : performance.now()));
  }

  async withoutDeadline<T>(work: () => Promise<T>): Promise<T> {
    if (this.#pauses++ === 0) {
      this.#pausedAt = performance.now();
      clearTimeout(this.#timer);
    }
    try {
      return await work();
    } finally {
      if (--this.#pauses === 0) {
        this.#endsAt += performance.now() - this.#pausedAt;
        if (this.#reject) this.#startTimer();
      }
    }
  }

  /** Ends a loop whose caller has already been told that the call is over. */
  throwIfEnded(): void {
    if (this.#failure) throw this.#failure;
  }

  /** Runs the operation. Rejects at the deadline or on abort, even if `work` never settles. */
  run<T>(work: (call: Deadline) => Promise<T>): Promise<T> {
    const signal = this.#callerSignal;
    if (!signal && this.#timeout === Infinity) return work(this);
    if (signal?.aborted) return Promise.reject(aborted(signal));
    return new Promise<T>((resolve, reject) => {
      this.#reject = reject;
      this.#startTimer();
      if (signal) Deadline.#followersOf(signal).add(this);
      (async () => work(this))().then(
        (value) => {
          this.#release();
          resolve(value);
        },
        (error: unknown) => {
          this.#release();
          reject(error);
          // A request that was sent beside the failed one has no deadline now, and would keep its slot for ever.
          this.#controller?.abort(new KeyhingeError("ABORTED", "Another part of the call failed."));
        },
      );
    });
  }

  static #followersOf(signal: AbortSignal): Set<Deadline> {
    const known = followers.get(signal);
    if (known) return known;
    const calls = new Set<Deadline>();
    followers.set(signal, calls);
    const abortAll = (): void => {
      for (const call of calls) call.#fail(aborted(signal));
    };
    signal.addEventListener("abort", abortAll, { once: true });
    return calls;
  }

  #startTimer(): void {
    const remaining = this.remaining();
    if (remaining > MAX_TIMER) return;
    this.#timer = setTimeout(() => {
      const last = this.lastFailure ? ` The last attempt ended with: ${this.lastFailure.message}` : "";
      const message = `There was no answer within ${this.#timeout} ms. Check that the service can be reached, or raise the timeout.${last}`;
      this.#fail(new KeyhingeError("TIMEOUT", message, { cause: this.lastFailure }));
    }, Math.ceil(remaining));
  }

  #fail(failure: KeyhingeError): void {
    this.#failure = failure;
    this.#reject?.(failure);
    this.#release();
    this.#controller?.abort(failure);
  }

  #release(): void {
    clearTimeout(this.#timer);
    this.#reject = undefined;
    if (this.#callerSignal) followers.get(this.#callerSignal)?.delete(this);
  }
}

function aborted(signal: AbortSignal): KeyhingeError {
  return new KeyhingeError("ABORTED", "The caller's signal aborted the call.", { cause: signal.reason });
}

/** Runs `work` under a deadline of its own, for remote work outside a provider's operations. */
export async function withDeadline<T>(
  options: { timeout?: number | undefined; signal?: AbortSignal | undefined },
  work: (call: Call) => Promise<T>,
): Promise<T> {
  return new Deadline(options.timeout ?? DEFAULT_TIMEOUT, options.signal).run(work);
}

/** Settles as `promise` does, or rejects with the signal's reason as soon as it aborts. */
export function untilAborted<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort, { once: true });
    promise.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
