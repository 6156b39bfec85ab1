import { setTimeout as delay } from "node:timers/promises";
import type { Call } from "../core/backend.js";
import { countChange, notToBeRepeated } from "../core/changes-sent.js";
import type { BreakerOptions, CommonOptions, RetryOptions } from "../core/definition.js";
import { hasCode, KeyhingeError } from "../core/errors.js";
import type { KeyhingeEvent } from "../core/events.js";
import { neverConnected } from "./failures.js";
import { Gate } from "./gate.js";

const DEFAULT_CONCURRENCY = 32;
const DEFAULT_RETRY: Required<RetryOptions> = { attempts: 10, initialDelay: 50, maxDelay: 2000 };
const DEFAULT_BREAKER: Required<BreakerOptions> = {
  threshold: 0.8,
  minimumRequests: 30,
  window: 30_000,
  cooldown: 5000,
};

/** Where a request goes, and whether it may be sent again. */
export interface RequestPolicy {
  /** The origin, or another name without a secret. Each has its own breaker and bound on concurrency. */
  readonly endpoint: string;
  /**
   * `"safe"`, the default, repeats after any retryable failure. `"if-refused"` is for create and rotate: it
   * repeats only if the request was throttled or never connected. `"never"` is for PINs and one-time codes.
   */
  readonly repeat?: "safe" | "if-refused" | "never";
}

const uncertain = new WeakSet<object>();

/** Whether a request that must not be repeated lost its reply, so that only a look can tell if it worked. */
export function mayHaveTakenEffect(error: unknown): error is KeyhingeError {
  return error instanceof KeyhingeError && uncertain.has(error);
}

/** The one policy for every remote request of a provider. Turn the vendor's own retries off. */
export class Remote {
  readonly #retry: Required<RetryOptions>;
  readonly #breaker: Required<BreakerOptions> | undefined;
  readonly #concurrency: number;
  readonly #emit: (event: KeyhingeEvent) => void;
  readonly #gates = new Map<string, Gate>();

  /** Takes a backend's `OpenContext`. */
  constructor(context: {
    readonly options: Pick<CommonOptions, "retry" | "breaker" | "concurrency">;
    emit(event: KeyhingeEvent): void;
  }) {
    const { retry, breaker, concurrency } = context.options;
    this.#retry = withDefaults(DEFAULT_RETRY, retry === false ? { attempts: 1 } : retry);
    this.#breaker = breaker === false ? undefined : withDefaults(DEFAULT_BREAKER, breaker);
    this.#concurrency = concurrency ?? DEFAULT_CONCURRENCY;
    this.#emit = (event) => context.emit(event);
  }

  /**
   * Runs `send` until it succeeds, fails for good, or the call has no time left. `send` makes one request,
   * checks the reply and throws a `KeyhingeError`: a `retryable` one is repeated, and a retryable
   * `UNAVAILABLE` or `TIMEOUT` counts towards the breaker. It holds one of the endpoint's slots, so it must
   * not wait for another request to that endpoint: get tokens first.
   */
  async request<T>(call: Call, policy: RequestPolicy, send: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { endpoint, repeat = "safe" } = policy;
    const gate = this.#gates.get(endpoint) ?? (await this.#newGate(endpoint));
    const { attempts, initialDelay, maxDelay } = this.#retry;
    const changes = repeat === "if-refused";
    const sendCounted = (signal: AbortSignal): Promise<T> => {
      countChange(call, 1);
      return send(signal);
    };
    for (let attempt = 1; ; attempt++) {
      const outcome = await gate.pass(call, changes ? sendCounted : send);
      if ("value" in outcome) {
        call.lastFailure = undefined;
        return outcome.value;
      }
      const { error } = outcome;
      if (!(error instanceof KeyhingeError) || !error.retryable || call.signal.aborted) throw error;
      const refused = hasCode(error, "THROTTLED") || neverConnected(error);
      if (repeat !== "safe" && !refused) throw lostReply(error);
      if (changes) countChange(call, -1);

      const jitter = Math.random() * Math.min(maxDelay, initialDelay * 2 ** Math.min(attempt - 1, 30));
      const wait = (error.retryAfter ?? 0) + jitter;
      if (repeat === "never" || attempt >= attempts || wait >= call.remaining()) throw error;
      call.lastFailure = error;
      await pause(call, wait);
    }
  }

  /** Calls `check`, at growing intervals, until it gives something or the call ends. */
  async poll<T>(
    call: Call,
    check: () => Promise<T | undefined>,
    { initialDelay = 50, maxDelay = 2000 }: Omit<RetryOptions, "attempts"> = {},
  ): Promise<T> {
    for (let wait = initialDelay; ; wait = Math.min(maxDelay, Math.max(1, wait * 1.5))) {
      const result = await check();
      if (result !== undefined) return result;
      await pause(call, wait);
    }
  }

  async #newGate(endpoint: string): Promise<Gate> {
    const cockatiel = await import("cockatiel");
    const settings = { endpoint, concurrency: this.#concurrency, breaker: this.#breaker, emit: this.#emit };
    const gate = this.#gates.get(endpoint) ?? new Gate(cockatiel, settings);
    this.#gates.set(endpoint, gate);
    return gate;
  }
}

/** Waits, or throws the call's own error as soon as it ends. */
export async function pause(call: Call, milliseconds: number): Promise<void> {
  try {
    // Past this, a timer overflows and fires at once.
    await delay(Math.min(milliseconds, 2 ** 31 - 1), undefined, { signal: call.signal });
  } catch {
    throw call.signal.reason;
  }
}

function lostReply(error: KeyhingeError): KeyhingeError {
  const lost = notToBeRepeated(error);
  uncertain.add(lost);
  return lost;
}

function withDefaults<Options extends object>(defaults: Options, given: Partial<Options> = {}): Options {
  return {
    ...defaults,
    ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
  };
}
