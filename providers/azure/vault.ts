import type * as Keys from "@azure/keyvault-keys";
import type { Call, KeyRef } from "../../src/core/backend.js";
import { withDeadline } from "../../src/core/deadline.js";
import { KeyhingeError } from "../../src/core/errors.js";
import {
  type AzureRequest,
  fromAzureRequest,
  type PlainRequest,
  toAzureResponse,
} from "../../src/remote/azure-pipeline.js";
import { type HttpReply, jsonOf } from "../../src/remote/http.js";
import type { Remote } from "../../src/remote/remote.js";
import { type Address, checkVersion } from "./address.js";
import { isBusy, malformedReply, type Permission, refusal } from "./refusals.js";
import type { Transport } from "./transport.js";

/** For the few requests that the SDK cannot make without others that need more permissions. */
const API_VERSION = "2025-07-01";

/** Making a client for each signature would cost a fifth of the throughput. */
const MAX_IDLE_CLIENTS = 128;

/** Sent again, these would add a version, or fail because the first one worked. */
const UNREPEATABLE: readonly Permission[] = [
  "create",
  "import",
  "rotate",
  "restore",
  "delete",
  "recover",
  "purge",
];

/** The clients ask for no token: their requests leave the pipeline before its sign-in. */
const NO_CREDENTIAL = { getToken: async () => null };

/** One use of the SDK. */
export interface Step {
  readonly call: Call;
  readonly permission: Permission;
  /** Replaces fields of the request's `attributes`. */
  readonly attributes?: Readonly<Record<string, number>>;
}

/** The JSON of the last reply, for the fields that the SDK drops. */
export type LastReply = () => Record<string, unknown>;

type Exchange = (request: PlainRequest, signal: AbortSignal | undefined) => Promise<HttpReply>;

/** A client for one key id, and the exchange of the call that has it at present. */
interface Lease {
  readonly id: string;
  readonly client: Keys.CryptographyClient;
  exchange?: Exchange | undefined;
}

/**
 * Runs the SDK under the remote policy. The SDK writes each request and reads each reply; in between, a policy
 * hands the request to the transport, so that the SDK's retries, redirects and proxy never come into play.
 * Each use has a client to itself, because the SDK drops the abort signal on later pages and on policy reads.
 */
export class Vault {
  readonly address: Address;
  readonly #sdk: typeof Keys;
  readonly #remote: Remote;
  readonly #transport: Transport;
  /** Least recently used first. */
  readonly #idle: Lease[] = [];

  constructor(sdk: typeof Keys, remote: Remote, transport: Transport, address: Address) {
    this.#sdk = sdk;
    this.#remote = remote;
    this.#transport = transport;
    this.address = address;
  }

  /** Uses a `KeyClient`. */
  keys<Result>(
    step: Step,
    use: (client: Keys.KeyClient, last: LastReply) => Promise<Result>,
  ): Promise<Result> {
    return this.#withSdk(step, (exchange, last) => use(this.#keyClient(exchange), last));
  }

