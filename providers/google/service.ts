import type { KeyManagementServiceClient } from "@google-cloud/kms";
import type { Call } from "../../src/core/backend.js";
import { withDeadline } from "../../src/core/deadline.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { parseServiceUrl } from "../../src/core/loopback.js";
import { Http } from "../../src/remote/http.js";
import { proxyFor } from "../../src/remote/proxy.js";
import { Remote } from "../../src/remote/remote.js";
import { TokenSource } from "../../src/remote/token-source.js";
import { type GoogleToken, tokenObtainer } from "./credentials.js";
import { explain } from "./errors.js";
import type { CryptoKey, Method, Reply, Request, Version } from "./methods.js";
import type { GoogleOptions } from "./options.js";
import { connect, foundationOf, type Route, type Sdk } from "./sdk.js";

/** gRPC's deadline comes just after the call's own, whose error says more. */
const DEADLINE_SLACK = 250;
const MAX_DEADLINE = 60 * 60_000;

/** Sent twice, these would make two versions, or report the first's key as somebody else's. */
const UNREPEATABLE: ReadonlySet<Method> = new Set([
  "createKeyRing",
  "createCryptoKey",
  "createCryptoKeyVersion",
  "importCryptoKeyVersion",
]);

type Pending = Promise<[reply: unknown, next: unknown, page: unknown]> & { cancel(): void };

/** Calls Cloud KMS through its SDK, under the remote policy. */
export class Service {
  readonly remote: Remote;
  /** The provider's default deadline. */
  readonly timeout: number | undefined;
  readonly #http: Http;
  readonly #route: Route;
  readonly #connect: () => Promise<KeyManagementServiceClient>;
  /** Undefined if the caller's own client has the credentials. */
  readonly #tokens: TokenSource<GoogleToken> | undefined;
  #client: Promise<KeyManagementServiceClient> | undefined;
  #closed = false;

  constructor(context: OpenContext<GoogleOptions>, sdk: Sdk, project: string) {
    const { options } = context;
    const endpoint = endpointOf(context);
    this.remote = new Remote(context);
    this.timeout = options.timeout;
    this.#http = new Http(options);
    const tools = {
      remote: this.remote,
      http: this.#http,
      foundation: () => foundationOf(sdk),
      endpoint,
      project,
    };
    const tokens = new TokenSource(tokenObtainer(context, tools));
    const given = givenClient(context);
    this.#route = { endpoint, proxy: given ? undefined : proxyFor(endpoint, options), network: options };
    this.#tokens = given ? undefined : tokens;
    const authorize = (): Promise<GoogleToken["headers"]> =>
      withDeadline({ timeout: this.timeout }, async (call) => (await tokens.get(call)).headers);
    this.#connect = () => (given ? initialized(given) : connect(sdk, this.#route, authorize));
  }

  /** The SDK's client. A failure to make it is not kept. */
  client(): Promise<KeyManagementServiceClient> {
    if (this.#closed)
      return Promise.reject(new KeyhingeError("CLOSED", "The provider is closed. Open it again."));
    this.#client ??= this.#connect().catch((error: unknown) => {
      this.#client = undefined;
      throw error;
    });
    return this.#client;
  }

  /** Makes one call. `read` checks and converts the reply; if it finds it damaged, the request is sent again. */
  async call<Name extends Method, Result = Reply<Name>>(
    call: Call,
    method: Name,
    request: Request<Name>,
    read: (reply: Reply<Name>) => Result = (reply) => reply as Result,
  ): Promise<Result> {
    const client = await this.client();
    const repeat = UNREPEATABLE.has(method) ? "if-refused" : "safe";
    const send = (token?: GoogleToken): Promise<Result> =>
      this.remote.request(call, { endpoint: this.#route.endpoint.origin, repeat }, async () =>
        read((await this.#send(client, call, method, request, token)) as Reply<Name>),
      );
    return this.#tokens ? this.#tokens.use(call, send) : send();
  }

  /** Frees the connections, but for those of the caller's own client. */
  async close(): Promise<void> {
    this.#closed = true;
    const client = this.#tokens && (await this.#client?.catch(() => undefined));
    await Promise.all([client?.close(), this.#http.close()]);
  }

  async #send(
    client: KeyManagementServiceClient,
    call: Call,
    method: Method,
    request: object,
    token: GoogleToken | undefined,
  ): Promise<unknown> {
    // The public methods wrap these in a promise that cannot be cancelled, and log the plaintext when asked to log.
    const pending = client.innerApiCalls[method]?.(request, {
      retry: null,
      autoPaginate: false,
      timeout: Math.min(Math.ceil(call.remaining()) + DEADLINE_SLACK, MAX_DEADLINE),
      otherArgs: { headers: { ...token?.headers, "x-goog-request-params": routeOf(request) } },
    }) as Pending;
    const cancel = (): void => pending.cancel();
    call.signal.addEventListener("abort", cancel);
    try {
      const [reply, , page] = await pending;
      return method.startsWith("list") ? page : reply;
    } catch (error) {
      throw explain(error, method, this.#route.endpoint.origin, this.#route.proxy);
    } finally {
      call.signal.removeEventListener("abort", cancel);
    }
  }
}

/** Google's front end finds the resource's region by this header. */
function routeOf(request: object): string {
  const { name, parent, cryptoKey, cryptoKeyVersion } = request as Record<
    "name" | "parent",
    string | undefined
  > & {
    cryptoKey?: CryptoKey;
    cryptoKeyVersion?: Version;
  };
  if (name) return `name=${encodeURIComponent(name)}`;
  if (parent) return `parent=${encodeURIComponent(parent)}`;
  const field = cryptoKey ? "crypto_key" : "crypto_key_version";
  return `${field}.name=${encodeURIComponent((cryptoKey ?? cryptoKeyVersion)?.name ?? "")}`;
}

function endpointOf({ endpoint }: OpenContext): URL {
  const universe = process.env.GOOGLE_CLOUD_UNIVERSE_DOMAIN || "googleapis.com";
  const url = endpoint ?? parseServiceUrl(`https://cloudkms.${universe}`, "GOOGLE_CLOUD_UNIVERSE_DOMAIN");
  if (url.pathname === "/") return url;
  throw new KeyhingeError("INVALID_CONFIG", "A gRPC endpoint has no path. Write it as https://HOST[:PORT].");
}

function givenClient({
  options,
  parameters,
}: OpenContext<GoogleOptions>): KeyManagementServiceClient | undefined {
  const { client } = options;
  if (client === undefined) return undefined;
  if (typeof client?.initialize !== "function" || !("asymmetricSign" in client)) {
    throw new KeyhingeError("INVALID_ARGUMENT", "The option client must be a KeyManagementServiceClient.");
  }
  const ignored =
    ["endpoint", "access-token-env", "credential-file"].find((name) => parameters[name]) ??
    (["proxy", "ca"] as const).find((name) => options[name] !== undefined);
  if (!ignored) return client as KeyManagementServiceClient;
  throw new KeyhingeError(
    "INVALID_CONFIG",
    `A ready-made client cannot take ${ignored}. Set it on the client instead.`,
  );
}

async function initialized(client: KeyManagementServiceClient): Promise<KeyManagementServiceClient> {
  try {
    await client.initialize();
    return client;
  } catch (cause) {
    const message = "The given client could not load its credentials. See this error's cause.";
    throw new KeyhingeError("UNAUTHENTICATED", message, { cause });
  }
}
