import type { CircuitState, IBreaker } from "cockatiel";
import type { BreakerOptions } from "../core/definition.js";

const SLICES = 10;
const CLOSED = 0 as CircuitState;

interface Slice {
  index: number;
  requests: number;
  failures: number;
}

/**
 * Decides when a breaker opens, from the share of failures in the last `window` milliseconds. cockatiel's own
 * sampler ages its counts only as requests arrive, so after a quiet hour it would judge by old failures.
 */
export class RollingWindow implements IBreaker {
  state: Slice[] = [];
  readonly #options: Required<BreakerOptions>;

  constructor(options: Required<BreakerOptions>) {
    this.#options = options;
  }

  success(circuit: CircuitState): void {
    if (circuit !== CLOSED) this.state = [];
    this.#currentSlice().requests++;
  }

  failure(circuit: CircuitState): boolean {
    const current = this.#currentSlice();
    current.requests++;
    current.failures++;
    if (circuit !== CLOSED) return true;
    const requests = this.state.reduce((sum, slice) => sum + slice.requests, 0);
    const failures = this.state.reduce((sum, slice) => sum + slice.failures, 0);
    return requests >= this.#options.minimumRequests && failures >= requests * this.#options.threshold;
  }

  #currentSlice(): Slice {
    const index = Math.floor((Date.now() * SLICES) / this.#options.window);
    const last = this.state.at(-1);
    if (last?.index === index) return last;
    const current = { index, requests: 0, failures: 0 };
    this.state = [...this.state.filter((slice) => slice.index > index - SLICES), current];
    return current;
  }
}
