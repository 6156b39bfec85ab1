import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingHttpHeaders } from "node:http";
import type { AddressInfo } from "node:net";
import { type Answer, answerWithFault, bodyOf, Faults } from "../../support/faults.js";
import { Refusal, TransitEngine } from "./transit.js";

const ROOT_TOKEN = "hvs.fake-root-token-5d1c";

/** What a token may do, and until when. */
interface Grant {
  allows(path: string): boolean;
  endsAt: number;
}

/** A request, whole. */
interface Received {
  method: string;
  path: string;
  headers: IncomingHttpHeaders;
  body: any;
}

/**
 * A Vault on loopback with Transit at `transit/`; with `openbao`, OpenBao's additions too. A login at any auth
 * mount succeeds if `auth.accepts` its body. `intercept` can answer in the server's place.
 */
export async function startVaultFake({ openbao = false } = {}) {
  const faults = new Faults();
  const transit = new TransitEngine(openbao);
  const tokens = new Map<string, Grant>([[ROOT_TOKEN, { allows: () => true, endsAt: Infinity }]]);
  const auth = { ttl: 3600, renewable: true, accepts: (_body: any): boolean => true };
  const hooks: { intercept?: (request: Received) => Answer | undefined } = {};

  function issueToken(allows: Grant["allows"] = () => true) {
    const token = `hvs.${randomUUID()}`;
    tokens.set(token, { allows, endsAt: Date.now() + auth.ttl * 1000 });
    return token;
  }

  function handle({ method, path, headers, body }: Received, query: URLSearchParams) {
    const lease = (client_token: string) => ({
      auth: { client_token, lease_duration: auth.ttl, renewable: auth.renewable },
    });
    if (/^auth\/.+\/login$/.test(path)) {
      if (!auth.accepts(body)) throw new Refusal(400, "invalid role or secret ID");
      return lease(issueToken());
    }
    const token = String(headers["x-vault-token"]);
    const grant = tokens.get(token);
    if (!grant || grant.endsAt < Date.now()) throw new Refusal(403, "permission denied");
    if (path === "sys/internal/ui/mounts") return { data: { auth: {}, secret: {} } };
    if (path === "auth/token/revoke-self") return void tokens.delete(token);
    if (path === "auth/token/renew-self") {
      if (!auth.renewable || grant.endsAt === Infinity) throw new Refusal(400, "lease is not renewable");
      grant.endsAt = Date.now() + auth.ttl * 1000;
      return lease(token);
    }
    if (!grant.allows(path)) throw new Refusal(403, "1 error occurred:\n\t* permission denied\n\n");
    if (!path.startsWith("transit/"))
      throw new Refusal(404, `no handler for route "${path}". route entry not found.`);
    const data = transit.handle(method, path.slice("transit/".length), query, body);
    return data && { data };
  }

  function answer(request: Received, query: URLSearchParams): Answer {
    try {
      const body = handle(request, query);
      return { status: body ? 200 : 204, body };
    } catch (error) {
      if (!(error instanceof Refusal))
        return { status: 500, body: { errors: [`1 error occurred:\n\t* ${error}`] } };
      return { status: error.status, body: { errors: error.message ? [error.message] : [] } };
    }
  }

  const server = createServer(async (incoming, response) => {
    const url = new URL(incoming.url!, "http://fake");
    const text = (await bodyOf(incoming).catch(() => "")).toString();
    const path = url.pathname.slice("/v1/".length);
    const request = {
      method: incoming.method!,
      path,
      headers: incoming.headers,
      body: JSON.parse(text || "{}"),
    };
    const creates =
      request.method === "POST" && /\/(keys\/[^/]+(\/rotate|\/import)?|restore\/[^/]+)$/.test(path);
    await answerWithFault(faults.next(`${request.method} ${path}`, { creates }), response, {
      normal: () => hooks.intercept?.(request) ?? answer(request, url.searchParams),
      throttled: { status: 429, body: { errors: [`request path "${path}": rate limit quota exceeded`] } },
      unavailable: { status: 503, body: { errors: ["Vault is sealed"] } },
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const address = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const keyUri = (name: string) => `${openbao ? "openbao" : "hashivault"}://${name}?address=${address}`;

  return {
    address,
    uri: keyUri(""),
    keyUri,
    options: { token: ROOT_TOKEN },
    env: { VAULT_ADDR: address, VAULT_TOKEN: ROOT_TOKEN },
    faults,
    transit,
    tokens,
    issueToken,
    auth,
    hooks,
    async close() {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
