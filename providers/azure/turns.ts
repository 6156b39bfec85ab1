import type { Call } from "../../src/core/backend.js";

/** Runs work with the same id one at a time, in order. Unlike shared work, each caller does its own. */
export class Turns {
  readonly #last = new Map<string, Promise<void>>();

  /** Runs `work` once all earlier work with this id has settled, unless the call has ended by then. */
  take<Result>(id: string, call: Call, work: () => Promise<Result>): Promise<Result> {
    const result = Promise.resolve(this.#last.get(id)).then(() => {
      call.signal.throwIfAborted();
      return work();
    });
    const leave = (): void => {
      if (this.#last.get(id) === settled) this.#last.delete(id);
    };
    const settled = result.then(leave, leave);
    this.#last.set(id, settled);
    return result;
  }
}
