import type { Call } from "./backend.js";
import { untilAborted } from "./deadline.js";

/** Lets concurrent callers share one fetch. Nothing is kept once it settles, so failures are not cached. */
export class SharedWork {
  readonly #running = new Map<string, { result: Promise<unknown>; leader: AbortSignal }>();

  /** Whether work with this id is under way. */
  has(id: string): boolean {
    return this.#running.has(id);
  }

  /**
   * Joins the work with this id, or starts it under `call`. If the caller who started it gives up or
   * runs out of time, one of those still waiting starts it again.
   */
  async join<T>(id: string, call: Call, start: () => Promise<T>): Promise<T> {
    for (let running = this.#running.get(id); running; running = this.#running.get(id)) {
      try {
        return (await running.result) as T;
      } catch (error) {
        // A signal also aborts when its call fails, and a refused PIN must not be tried again by the next in line.
        if (error !== running.leader.reason) throw error;
        call.signal.throwIfAborted();
      }
    }
    const result = untilAborted(start(), call.signal).finally(() => this.#running.delete(id));
    this.#running.set(id, { result, leader: call.signal });
    return result;
  }
}
