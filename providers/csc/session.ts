import type { Call } from "../../src/core/backend.js";
import { withDeadline } from "../../src/core/deadline.js";
import { hasCode, type KeyhingeError, reworded } from "../../src/core/errors.js";
import { type Token, TokenSource } from "../../src/remote/token-source.js";
import { blamesToken } from "./errors.js";
import { type Json, required, textOf } from "./json.js";
import { browserGrant, requestToken, revokeToken, type Tools } from "./oauth.js";
import type { Request } from "./transport.js";

const DEFAULT_LIFETIME_SECONDS = 3600;
/** How long a ready token is used before its function, file or variable is read again. */
const READY_TOKEN_LIFETIME = 60_000;
const REVOCATION_TIMEOUT = 5000;

/** A token that we obtained, and so must give back. */
interface Obtained {
  readonly hint: "access_token" | "refresh_token";
  readonly oauth: boolean;
  readonly expiresAt: number;
}

/** How a method's request is treated. */
export interface Handling extends Pick<Request, "repeat" | "secrets"> {
  /** It carries a PIN or a code, which a 401 may be the verdict on. */
  readonly hasFactors?: boolean;
}

/** Service authorization: logs in, renews, calls the API's methods, and revokes on close. */
export class Session {
  readonly #tools: Tools;
  readonly #tokens: TokenSource | undefined;
  readonly #obtained = new Map<string, Obtained>();
  /** The latest refresh token that the service issued. */
  #refreshToken: string | undefined;
  #refusedLogin: { password: string; error: KeyhingeError } | undefined;

  constructor(tools: Tools) {
    const { accessToken, username, refreshToken, clientId } = tools.login;
    this.#tools = tools;
    const logsIn = accessToken || username || refreshToken || clientId;
    this.#tokens = logsIn ? new TokenSource((call) => this.#obtain(call)) : undefined;
  }

  /** Calls a method with the service token. */
  async call(call: Call, method: string, json: object, handling: Handling = {}): Promise<Json> {
    const { discovery, transport } = this.#tools;
    const { base, authTypes } = await discovery.info(call);
    const url = new URL(`${base}/${method}`);
    const send = (token?: Token): Promise<Json> =>
      transport.send(call, {
        ...handling,
        url,
        method,
        json,
        authorization: token && `Bearer ${token.value}`,
      });
    if (this.#tokens) {
      const isRefusal = (error: unknown): boolean =>
        hasCode(error, "UNAUTHENTICATED") && (!handling.hasFactors || blamesToken(error));
      return this.#tokens.use(call, send, isRefusal);
    }
    return send().catch((error: unknown) => {
      if (!hasCode(error, "UNAUTHENTICATED")) throw error;
      const offered = authTypes.filter((type) => /^\w+$/.test(type)).join(", ") || "none that it names";
      throw reworded(
        error,
        `${error.message} None was given; the service takes ${offered}. Give username, clientId or accessToken.`,
      );
    });
  }

  /** Takes the token out of a reply, and notes it for revocation. */
  accept(reply: Json, oauth: boolean): Token {
    const value = required(reply, "access_token", oauth ? "oauth2/token" : "auth/login");
    const now = Date.now();
    const expiresAt = now + 1000 * (Number(textOf(reply.expires_in)) || DEFAULT_LIFETIME_SECONDS);
    for (const [token, held] of this.#obtained) if (held.expiresAt <= now) this.#obtained.delete(token);
    this.#obtained.set(value, { hint: "access_token", oauth, expiresAt });
    return { value, expiresAt };
  }

  /** Notes that a token is used up, so that there is nothing to revoke. */
  spent(token: string): void {
    this.#obtained.delete(token);
  }

  /** Revokes what we obtained. A failure is a warning: the work is done, and the tokens will expire. */
  async close(): Promise<void> {
    const live = [...this.#obtained].filter(([, { expiresAt }]) => expiresAt > Date.now());
    this.#obtained.clear();
    const failures: Error[] = [];
    await withDeadline({ timeout: REVOCATION_TIMEOUT }, async (call) => {
      for (const [token, held] of live)
        await this.#revoke(call, token, held).catch((error) => failures.push(error));
    }).catch((error) => failures.push(error));
    if (failures[0])
      this.#tools.warn(`A token was not revoked, and stays valid until it expires. ${failures[0].message}`);
  }

  async #revoke(call: Call, token: string, { hint, oauth }: Obtained): Promise<void> {
    const fields = { token, token_type_hint: hint };
    if (oauth) return revokeToken(this.#tools, call, fields);
    const { base, methods } = await this.#tools.discovery.info(call);
    const method = "auth/revoke";
    if (!methods.includes(method)) return;
    const request = {
      url: new URL(`${base}/${method}`),
      method,
      json: fields,
      authorization: `Bearer ${token}`,
    };
    await this.#tools.transport.send(call, request).catch((error: unknown) => {
      // The service has already forgotten it.
      if (!hasCode(error, "UNAUTHENTICATED")) throw error;
    });
  }