  /**
   * Uses a `CryptographyClient`. Given a key with no material and no dates, it neither reads the key, nor works
   * locally, nor refuses to decrypt with an expired one. Its `keyID` is not the service's answer: see `last`.
   */
  cryptography<Result>(
    step: Step,
    { name, version }: KeyRef,
    use: (client: Keys.CryptographyClient, last: LastReply) => Promise<Result>,
  ): Promise<Result> {
    return this.#withSdk(step, async (exchange, last) => {
      const lease = this.#lease(name, checkVersion(version) ?? "");
      lease.exchange = exchange;
      try {
        return await use(lease.client, last);
      } finally {
        lease.exchange = undefined;
        if (this.#idle.push(lease) > MAX_IDLE_CLIENTS) this.#idle.shift();
      }
    });
  }

  /** Makes a request that has no body, without the SDK. */
  async request(step: Step, method: string, path: string): Promise<Record<string, unknown>> {
    const url = `${path}?api-version=${API_VERSION}`;
    const body = jsonOf(await this.#exchange(step, { url, method, headers: { accept: "application/json" } }));
    if (!body) throw malformedReply();
    return body;
  }

  /** Has the SDK read a key out of the reply to such a request. */
  parseKey(name: string, reply: Record<string, unknown>): Promise<Keys.KeyVaultKey> {
    const body = Buffer.from(JSON.stringify(reply));
    const client = this.#keyClient(async () => ({ status: 200, headers: {}, body }));
    return client.getKey(name).catch(() => Promise.reject(malformedReply()));
  }

  /** Calls `check` until it gives something, or the call ends. */
  poll<Result>(call: Call, check: () => Promise<Result | undefined>): Promise<Result> {
    return this.#remote.poll(call, check);
  }

  /** A client for the caller, on the same credential and connections, with no deadline and no retries. */
  client(): Keys.KeyClient {
    return this.#keyClient((request, abortSignal) =>
      withDeadline({ timeout: Infinity, signal: abortSignal }, (call) => {
        let reply: HttpReply | undefined;
        // The SDK makes its own error of a 401, once the transport has had its chance to get another token.
        return this.#transport
          .session(call, async (send) => {
            reply = await send(request, call.signal);
            if (reply.status === 401) throw refusal(reply, "get");
            return reply;
          })
          .catch((error: unknown) => (reply?.status === 401 ? reply : Promise.reject(error)));
      }),
    );
  }

  close(): Promise<void> {
    return this.#transport.close();
  }

  #keyClient(exchange: Exchange): Keys.KeyClient {
    return new this.#sdk.KeyClient(this.address.vaultUrl, NO_CREDENTIAL, optionsWith(exchange));
  }

  #lease(name: string, version: string): Lease {
    const { vaultUrl } = this.address;
    const id = `${vaultUrl}/keys/${name}/${version}`;
    const at = this.#idle.findLastIndex((lease) => lease.id === id);
    if (at >= 0) return this.#idle.splice(at, 1)[0] as Lease;
    const options = optionsWith((request, signal) => (lease.exchange as Exchange)(request, signal));
    const key = { id, name, properties: { name, vaultUrl } };
    const lease: Lease = { id, client: new this.#sdk.CryptographyClient(key, NO_CREDENTIAL, options) };
    return lease;
  }

  async #withSdk<Result>(
    step: Step,
    use: (exchange: Exchange, last: LastReply) => Promise<Result>,
  ): Promise<Result> {
    let reply: HttpReply | undefined;
    const exchange: Exchange = async (request) => {
      reply = await this.#exchange(step, amended(request, step.attributes));
      return reply;
    };
    try {
      return await use(exchange, () => (reply && jsonOf(reply)) ?? {});
    } catch (error) {
      throw error instanceof KeyhingeError || !reply ? error : malformedReply();
    }
  }

  #exchange({ call, permission }: Step, request: PlainRequest): Promise<HttpReply> {
    const repeat = UNREPEATABLE.includes(permission) ? "if-refused" : "safe";
    const policy = { endpoint: this.address.origin, repeat } as const;
    const once = (): Promise<HttpReply> =>
      this.#transport.session(call, (send) =>
        this.#remote.request(call, policy, async (signal) => {
          const reply = await send(request, signal);
          if (reply.status >= 300) throw refusal(reply, permission);
          return reply;
        }),
      );
    // A conflict changed nothing, and passes once the deletion, recovery or other change is over.
    return this.poll(call, () =>
      once().catch((error: unknown) => {
        if (!isBusy(error)) throw error;
        call.lastFailure = error as KeyhingeError;
        return undefined;
      }),
    );
  }
}

function optionsWith(exchange: Exchange): Keys.KeyClientOptions {
  const sendRequest = async <Response>(request: AzureRequest): Promise<Response> => {
    // Only the path is kept, so that a link to the next page cannot take the token elsewhere.
    const { pathname, search } = new URL(request.url);
    const plain = { ...fromAzureRequest(request), url: pathname + search };
    return toAzureResponse(request, await exchange(plain, request.abortSignal as AbortSignal | undefined));
  };
  return { additionalPolicies: [{ position: "perCall", policy: { name: "keyhinge", sendRequest } }] };
}

function amended(request: PlainRequest, attributes: Step["attributes"]): PlainRequest {
  if (!attributes || !request.body) return request;
  const body = JSON.parse(request.body) as { attributes?: object };
  return { ...request, body: JSON.stringify({ ...body, attributes: { ...body.attributes, ...attributes } }) };
}
