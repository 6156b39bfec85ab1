import { createHash, randomBytes, randomUUID } from "node:crypto";
import type { Call } from "../../src/core/backend.js";
import { untilAborted } from "../../src/core/deadline.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { printable } from "../../src/core/text.js";
import type { Discovery } from "./discovery.js";
import type { Json } from "./json.js";
import type { CscBrowserLogin, CscOptions } from "./options.js";
import type { Person } from "./person.js";
import { listenForRedirect } from "./redirect.js";
import type { LoginSettings } from "./settings.js";
import type { Transport } from "./transport.js";

const JWT_BEARER = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ASSERTION_SECONDS = 120;

/** What every part of the backend works with. */
export interface Tools {
  readonly transport: Transport;
  readonly discovery: Discovery;
  readonly person: Person;
  readonly login: LoginSettings;
  readonly options: CscOptions;
  warn(message: string): void;
}

type Fields = Readonly<Record<string, string>>;

/** A token request. Only client credentials may be presented twice: codes and refresh tokens can be single-use. */
export async function requestToken(tools: Tools, call: Call, grant: Fields): Promise<Json> {
  const { token: url } = await tools.discovery.oauth(call);
  return tools.transport.send(call, {
    url,
    method: "oauth2/token",
    form: async () => ({ ...grant, ...(await clientFields(tools, url, call)) }),
    repeat: grant.grant_type === "client_credentials" ? "safe" : "if-refused",
    secrets: [grant.code, grant.code_verifier, grant.refresh_token],
    login: true,
  });
}

/** RFC 7009. It does nothing if the server has no such endpoint. */
export async function revokeToken(tools: Tools, call: Call, fields: Fields): Promise<void> {
  const { revoke: url, token } = await tools.discovery.oauth(call);
  if (!url) return;
  const form = async (): Promise<Fields> => ({ ...fields, ...(await clientFields(tools, token, call)) });
  await tools.transport.send(call, {
    url,
    method: "oauth2/revoke",
    form,
    secrets: [fields.token],
    login: true,
  });
}

async function clientFields({ login }: Tools, tokenUrl: URL, call: Call): Promise<Fields> {
  const { clientId = "", clientSecret, clientKey, clientKeyId: kid } = login;
  if (clientSecret) return { client_id: clientId, client_secret: await clientSecret() };
  if (!clientKey) return { client_id: clientId };
  const encode = (part: object): string => Buffer.from(JSON.stringify(part)).toString("base64url");
  try {
    const { signal } = call;
    const key = await clientKey.open();
    const { algorithm, version } = await key.resolve({ signal });
    const iat = Math.floor(Date.now() / 1000);
    const claims = {
      iss: clientId,
      sub: clientId,
      aud: tokenUrl.href,
      jti: randomUUID(),
      iat,
      exp: iat + ASSERTION_SECONDS,
    };
    const signed = `${encode({ alg: algorithm === "Ed25519" ? "EdDSA" : algorithm, typ: "JWT", kid })}.${encode(claims)}`;
    const { signature } = await key.sign(signed, {
      algorithm: algorithm as never,
      version,
      dsaEncoding: "ieee-p1363",
      signal,
    });
    const assertion = `${signed}.${Buffer.from(signature).toString("base64url")}`;
    return { client_id: clientId, client_assertion_type: JWT_BEARER, client_assertion: assertion };
  } catch (cause) {
    // Under its own code, the client key's trouble would pass for the credential's.
    const reason = cause instanceof KeyhingeError ? cause.message : "See this error's cause.";
    throw new KeyhingeError("UNAUTHENTICATED", `The client key did not sign the assertion. ${reason}`, {
      cause,
    });
  }
}

/** The authorization code grant with PKCE: sends the person to a page, and trades what comes back for a token. */
export async function browserGrant(
  tools: Tools,
  call: Call,
  request: Fields & Pick<CscBrowserLogin, "scope">,
): Promise<Json> {
  const { person, login, options } = tools;
  const { onBrowserLogin } = options;
  if (!onBrowserLogin || !login.clientId) {
    const needed = login.clientId
      ? "the option onBrowserLogin, to show the page"
      : "clientId (in a URI, client-id)";
    const step = request.scope === "service" ? "This login" : "This credential's approval";
    throw new KeyhingeError("UNAUTHENTICATED", `${step} goes through a browser. Give ${needed}.`);
  }
  const { authorize } = await tools.discovery.oauth(call);
  if (!authorize)
    throw new KeyhingeError(
      "UNSUPPORTED",
      "The OAuth server has no page to log in on. Use client credentials.",
    );
  const [state, verifier] = [randomBytes(16).toString("base64url"), randomBytes(32).toString("base64url")];
  const redirect = await listenForRedirect(login.redirectUri, state);
  const url = new URL(authorize);
  const query = {
    response_type: "code",
    client_id: login.clientId,
    redirect_uri: redirect.uri,
    state,
    code_challenge: createHash("sha256").update(verifier).digest("base64url"),
    code_challenge_method: "S256",
    ...request,
  };
  for (const [name, value] of Object.entries(query)) url.searchParams.set(name, value);

  const over = new AbortController();
  const visit = person.approval(call, (inner) => {
    const page = { url: url.href, scope: request.scope, signal: over.signal };
    const shown = person.ask(over.signal, "onBrowserLogin", "UNAUTHENTICATED", () => onBrowserLogin(page));
    // The callback may return at once, or only when its browser closes.
    return untilAborted(Promise.race([redirect.arrival, shown.then(() => redirect.arrival)]), inner.signal);
  });
  person.waitFor(visit);
  const answer = await visit.finally(() => {
    over.abort();
    redirect.close();
  });
  const code = answer.get("code");
  if (!code) throw declined(answer, request.scope);
  return requestToken(tools, call, {
    grant_type: "authorization_code",
    code,
    redirect_uri: redirect.uri,
    code_verifier: verifier,
  });
}

function declined(answer: URLSearchParams, scope: CscBrowserLogin["scope"]): KeyhingeError {
  const said = [answer.get("error") ?? "no code", answer.get("error_description")].filter(Boolean).join(": ");
  return new KeyhingeError(
    scope === "service" ? "UNAUTHENTICATED" : "PERMISSION_DENIED",
    `The browser came back with ${printable(said.slice(0, 300))}. Try again, and approve the request.`,
  );
}
