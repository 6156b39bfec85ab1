// A Cloud Signature Consortium service, written from API 2.0.0.2 and, for version 1, the field names of 1.0.4.
import type { IncomingMessage } from "node:http";
import { type Answer, answerWithFault, bodyOf, Faults } from "../../support/faults.js";
import { serve } from "../azure/server.js";
import { Factors } from "./factors.js";
import { Logins } from "./logins.js";
import { DEFAULTS, demand, LOGIN, only, PIN, Refusal, Secrets, type Settings } from "./protocol.js";
import { Signing } from "./signing.js";

export { LOGIN, PIN };

const errorReply = (status: number, error: string, error_description?: string) => ({
  status,
  body: { error, error_description },
});

/**
 * Starts the fake, with the credentials `rsa`, `ec` and two more. `openProvider(uri, options)` logs in by Basic
 * and gives the PIN. `settings` may be changed while it runs.
 */
export async function startCscFake(given: Partial<Settings> & { tls?: { key: string; cert: string } } = {}) {
  const settings: Settings = { ...DEFAULTS, ...given };
  const faults = new Faults();
  const secrets = new Secrets();
  const signing = new Signing(settings, secrets);
  const factors = new Factors(settings, secrets, signing);
  const logins = new Logins(settings, secrets, signing);
  const base = `/tenant/csc/v${settings.version}/`;
  /** Replies that stand in for the service's own, by method. */
  const overrides: Record<string, (body: any) => Answer> = {};

  const methods: Record<string, (body: any) => unknown> = {
    "auth/revoke": (body) => logins.revoke(body),
    "credentials/list": (body) => signing.list(body),
    "credentials/info": (body) => ({ ...signing.info(body), ...factors.describe(body.authInfo) }),
    "credentials/sendOTP": (body) => factors.sendOtp(body),
    "credentials/authorize": (body) => factors.authorize(body),
    "signatures/signHash": (body) => signing.signHash(body),
    ...(settings.version === 2 && {
      "credentials/authorizeCheck": (body) => factors.authorizeCheck(body),
      "credentials/getChallenge": (body) => factors.getChallenge(body),
      "signatures/signPolling": (body) => signing.signPolling(body),
    }),
  };

  function info() {
    const { version, authType, discovery } = settings;
    const servers = [{ baseUri: `${oauth.endpoint}/realm`, authType }];
    const where = {
      oauth2: `${oauth.endpoint}/realm/`,
      oauth2Issuer: `${oauth.endpoint}/realm`,
      oauth2Servers: servers,
    };
    const specs = version === 1 ? "1.0.4.0" : "2.0.0.2";
    return {
      specs,
      name: "Fake",
      authType,
      [discovery]: where[discovery],
      methods: ["auth/login", ...Object.keys(methods)],
    };
  }

  async function callService(method: string, request: IncomingMessage, text: string) {
    const { headers, url } = request;
    demand(url!.startsWith(base), "No such path", "not_found", 404);
    demand(request.method === "POST" && headers["content-type"] === "application/json", "Not a JSON POST");
    const body = JSON.parse(text);
    if (overrides[method]) return overrides[method](body);
    if (method === "info") return reply(info());
    if (method === "auth/login") return reply(logins.login(body, headers.authorization));
    demand(methods[method], "Not implemented", "invalid_request", 501);
    logins.requireBearer(headers.authorization);
    return reply(await methods[method](body));
  }

  async function callOauth(method: string, request: IncomingMessage, text: string) {
    const { pathname, searchParams } = new URL(request.url!, oauth.endpoint);
    const issuer = `${oauth.endpoint}/realm`;
    const url = (name: string) => `${issuer}/oauth2/${name}`;
    if (overrides[method]) return overrides[method](text);
    if (pathname === "/.well-known/oauth-authorization-server/realm") {
      const [authorization_endpoint, token_endpoint, revocation_endpoint] = [
        "authorize",
        "token",
        "revoke",
      ].map(url);
      return reply({ issuer, authorization_endpoint, token_endpoint, revocation_endpoint });
    }
    if (pathname === "/realm/oauth2/authorize") return logins.authorizePage(Object.fromEntries(searchParams));
    demand(/^\/realm\/oauth2\/(token|revoke)$/.test(pathname), "No such path", "not_found", 404);
    demand(request.headers["content-type"] === "application/x-www-form-urlencoded", "Not a form");
    const form = Object.fromEntries(new URLSearchParams(text));
    if (method === "oauth2/token") return reply(await logins.token(form, url("token")));
    only(
      form,
      "token",
      "token_type_hint",
      "client_id",
      "client_secret",
      "client_assertion",
      "client_assertion_type",
    );
    await logins.authenticateClient(form, url("token"));
    return reply(logins.revoke(form));
  }

  const listen = (call: typeof callService) =>
    serve(async (request, response) => {
      const text = String(await bodyOf(request));
      const method = request.url!.replace(/\?.*/, "").replace(/^.*\/(v\d|realm)\//, "");
      const normal = () =>
        call(method, request, text).catch((error) => {
          if (!(error instanceof Refusal)) throw error;
          return errorReply(error.status, error.code, error.message);
        });
      const busy = {
        throttled: errorReply(429, "too_many_requests"),
        unavailable: errorReply(503, "temporarily_unavailable"),
      };
      await answerWithFault(faults.next(method), response, { normal, ...busy });
    }, given.tls);
  const [service, oauth] = await Promise.all([listen(callService), listen(callOauth)]);
  const uri = `csc://signing.test${base.slice(0, -1)}?endpoint=${service.endpoint}`;
  const keyUri = (name: string) => `${uri}&credential=${encodeURIComponent(name)}`;

  return {
    uri,
    options: { username: LOGIN.username, loginPassword: LOGIN.loginPassword, password: PIN },
    keyUri,
    /** The same for a child process, which has only the URI and `env`. It holds the login, and not the PIN. */
    envKeyUri: (name: string) => `${keyUri(name)}&username=${LOGIN.username}&login-password-env=CSC_PASSWORD`,
    env: { CSC_PASSWORD: LOGIN.loginPassword },
    endpoints: [service.endpoint, oauth.endpoint],
    settings,
    faults,
    overrides,
    signing,
    factors,
    logins,
    secrets: () => [LOGIN.loginPassword, LOGIN.clientSecret, PIN, ...secrets.all],
    close: () => Promise.all([service.close(), oauth.close()]),
  };
}

function reply(body: any): Answer {
  return { status: body === undefined ? 204 : body.handle ? 202 : 200, body };
}

/** A running fake. */
export type CscFake = Awaited<ReturnType<typeof startCscFake>>;
