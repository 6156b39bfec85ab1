import type nodeVault from "node-vault";
import type { Call } from "../../src/core/backend.js";
import { connectionError } from "../../src/remote/failures.js";
import { type Http, jsonOf } from "../../src/remote/http.js";
import type { Remote, RequestPolicy } from "../../src/remote/remote.js";
import { errorOf, strangeReply } from "./errors.js";
import type { VaultClient } from "./options.js";
import type { VaultReply, VaultRequest } from "./wire.js";

/** What `node-vault` hands to its transport: its own fields, and those that `send` adds. */
interface Exchange {
  uri: string;
  method: string;
  headers: Record<string, string>;
  json?: unknown;
  signal?: AbortSignal;
  /** `node-vault` drops a reply's headers, and with them `Retry-After`. */
  onHeaders?(headers: VaultReply["headers"]): void;
}

/**
 * A `node-vault` client that sends through `http`. Its own transport puts the token and the body in errors,
 * follows redirects with them, and turns TLS checks off even for `VAULT_SKIP_VERIFY=false`.
 */
export function newClient(
  create: typeof nodeVault,
  http: Http,
  server: { address: string; namespace: string | undefined },
  token?: () => Promise<string>,
): nodeVault.client {
  const send = async ({ uri, method, headers, json, signal, onHeaders }: Exchange): Promise<object> => {
    const body = typeof json === "object" ? JSON.stringify(json) : undefined;
    const current = token && !headers["X-Vault-Token"] ? await token() : undefined;
    const reply = await http.request({
      url: uri,
      method,
      headers: {
        // A Vault Agent may demand this one.
        "X-Vault-Request": "true",
        ...(body && { "Content-Type": "application/json" }),
        ...(current && { "X-Vault-Token": current }),
        ...headers,
      },
      body,
      signal,
    });
    onHeaders?.(reply.headers);
    return { statusCode: reply.status, body: jsonOf(reply), request: { path: uri } };
  };
  // Its debug output holds every plaintext.
  const client = create({ "request-promise": { defaults: () => send }, debug: () => {} });
  // Set afterwards, since it takes whatever is left empty from the environment.
  const { address: endpoint, namespace } = server;
  return Object.assign(client, { endpoint, namespace, token: "", pathPrefix: "", noCustomHTTPVerbs: true });
}

/** Sends requests through a `node-vault` client, under the remote policy. */
export class Transport {
  readonly #client: VaultClient;
  readonly #remote: Remote;
  readonly #origin: string;

  constructor(client: VaultClient, remote: Remote) {
    this.#client = client;
    this.#remote = remote;
    this.#origin = new URL(client.endpoint).origin;
  }

  /** The body of a successful reply; empty if it has none. */
  send(call: Call, request: VaultRequest): Promise<Record<string, unknown>> {
    const policy: RequestPolicy = { endpoint: this.#origin, repeat: request.repeat ?? "safe" };
    return this.#remote.request(call, policy, async (signal) => {
      let headers: VaultReply["headers"] = {};
      const extras = {
        ...(request.token && { headers: { "X-Vault-Token": request.token } }),
        signal,
        // A caller's own client drops the signal, and its socket would outlive the deadline.
        timeout: call.remaining() < 2 ** 31 - 1000 ? Math.ceil(call.remaining()) + 100 : undefined,
        onHeaders: (received: VaultReply["headers"]) => {
          headers = received;
        },
      };
      let body: unknown;
      try {
        body = await this.#dispatch(request, extras);
      } catch (error) {
        const { statusCode: status, body } = (error as nodeVault.ApiResponseError).response ?? {};
        if (!status) throw connectionError(error, this.#origin);
        throw errorOf({ status, headers, body: typeof body === "object" ? body : undefined }, request);
      }
      if (typeof body === "object" && body) return body as Record<string, unknown>;
      if (request.method === "GET") throw strangeReply();
      return {};
    });
  }

  #dispatch({ method, path, body }: VaultRequest, extras: object): Promise<unknown> {
    if (method === "POST") return this.#client.write(path, body ?? {}, extras);
    return method === "GET" ? this.#client.read(path, extras) : this.#client.delete(path, extras);
  }
}
