import type { Call } from "../core/backend.js";
import { hasCode } from "../core/errors.js";
import { SharedWork } from "../core/shared-work.js";

const MAX_HEAD_START = 5 * 60_000;

/** A token, and when it ends in milliseconds since the epoch, if it does. It may carry more, such as a refresh token. */
export interface Token {
  readonly value: string;
  readonly expiresAt?: number | undefined;
}

/**
 * Keeps one token for all of a provider's calls. Callers share each fetch, and a token is renewed in the last
 * third of its life, at most five minutes early. It sets no timer, so it never keeps a process alive.
 */
export class TokenSource<T extends Token = Token> {
  readonly #obtain: (call: Call, previous: T | undefined) => Promise<T>;
  readonly #shared = new SharedWork();
  #held: T | undefined;
  #renewAt = 0;
  #usableUntil = 0;

  /** `obtain` logs in or renews. `previous` may have expired, or been refused. */
  constructor(obtain: (call: Call, previous: T | undefined) => Promise<T>) {
    this.#obtain = obtain;
  }

  /** The last token obtained, for revoking it on close. */
  get held(): T | undefined {
    return this.#held;
  }

  /** A token that is good for a request. */
  async get(call: Call): Promise<T> {
    const now = Date.now();
    // While one caller renews, the others go on with the old token.
    if (this.#held && now < (this.#shared.has("token") ? this.#usableUntil : this.#renewAt))
      return this.#held;
    return this.#shared.join("token", call, () => this.#renew(call));
  }

  /** Runs `work` with a token, and once more with a new one if the service refuses it. */
  async use<Result>(
    call: Call,
    work: (token: T) => Promise<Result>,
    isRefusal: (error: unknown) => boolean = (error) => hasCode(error, "UNAUTHENTICATED"),
  ): Promise<Result> {
    const token = await this.get(call);
    try {
      return await work(token);
    } catch (error) {
      if (!isRefusal(error)) throw error;
      // Many calls are refused at once, and only the first may discard the token.
      if (this.#held === token) this.#renewAt = this.#usableUntil = 0;
      const fresh = await this.get(call);
      if (fresh.value === token.value) throw error;
      return work(fresh);
    }
  }

  async #renew(call: Call): Promise<T> {
    try {
      const token = await this.#obtain(call, this.#held);
      const { expiresAt = Infinity } = token;
      const headStart = Math.min(MAX_HEAD_START, Math.max(0, expiresAt - Date.now()) / 3);
      this.#held = token;
      this.#renewAt = expiresAt - headStart;
      // A request must still arrive before the end.
      this.#usableUntil = expiresAt - headStart / 4;
      return token;
    } catch (error) {
      const left = this.#usableUntil - Date.now();
      if (!this.#held || left <= 0) throw error;
      // An outage of the issuer need not be ours while the old token lasts, even one that used up this call's time.
      this.#renewAt = Date.now() + left / 4;
      call.signal.throwIfAborted();
      return this.#held;
    }
  }
}
