import type { Call } from "../../src/core/backend.js";
import { withDeadline } from "../../src/core/deadline.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { SharedWork } from "../../src/core/shared-work.js";
import { type Token, TokenSource } from "../../src/remote/token-source.js";
import type { Credentials, Login } from "./credentials.js";
import type { Sender, VaultRequest } from "./wire.js";

/** A token that was given has a lease that we do not know. A short script should not pay to find out. */
const FIRST_RENEWAL = 30_000;
const MIN_RENEWAL_WAIT = 250;
const MAX_RENEWAL_WAIT = 24 * 3600_000;

/** For requests that no caller waits for, and that would otherwise keep a finished script alive. */
const BACKGROUND_TIMEOUT = 3000;

/** Five wrong secret IDs, none more than 15 minutes after the last, lock a role for all its users. */
const LOCKOUT_MEMORY = 16 * 60_000;

/** When a token ends, and how long it was first granted for, in milliseconds. Renewal moves the end. */
interface Lease {
  endsAt: number;
  readonly granted: number;
}

interface VaultToken extends Token {
  readonly lease: Lease;
}

interface Auth {
  client_token?: string;
  lease_duration?: number;
  renewable?: boolean;
}

/**
 * Adds a token to each request. A timer renews it, so that it also outlives idle times; one that cannot be
 * renewed further is replaced by a new login before it ends, or when it is refused.
 */
export class Session implements Sender {
  readonly #transport: Sender;
  readonly #credentials: Credentials;
  readonly #tokens = new TokenSource<VaultToken>((call, previous) => this.#obtain(call, previous));
  readonly #checks = new SharedWork();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;
  #wrongSecret: { body: string; until: number; error: KeyhingeError } | undefined;

  constructor(transport: Sender, credentials: Credentials) {
    this.#transport = transport;
    this.#credentials = credentials;
  }

  send(call: Call, request: VaultRequest): Promise<Record<string, unknown>> {
    return this.#tokens.use(call, async ({ value: token, lease }) => {
      try {
        return await this.#transport.send(call, { ...request, token });
      } catch (error) {
        if (!hasCode(error, "PERMISSION_DENIED") || (await this.#isValid(call, token))) throw error;
        lease.endsAt = 0;
        throw new KeyhingeError(
          "UNAUTHENTICATED",
          token
            ? "The token is wrong, expired or revoked. Log in again, and check the address and the namespace."
            : "No token was found. Set VAULT_TOKEN or BAO_TOKEN, run vault login, or choose a login with auth= in the URI.",
        );
      }
    });
  }

  /** A token that is good for a request. */
  async token(call: Call): Promise<string> {
    return (await this.#tokens.get(call)).value;
  }

  /** Stops renewing, and revokes the token if it came from our own login. */
  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    const { held } = this.#tokens;
    if ("token" in this.#credentials || !held || held.lease.endsAt < Date.now()) return;
    // A token that cannot be revoked ends by itself.
    await this.#inBackground("revoke-self", held.value).catch(() => {});
  }

  /**
   * A bad token and a narrow policy get the same 403. This path is the only one that every valid token may
   * read: `lookup-self` needs the default policy.
   */
  async #isValid(call: Call, token: string): Promise<boolean> {
    if (!token) return false;
    return this.#checks.join(token, call, () =>
      this.#transport.send(call, { method: "GET", path: "sys/internal/ui/mounts", token }).then(
        () => true,
        (error: unknown) => {
          call.signal.throwIfAborted();
          return !hasCode(error, "PERMISSION_DENIED");
        },
      ),
    );
  }

  async #obtain(call: Call, previous: VaultToken | undefined): Promise<VaultToken> {
    const credentials = this.#credentials;
    if ("token" in credentials) {
      const token = { value: await credentials.token(), lease: { endsAt: Infinity, granted: Infinity } };
      if (token.value) this.#renewLater(token, FIRST_RENEWAL);
      return token;
    }
    if (previous && previous.lease.endsAt - Date.now() > previous.lease.granted / 3)
      return { ...previous, expiresAt: previous.lease.endsAt };
    return this.#logIn(call, credentials);
  }

  async #logIn(call: Call, login: Login): Promise<VaultToken> {
    const { path } = login;
    const body = await login.body();
    const sentAt = Date.now();
    const wrong = this.#wrongSecret;
    if (wrong && wrong.until > sentAt && wrong.body === JSON.stringify(body)) throw wrong.error;
    const reply = await this.#transport.send(call, { method: "POST", path, body }).catch((error: unknown) => {
      if (!hasCode(error, "INVALID_ARGUMENT", "PERMISSION_DENIED", "NOT_FOUND", "UNSUPPORTED")) throw error;
      const said = error.code === "INVALID_ARGUMENT" ? ` ${error.message}` : "";
      const locked = body.secret_id && error.code === "PERMISSION_DENIED";
      const refusal = new KeyhingeError(
        "UNAUTHENTICATED",
        `The login at ${path} was refused. Check the role, its credential and the auth mount.${said}${locked ? " Wrong secret IDs may have locked the role for a while." : ""}`,
      );
      if (/invalid (role or )?secret.id/i.test(said))
        this.#wrongSecret = { body: JSON.stringify(body), until: sentAt + LOCKOUT_MEMORY, error: refusal };
      throw refusal;
    });
    const { client_token: value, lease_duration: seconds, renewable } = (reply.auth ?? {}) as Auth;
    if (typeof value !== "string" || !value) {
      const message = `The login at ${path} gave no token. If it needs a second factor, log in yourself and pass the token.`;
      throw new KeyhingeError("UNAUTHENTICATED", message);
    }
    const granted = seconds ? seconds * 1000 : Infinity;
    const token = { value, expiresAt: sentAt + granted, lease: { endsAt: sentAt + granted, granted } };
    clearTimeout(this.#timer);
    if (renewable && seconds) this.#renewLater(token, granted / 2);
    return token;
  }

  #renewLater(token: VaultToken, wait: number): void {
    clearTimeout(this.#timer);
    if (this.#closed || wait < MIN_RENEWAL_WAIT) return;
    this.#timer = setTimeout(() => this.#renew(token), Math.min(wait, MAX_RENEWAL_WAIT)).unref();
  }

  async #renew(token: VaultToken): Promise<void> {
    const { value, lease } = token;
    const sentAt = Date.now();
    try {
      const { lease_duration: seconds } = ((await this.#inBackground("renew-self", value)).auth ??
        {}) as Auth;
      if (!seconds) return;
      lease.endsAt = sentAt + seconds * 1000;
    } catch (error) {
      if (!hasCode(error, "UNAVAILABLE", "THROTTLED", "TIMEOUT")) return;
    }
    const wait = lease.endsAt === Infinity ? FIRST_RENEWAL : (lease.endsAt - Date.now()) / 2;
    if (this.#tokens.held?.lease === lease) this.#renewLater(token, wait);
  }

  #inBackground(action: string, token: string): Promise<Record<string, unknown>> {
    return withDeadline({ timeout: BACKGROUND_TIMEOUT }, (call) =>
      this.#transport.send(call, { method: "POST", path: `auth/token/${action}`, token, repeat: "never" }),
    );
  }
}
