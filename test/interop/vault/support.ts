import { afterAll, beforeAll } from "vitest";
import { openForTest } from "../../support/opened.js";
import { startOpenBao } from "../support/openbao.js";
import { startRelay } from "../support/relay.js";

/** An OpenBao for the tests of one `describe`, with ways to open it as root or under a policy. */
export function useOpenBao(settings?: { tls: boolean }) {
  let count = 0;
  const server = {} as Awaited<ReturnType<typeof startOpenBao>>;
  beforeAll(async () => void Object.assign(server, await startOpenBao(settings)));
  afterAll(() => server.close());

  /** Stores a policy that grants these capabilities by path, and gives its name. */
  async function policy(grants: Record<string, string[]>) {
    const name = `policy-${++count}`;
    const path = Object.fromEntries(
      Object.entries(grants).map(([at, capabilities]) => [at, { capabilities }]),
    );
    await server.api("PUT", `sys/policies/acl/${name}`, { policy: JSON.stringify({ path }) });
    return name;
  }

  return {
    server,
    policy,
    asRoot: (query = "", options = {}) => openForTest(server.uri + query, { ...server.options, ...options }),
    /** A provider whose token has these grants and nothing else, not even the default policy. */
    async grantedOnly(grants: Record<string, string[]>, uri = server.uri) {
      const { auth } = await server.api("POST", "auth/token/create", {
        policies: [await policy(grants)],
        no_default_policy: true,
      });
      return openForTest(uri, { token: auth.client_token });
    },
  };
}

/** A relay that names each request by its method and path. */
export function relayToVault(address: string) {
  return startRelay(address, {
    see: ({ method, url }) => ({
      operation: `${method} ${url!.slice("/v1/".length)}`,
      creates: method === "POST" && /\/keys\/[^/]+(\/rotate)?$/.test(url!),
    }),
    throttled: { status: 429, body: { errors: ["rate limit quota exceeded"] } },
    unavailable: { status: 503, body: { errors: ["Vault is sealed"] } },
  });
}
