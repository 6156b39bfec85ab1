// Service authorization: auth/login and the OAuth 2.0 server (sections 8.4, 11.2 and 11.3).
import { createHash } from "node:crypto";
import { jwtVerify } from "jose";
import type { Answer } from "../../support/faults.js";
import { demand, LOGIN, OIDS, only, Refusal, type Secrets, type Settings } from "./protocol.js";
import type { Signing } from "./signing.js";

const JWT_BEARER = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const CLIENT_FIELDS = ["client_id", "client_secret", "client_assertion", "client_assertion_type"];

export class Logins {
  /** The live access tokens, with their ends. */
  readonly accessTokens = new Map<string, number>();
  readonly refreshTokens = new Set<string>();
  /** The grant type of each token request that succeeded. */
  readonly grants: string[] = [];
  readonly #codes = new Map<string, Record<string, string>>();
  readonly #assertions = new Set<unknown>();
  readonly #settings: Settings;
  readonly #secrets: Secrets;
  readonly #signing: Signing;

  constructor(settings: Settings, secrets: Secrets, signing: Signing) {
    this.#settings = settings;
    this.#secrets = secrets;
    this.#signing = signing;
  }

  issue({ refreshable = false } = {}) {
    const access_token = this.#secrets.make("access");
    const expires_in = this.#settings.tokenLifetime;
    this.accessTokens.set(access_token, Date.now() + 1000 * expires_in);
    const refresh_token = refreshable ? this.#secrets.make("refresh") : undefined;
    if (refresh_token) this.refreshTokens.add(refresh_token);
    return { access_token, refresh_token, expires_in, token_type: "Bearer" };
  }

  requireBearer(authorization = "") {
    if (this.#settings.authType.includes("external")) return;
    demand(authorization.startsWith("Bearer "), "Malformed authorization header");
    const end = this.accessTokens.get(authorization.replace(/^Bearer /, ""));
    demand(end, "The access token is not valid", "invalid_token", 401);
    demand(end > Date.now(), "The access token has expired", "expired_token", 401);
  }

  login(body: any, authorization = "") {
    only(body, "rememberMe", "refresh_token");
    if (body.refresh_token) return this.#refresh(body.refresh_token, "invalid_request");
    const expected = `Basic ${Buffer.from(`${LOGIN.username}:${LOGIN.loginPassword}`).toString("base64")}`;
    demand(
      authorization === expected,
      "An error occurred during authentication process",
      "authentication_error",
    );
    return this.issue({ refreshable: body.rememberMe });
  }

  revoke({ token, token_type_hint }: any) {
    demand(["access_token", "refresh_token", undefined].includes(token_type_hint), "Invalid token_type_hint");
    for (const tokens of [this.accessTokens, this.refreshTokens, this.#signing.sads]) tokens.delete(token);
  }

  /** The page of the authorization server, on which the person acts at once. */
  authorizePage(query: Record<string, string>): Answer {
    const hashFields = this.#settings.version === 1 ? ["hash"] : ["hashes", "hashAlgorithmOID"];
    const own = query.scope === "credential" ? ["credentialID", "numSignatures", ...hashFields] : [];
    const standard = "response_type client_id redirect_uri scope state code_challenge code_challenge_method";
    only(query, ...standard.split(" "), ...own);
    demand(
      query.response_type === "code" && query.client_id === LOGIN.clientId,
      "Invalid parameter client_id",
    );
    demand(query.code_challenge && query.code_challenge_method === "S256", "PKCE with S256 is required");
    const back = new URL(query.redirect_uri!);
    demand(["127.0.0.1", "localhost"].includes(back.hostname), "Invalid parameter redirect_uri");
    if (this.#settings.person === "is away") return { status: 200, body: "Please log in." };
    if (this.#settings.person === "declines") back.searchParams.set("error", "access_denied");
    else {
      const code = this.#secrets.make("code");
      this.#codes.set(code, query);
      back.searchParams.set("code", code);
    }
    back.searchParams.set("state", query.state ?? "");
    return { status: 302, headers: { location: back.href } };
  }

  async token(form: Record<string, string>, url: string) {
    only(
      form,
      "grant_type",
      "scope",
      "code",
      "code_verifier",
      "redirect_uri",
      "refresh_token",
      ...CLIENT_FIELDS,
    );
    const confidential = await this.authenticateClient(form, url);
    const grant = this.#grant(form, confidential);
    this.grants.push(form.grant_type!);
    return grant;
  }

  /** Whether the client proved itself. A public client only names itself. */
  async authenticateClient(form: Record<string, string>, audience: string) {
    demand(form.client_id === LOGIN.clientId, "Invalid parameter client_id");
    if (form.client_secret)
      demand(form.client_secret === LOGIN.clientSecret, "Invalid parameter client_secret");
    if (!form.client_assertion) return Boolean(form.client_secret);
    demand(form.client_assertion_type === JWT_BEARER && !form.client_secret, "Invalid client_assertion_type");
    const claims = {
      issuer: LOGIN.clientId,
      subject: LOGIN.clientId,
      audience,
      requiredClaims: ["exp", "jti"],
    };
    const { payload } = await jwtVerify(form.client_assertion, this.#settings.clientPublicKey!, claims).catch(
      () => {
        throw new Refusal("The assertion is not valid", "invalid_client", 401);
      },
    );
    demand(!this.#assertions.has(payload.jti), "The assertion was used before", "invalid_client", 401);
    this.#assertions.add(payload.jti);
    return true;
  }

  #grant(form: Record<string, string>, confidential: boolean) {
    if (form.grant_type === "refresh_token") return this.#refresh(form.refresh_token!, "invalid_grant");
    if (form.grant_type === "client_credentials") {
      demand(
        confidential && this.#settings.authType.includes("oauth2client"),
        "Not allowed",
        "unauthorized_client",
      );
      return this.issue();
    }
    demand(form.grant_type === "authorization_code", "Invalid parameter grant_type");
    const asked = this.#codes.get(form.code!);
    this.#codes.delete(form.code!);
    demand(asked, "Authorization code is invalid or expired", "invalid_grant");
    demand(
      asked.redirect_uri === form.redirect_uri,
      "redirect_uri parameter does not match",
      "invalid_grant",
    );
    const challenge = createHash("sha256")
      .update(form.code_verifier ?? "")
      .digest("base64url");
    demand(challenge === asked.code_challenge, "Invalid parameter code_verifier", "invalid_grant");
    if (asked.scope !== "credential") return this.issue({ refreshable: true });

    const listed = (asked.hash ?? asked.hashes)?.split(",");
    demand(listed?.every((hash) => /^[\w-]+$/.test(hash)) ?? true, "Hashes must be in base64url");
    demand(
      !asked.hashes || Object.values(OIDS.sha).includes(asked.hashAlgorithmOID!),
      "Invalid hashAlgorithmOID",
    );
    const hashes = listed?.map((hash) => Buffer.from(hash, "base64url").toString("base64"));
    const access_token = this.#signing.grant(asked.credentialID!, Number(asked.numSignatures), hashes);
    return { access_token, token_type: this.#settings.version === 1 ? "SAD" : "Bearer", expires_in: 300 };
  }

  #refresh(token: string, code: string) {
    demand(this.refreshTokens.has(token), "Invalid parameter refresh_token", code);
    if (this.#settings.singleUseRefresh) this.refreshTokens.delete(token);
    return this.issue({ refreshable: this.#settings.singleUseRefresh });
  }
}
