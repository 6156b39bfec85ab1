import type * as Cockatiel from "cockatiel";
import type { Call } from "../core/backend.js";
import { untilAborted } from "../core/deadline.js";
import type { BreakerOptions } from "../core/definition.js";
import { hasCode, KeyhingeError } from "../core/errors.js";
import type { BreakerEvent } from "../core/events.js";
import { RollingWindow } from "./rolling-window.js";

/** A request that timed out sooner than this says more about the caller's deadline than about the service. */
const SHORTEST_TELLING_WAIT = 250;

/** How one endpoint is protected. */
export interface GateSettings {
  readonly endpoint: string;
  readonly concurrency: number;
  readonly breaker: Required<BreakerOptions> | undefined;
  emit(event: BreakerEvent): void;
}

type Outcome<T> = { value: T } | { error: unknown; outage: boolean };

/** Stands before one endpoint: bounds the requests in flight, and holds them back while it is down. */
export class Gate {
  readonly #settings: GateSettings;
  readonly #bulkhead: Cockatiel.BulkheadPolicy;
  readonly #breaker: Cockatiel.CircuitBreakerPolicy | undefined;
  #lastOutage: KeyhingeError | undefined;
  #openedAt = 0;

  constructor(cockatiel: typeof Cockatiel, settings: GateSettings) {
    this.#settings = settings;
    this.#bulkhead = cockatiel.bulkhead(settings.concurrency, Infinity);
    const { breaker, endpoint } = settings;
    if (!breaker) return;
    const outages = cockatiel.handleWhenResult(
      (outcome) => (outcome as { outage?: boolean }).outage === true,
    );
    this.#breaker = cockatiel.circuitBreaker(outages, {
      halfOpenAfter: breaker.cooldown,
      breaker: new RollingWindow(breaker),
    });
    this.#breaker.onBreak(() => {
      this.#openedAt = Date.now();
      settings.emit({ type: "breaker", endpoint, state: "open" });
    });
    this.#breaker.onHalfOpen(() => settings.emit({ type: "breaker", endpoint, state: "half-open" }));
    this.#breaker.onReset(() => settings.emit({ type: "breaker", endpoint, state: "closed" }));
  }

  /** Sends one request when its turn comes. Gives its outcome, or throws if it was never sent. */
  pass<T>(call: Call, send: (signal: AbortSignal) => Promise<T>): Promise<Outcome<T>> {
    // The bulkhead is not given the signal: it stops serving its queue when it meets an aborted entry.
    return this.#bulkhead.execute(async () => {
      call.signal.throwIfAborted();
      if (!this.#breaker) return this.#send(call, send);
      try {
        return await this.#breaker.execute(() => this.#send(call, send));
      } catch (error) {
        throw error instanceof KeyhingeError ? error : this.#resting();
      }
    });
  }

  async #send<T>(call: Call, send: (signal: AbortSignal) => Promise<T>): Promise<Outcome<T>> {
    const { signal } = call;
    // The call may have ended while it waited for the breaker's trial request.
    signal.throwIfAborted();
    call.attempts++;
    const sentAt = performance.now();
    try {
      return { value: await untilAborted(send(signal), signal) };
    } catch (thrown) {
      const error: unknown = signal.aborted ? signal.reason : thrown;
      const outage = signal.aborted
        ? hasCode(error, "TIMEOUT") && performance.now() - sentAt >= SHORTEST_TELLING_WAIT
        : hasCode(error, "UNAVAILABLE", "TIMEOUT") && error.retryable;
      if (outage) this.#lastOutage = error as KeyhingeError;
      return { error, outage };
    }
  }

  #resting(): KeyhingeError {
    const { endpoint, breaker } = this.#settings;
    const retryAfter = Math.max(0, this.#openedAt + (breaker?.cooldown ?? 0) - Date.now());
    return new KeyhingeError(
      "UNAVAILABLE",
      `${endpoint} keeps failing, so its circuit breaker is open for another ${retryAfter} ms. The last failure: ${this.#lastOutage?.message}`,
      { cause: this.#lastOutage, retryAfter },
    );
  }
}
