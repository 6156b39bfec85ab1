import type { Call } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { SharedWork } from "../../src/core/shared-work.js";
import { CKF, CKU, type Handle, type TokenInfo } from "./cryptoki.js";
import { failedWith, moduleFailure, OUT_OF_STEP, translate } from "./failures.js";
import { Login, type PinSource, pinMissing } from "./login.js";
import type { Module } from "./module.js";
import { Session } from "./session.js";
import { identityOf, matches, nameOf, type Slot } from "./slots.js";
import type { Token } from "./token.js";
import type { TokenAttributes } from "./uri.js";

/** What a provider connects to, and how. */
export interface ConnectionSettings {
  readonly wanted: TokenAttributes;
  readonly pin: PinSource;
  /** The most sessions. */
  readonly concurrency: number;
  /** What it means when the module shows no token at all, or does not answer. */
  readonly whenAbsent?: (() => KeyhingeError) | undefined;
}

/** `"look"` makes do with public objects if there is no PIN. `"change"` waits for other changes. */
export type Purpose = "look" | "use" | "change";

const MAX_NAMED = 10;
const NOT_STARTED = Symbol("not started");

/** One provider's way to its token: finds it, logs in, lends sessions, and does all that again after a loss. */
export class Connection {
  readonly #module: Module;
  readonly #settings: ConnectionSettings;
  readonly #login: Login;
  readonly #shared = new SharedWork();
  #token: Token | undefined;
  /** The token on which this provider may use private objects. */
  #admittedTo: Token | undefined;
  /** The token wanted a login although its flags say otherwise. */
  #demandsLogin = false;
  #closed = false;

  constructor(module: Module, settings: ConnectionSettings) {
    this.#module = module;
    this.#settings = settings;
    this.#login = new Login(settings.pin);
  }

  /** The slots that the URI matches. */
  async slots(call: Call): Promise<Slot[]> {
    const { wanted } = this.#settings;
    const slots = await this.#scan(call).catch((error: unknown) => Promise.reject(translate(error)));
    return slots.filter((slot) => matches(slot, wanted));
  }

