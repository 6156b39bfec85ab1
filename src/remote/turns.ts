import type { Call } from "../core/backend.js";
import { untilAborted } from "../core/deadline.js";

/** Runs changes to one key one after another, for services that cannot make a check and a write atomic. */
export class Turns {
  readonly #running = new Map<string, Promise<unknown>>();

  /** Waits until no other work with this id is running, then runs `work`. */
  async take<T>(id: string, call: Call, work: () => Promise<T>): Promise<T> {
    for (let other = this.#running.get(id); other; other = this.#running.get(id))
      await untilAborted(other, call.signal);
    const result = work().finally(() => this.#running.delete(id));
    this.#running.set(id, Promise.allSettled([result]));
    return result;
  }
}
