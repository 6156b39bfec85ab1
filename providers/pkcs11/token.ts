import { type Binding, CKF, CKS, type Handle, type TokenInfo } from "./cryptoki.js";
import { failedWith, ignoring, moduleFailure } from "./failures.js";
import { Gate } from "./gate.js";
import { identityOf, type Slot } from "./slots.js";

/** pkcs11js cuts "no information" down to 32 bits. Zero means no limit. */
const UNKNOWN_COUNT = 0xffffffff;

/**
 * One connection to a token: its sessions and login, which all providers share. It is never repaired.
 * Once `lost` it is closed and replaced, and every handle that was cached for it goes with it.
 */
export class Token {
  readonly binding: Binding;
  readonly slot: Slot;
  readonly identity: string;
  readonly mechanisms: ReadonlySet<number>;
  /** Admits as many calls as there may be sessions. */
  readonly calls = new Gate();
  /** Lets one call at a time check a name and then change keys. */
  readonly changes = new Gate();
  /** Lets one call at a time present a PIN for a single operation. */
  readonly authentications = new Gate();
  maxSessions: number;
  lost = false;
  /** A fingerprint of the PIN that logged in. */
  acceptedPin: string | undefined;
  readonly #neighbours: ReadonlySet<Token>;
  readonly #sessions = new Map<string, Handle>();
  readonly #idle: Handle[] = [];
  #writable: boolean;
  #showsLogin = false;

  private constructor(binding: Binding, slot: Slot, mechanisms: number[], neighbours: ReadonlySet<Token>) {
    const info = slot.token as TokenInfo;
    this.binding = binding;
    this.slot = slot;
    this.identity = identityOf(info);
    this.mechanisms = new Set(mechanisms);
    this.#neighbours = neighbours;
    this.#writable = (info.flags & CKF.WRITE_PROTECTED) === 0;
    const limits = [info.maxSessionCount, ...(this.#writable ? [info.maxRwSessionCount] : [])];
    // A card's module holds one lock while it signs, so a second session would block the event loop on it.
    this.maxSessions = slot.removable ? 1 : Math.min(...limits.map((count) => count || UNKNOWN_COUNT));
  }

  /** Connects to the token in a slot. `neighbours` are the module's open tokens. */
  static async open(binding: Binding, slot: Slot, neighbours: ReadonlySet<Token>): Promise<Token> {
    const token = new Token(binding, slot, await binding.call("C_GetMechanismList", slot.id), neighbours);
    token.giveBack(await token.#openSession());
    return token;
  }

  /** The token's flags as they are now. Fails if another token has taken its place. */
  async currentInfo(): Promise<TokenInfo> {
    const info = await this.binding.call("C_GetTokenInfo", this.slot.id);
    if (identityOf(info) !== this.identity) throw moduleFailure("DEVICE_REMOVED");
    return info;
  }

  /** Records a login, and whether the module shows it in the state of a session, as it should. */
  async noteLogin(session: Handle, acceptedPin: string): Promise<void> {
    this.acceptedPin = acceptedPin;
    this.#showsLogin = await this.#isLoggedIn(session);
  }

  /** Fails if the login has lapsed, after which private keys would just seem not to exist. */
  async checkLogin(session: Handle): Promise<void> {
    if (this.#showsLogin && !(await this.#isLoggedIn(session))) throw moduleFailure("USER_NOT_LOGGED_IN");
  }

  /** A session that nobody else has, or undefined if the token allows fewer than it said. */
  async take(): Promise<Handle | undefined> {
    const idle = this.#idle.pop();
    if (idle) return idle;
    const session = await this.#openSession().catch(ignoring("SESSION_COUNT"));
    if (session) await this.checkLogin(session);
    else this.maxSessions = Math.max(1, this.#sessions.size);
    return session;
  }

  /** Returns a session on which no call is running. */
  giveBack(session: Handle): void {
    this.#idle.push(session);
  }

  /** Closes every session, which also logs out. No call may be running. */
  async close(): Promise<void> {
    this.lost = true;
    for (const session of this.#sessions.values())
      await this.binding.call("C_CloseSession", session).catch(() => {});
    this.#sessions.clear();
  }

  async #isLoggedIn(session: Handle): Promise<boolean> {
    const { state } = await this.binding.call("C_GetSessionInfo", session);
    return state === CKS.RO_USER_FUNCTIONS || state === CKS.RW_USER_FUNCTIONS;
  }

  async #openSession(): Promise<Handle> {
    await this.currentInfo();
    let session: Handle;
    try {
      const flags = CKF.SERIAL_SESSION | (this.#writable ? CKF.RW_SESSION : 0);
      session = await this.binding.call("C_OpenSession", this.slot.id, flags);
    } catch (error) {
      if (!this.#writable || !failedWith(error, "TOKEN_WRITE_PROTECTED")) throw error;
      this.#writable = false;
      return this.#openSession();
    }
    // A module reuses the numbers of a removed token's sessions, and two calls on one session crash it.
    const number = session.toString("hex");
    for (const token of this.#neighbours) if (token.#sessions.delete(number)) token.lost = true;
    this.#sessions.set(number, session);
    if (this.lost) throw moduleFailure("SESSION_CLOSED");
    return session;
  }
}