  /** Runs `work` on a session of its own. If the connection proves dead, runs it once more on a new one. */
  async use<T>(call: Call, purpose: Purpose, work: (session: Session) => Promise<T>): Promise<T> {
    call.lastFailure = this.#settings.whenAbsent?.();
    for (let failures = 0; ; call.signal.throwIfAborted()) {
      let token = this.#admittedTo;
      let session: Session | undefined;
      try {
        if (!token || token.lost) {
          token = await this.#connect(call);
          const hasPin = await this.#admit(token, call);
          if (!hasPin && purpose !== "look") throw pinMissing();
          // The token was lost again while we waited to log in.
          if (hasPin && this.#admittedTo !== token) continue;
        }
        const result = await this.#lend(token, call, purpose, (lent) => {
          session = lent;
          call.attempts++;
          return work(lent);
        });
        if (result !== NOT_STARTED) return result;
      } catch (error) {
        if (!failedWith(error, ...OUT_OF_STEP)) throw translate(error);
        if (token) token.lost = true;
        if (failedWith(error, "USER_NOT_LOGGED_IN")) this.#demandsLogin = true;
        // A change may have been made before the failure, and must not be made twice.
        if (session?.changed || ++failures > 1) throw translate(error);
      }
    }
  }

  /** Lets go of the token and the module. */
  close(): Promise<void> {
    this.#closed = true;
    return this.#module.release(this);
  }

  #lend<T>(
    token: Token,
    call: Call,
    purpose: Purpose,
    work: (session: Session) => Promise<T>,
  ): Promise<T | typeof NOT_STARTED> {
    const withSession = async (): Promise<T | typeof NOT_STARTED> => {
      const handle = token.lost ? undefined : await token.take();
      if (!handle) return NOT_STARTED;
      const authenticate = (): Promise<void> => this.#authenticate(token, handle, call);
      try {
        return await work(new Session(token, handle, this.#admittedTo === token, authenticate));
      } catch (error) {
        // At once, so that the calls that are waiting for this session do not each run into the same.
        if (failedWith(error, ...OUT_OF_STEP)) token.lost = true;
        throw error;
      } finally {
        token.giveBack(handle);
      }
    };
    const limit = Math.min(this.#settings.concurrency, token.maxSessions);
    const run = (): Promise<T | typeof NOT_STARTED> =>
      token.calls.pass(limit, call, () => this.#module.shared(call, withSession));
    return purpose === "change" ? token.changes.pass(1, call, run) : run();
  }

  #connect(call: Call): Promise<Token> | Token {
    if (this.#token && !this.#token.lost) return this.#token;
    return this.#shared.join("connect", call, async () => {
      const slot = this.#choose(await this.#scan(call));
      this.#token = await this.#module.connect(this, slot, call);
      return this.#token;
    });
  }

  async #scan(call: Call): Promise<Slot[]> {
    // Work that outlived its caller must not start the module again behind `close`.
    if (this.#closed) throw new KeyhingeError("CLOSED", "The provider is closed. Open it again.");
    const { whenAbsent } = this.#settings;
    call.lastFailure = whenAbsent?.();
    try {
      const slots = await this.#module.slots(this, call, (seen) => this.#candidates(seen).length > 0);
      if (whenAbsent && !slots.some((slot) => slot.token)) throw moduleFailure("TOKEN_NOT_PRESENT");
      return slots;
    } catch (error) {
      throw whenAbsent && !(error instanceof KeyhingeError) ? whenAbsent() : error;
    }
  }

  /** Once a token has been used, no other will do: its keys would be others, and the PIN wrong for it. */
  #candidates(slots: Slot[]): Slot[] {
    const known = this.#token?.identity;
    return slots.filter(
      (slot) =>
        slot.token && (known ? identityOf(slot.token) === known : matches(slot, this.#settings.wanted)),
    );
  }

  #choose(slots: Slot[]): Slot {
    const candidates = this.#candidates(slots);
    // Cards that share a label and serial number differ only by slot.
    const narrowed = candidates.filter((slot) => matches(slot, this.#settings.wanted));
    const [slot, another] = narrowed.length > 0 ? narrowed : candidates;
    if (slot && !another) return slot;
    if (slot) {
      const message = `Several tokens match: ${listed(candidates)}. Name one in the URI, by token, serial or slot-id.`;
      throw new KeyhingeError("INVALID_CONFIG", message);
    }
    if (this.#token) throw new KeyhingeError("UNAVAILABLE", "The token has been removed. Insert it again.");
    const present = slots.filter((each) => each.token);
    throw new KeyhingeError(
      "NOT_FOUND",
      present.length > 0
        ? `No token matches the URI. The module has: ${listed(present)}. Correct the URI, or insert the token.`
        : "The module shows no initialized token. Insert it, or check the module's configuration.",
    );
  }

  /** Logs in if the token needs that. False if it does and there is no PIN. */
  async #admit(token: Token, call: Call): Promise<boolean> {
    const info = token.slot.token as TokenInfo;
    if (info.flags & CKF.LOGIN_REQUIRED || this.#demandsLogin) {
      const pin = await call.withoutDeadline(() => this.#login.pinFor(info));
      if (pin === undefined) return false;
      await this.#shared.join("login", call, () =>
        this.#module.alone(call, async () => {
          const session = token.lost ? undefined : await token.take();
          if (!session) return;
          try {
            await this.#login.logIn(token, session, pin, this.#module.refusedPins);
            this.#admittedTo = token;
          } finally {
            token.giveBack(session);
          }
        }),
      );
    } else this.#admittedTo = token;
    return true;
  }

  async #authenticate(token: Token, session: Handle, call: Call): Promise<void> {
    const pin = await call.withoutDeadline(() => this.#login.pinFor(token.slot.token as TokenInfo));
    if (pin === undefined) throw pinMissing();
    await token.authentications.pass(1, undefined, () =>
      this.#login.present(token, session, CKU.CONTEXT_SPECIFIC, pin, this.#module.refusedPins),
    );
  }
}

function listed(slots: Slot[]): string {
  return slots.slice(0, MAX_NAMED).map(nameOf).join(", ") + (slots.length > MAX_NAMED ? " and more" : "");
}