  async #obtain(call: Call): Promise<Token> {
    const { accessToken, username, refreshToken } = this.#tools.login;
    if (accessToken) return { value: await accessToken(), expiresAt: Date.now() + READY_TOKEN_LIFETIME };
    if (username) return this.#basicLogin(call, username);
    if (refreshToken) return this.#refresh(call, this.#refreshToken ?? (await refreshToken()));
    if (this.#refreshToken) {
      try {
        return await this.#refresh(call, this.#refreshToken);
      } catch (error) {
        if (!hasCode(error, "UNAUTHENTICATED")) throw error;
        this.spent(this.#refreshToken);
        this.#refreshToken = undefined;
      }
    }
    const reply = (await this.#usesClientCredentials(call))
      ? await requestToken(this.#tools, call, { grant_type: "client_credentials", scope: "service" })
      : await browserGrant(this.#tools, call, { scope: "service" });
    await this.#keepRefreshToken(reply);
    return this.accept(reply, true);
  }

  async #usesClientCredentials(call: Call): Promise<boolean> {
    const { grant, clientSecret, clientKey } = this.#tools.login;
    if (grant) return grant === "client-credentials";
    const { authTypes } = await this.#tools.discovery.info(call);
    const browserOnly = authTypes.includes("oauth2code") && !authTypes.includes("oauth2client");
    return Boolean(clientSecret || clientKey) && !browserOnly;
  }

  /** Accounts lock too, so a refused password is not sent again. */
  async #basicLogin(call: Call, username: string): Promise<Token> {
    const password = (await this.#tools.login.loginPassword?.()) as string;
    if (this.#refusedLogin?.password === password) throw this.#refusedLogin.error;
    const authorization = `Basic ${Buffer.from(`${username}:${password}`).toString("base64")}`;
    try {
      return this.accept(
        await this.#authLogin(call, { json: { rememberMe: false }, authorization, secrets: [password] }),
        false,
      );
    } catch (error) {
      if (hasCode(error, "UNAUTHENTICATED")) this.#refusedLogin = { password, error };
      throw error;
    }
  }

  async #authLogin(call: Call, request: Partial<Request>): Promise<Json> {
    const { base } = await this.#tools.discovery.info(call);
    const method = "auth/login";
    return this.#tools.transport.send(call, {
      ...request,
      url: new URL(`${base}/${method}`),
      method,
      login: true,
    });
  }

  async #refresh(call: Call, refresh_token: string): Promise<Token> {
    const oauth = this.#tools.login.clientId !== undefined;
    const reply = oauth
      ? await requestToken(this.#tools, call, { grant_type: "refresh_token", refresh_token })
      : await this.#authLogin(call, {
          json: { refresh_token },
          repeat: "if-refused",
          secrets: [refresh_token],
        });
    if (reply.refresh_token !== refresh_token) await this.#keepRefreshToken(reply);
    return this.accept(reply, oauth);
  }

  /** The successor of the caller's refresh token is the caller's too, and outlives this provider. */
  async #keepRefreshToken(reply: Json): Promise<void> {
    const { login, options, warn } = this.#tools;
    const token = textOf(reply.refresh_token);
    if (!token) return;
    if (this.#refreshToken) this.spent(this.#refreshToken);
    this.#refreshToken = token;
    if (!login.refreshToken) {
      this.#obtained.set(token, { hint: "refresh_token", oauth: true, expiresAt: Infinity });
      return;
    }
    const lost = "The service replaced the refresh token, and the one that was given may no longer work.";
    if (!options.onRefreshToken) return warn(`${lost} Store the new one through onRefreshToken.`);
    await (async () => options.onRefreshToken?.(token))().catch(() =>
      warn(`${lost} onRefreshToken failed to store the new one.`),
    );
  }
}
