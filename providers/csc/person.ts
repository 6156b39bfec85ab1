import type { Call } from "../../src/core/backend.js";
import { untilAborted, withDeadline } from "../../src/core/deadline.js";
import { type ErrorCode, hasCode, KeyhingeError } from "../../src/core/errors.js";

const DEFAULT_APPROVAL_TIMEOUT = 5 * 60_000;

/** The signer. While they are asked, the clock stops for every call of the provider, since all may wait on them. */
export class Person {
  readonly #approvalTimeout: number;
  readonly #calls = new Set<Call>();
  readonly #questions = new Set<Promise<unknown>>();

  constructor(approvalTimeout = DEFAULT_APPROVAL_TIMEOUT) {
    this.#approvalTimeout = approvalTimeout;
  }

  /** Runs an operation whose clock is to stop whenever the person is asked. */
  async attend<T>(call: Call, work: () => Promise<T>): Promise<T> {
    this.#calls.add(call);
    for (const question of this.#questions) void call.withoutDeadline(() => question);
    try {
      return await work();
    } finally {
      this.#calls.delete(call);
    }
  }

  /** Stops the clocks until `answer` settles. */
  waitFor(answer: Promise<unknown>): void {
    const question = Promise.allSettled([answer]).finally(() => this.#questions.delete(question));
    this.#questions.add(question);
    for (const call of this.#calls) void call.withoutDeadline(() => question);
  }

  /** Calls one of the caller's callbacks, named `option`. Its own failure gets `code`. */
  ask<T>(signal: AbortSignal, option: string, code: ErrorCode, callback: () => T | Promise<T>): Promise<T> {
    const answer = (async () => callback())().catch((cause: unknown) => {
      if (cause instanceof KeyhingeError) throw cause;
      throw new KeyhingeError(code, `The option ${option} failed. See this error's cause.`, {
        cause,
        retryable: false,
      });
    });
    const awaited = untilAborted(answer, signal);
    this.waitFor(awaited);
    return awaited;
  }

  /** Runs what waits for an approval, under `approvalTimeout`. Pass the result to `waitFor`. */
  async approval<T>(call: Call, work: (inner: Call) => Promise<T>): Promise<T> {
    let inner: Call | undefined;
    try {
      return await withDeadline({ timeout: this.#approvalTimeout, signal: call.signal }, (own) => {
        inner = own;
        return work(own);
      });
    } catch (error) {
      if (!hasCode(error, "TIMEOUT") || error !== inner?.signal.reason) throw error;
      const message = `Nobody approved within ${this.#approvalTimeout} ms. Try again, or raise approvalTimeout.`;
      throw new KeyhingeError("TIMEOUT", message, { retryable: false });
    } finally {
      call.attempts += inner?.attempts ?? 0;
    }
  }
}
