import type { Call } from "../../src/core/backend.js";

interface Waiter {
  readonly limit: number;
  enter(): void;
}

/**
 * Admits work in order of arrival. A place is held until the work itself ends, whatever becomes of its
 * caller: a native call cannot be interrupted, and whatever it uses must outlive it.
 */
export class Gate {
  readonly #waiting = new Set<Waiter>();
  #inside = 0;
  #alone = false;

  /** Runs `work` once fewer than `limit` others are running; with 1, alone. Waiting ends when `call` does. */
  async pass<T>(limit: number, call: Call | undefined, work: () => Promise<T>): Promise<T> {
    if (this.#waiting.size === 0 && this.#hasRoom(limit)) this.#take(limit);
    else await this.#wait(limit, call?.signal);
    try {
      return await work();
    } finally {
      this.#inside--;
      this.#alone = false;
      this.#admit();
    }
  }

  #hasRoom(limit: number): boolean {
    return !this.#alone && this.#inside < limit;
  }

  #take(limit: number): void {
    this.#inside++;
    this.#alone = limit === 1;
  }

  #admit(): void {
    for (const waiter of this.#waiting) {
      if (!this.#hasRoom(waiter.limit)) return;
      this.#waiting.delete(waiter);
      this.#take(waiter.limit);
      waiter.enter();
    }
  }

  #wait(limit: number, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const leave = (): void => {
        this.#waiting.delete(waiter);
        reject(signal?.reason);
        this.#admit();
      };
      const enter = (): void => {
        signal?.removeEventListener("abort", leave);
        resolve();
      };
      const waiter = { limit, enter };
      this.#waiting.add(waiter);
      signal?.addEventListener("abort", leave);
    });
  }
}
