// The SDK's client, and the gRPC channel under it.
import { unescape as percentDecode } from "node:querystring";
import type * as Kms from "@google-cloud/kms";
import type * as Gax from "google-gax";
import type { NetworkOptions } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { trustedRoots } from "../../src/remote/trust.js";

/** `@google-cloud/kms`. */
export type Sdk = Pick<typeof Kms, "KeyManagementServiceClient">;

/** The SDK's own copy of `google-gax`, which holds gRPC and the auth library. */
export type Foundation = Pick<typeof Gax, "grpc" | "GoogleAuth" | "googleAuthLibrary">;

/** Where a channel goes, and how it gets there. */
export interface Route {
  readonly endpoint: URL;
  readonly proxy: URL | undefined;
  readonly network: NetworkOptions;
}

/**
 * A client without an auth client starts the ambient chain in its constructor and again as it closes, and
 * leaves those failures unhandled. So each is given this one, and credentials travel with each call.
 */
const NO_AUTH = { getRequestHeaders: async () => new Headers() } as never;

const foundations = new WeakMap<object, Foundation>();

/**
 * Importing `google-gax` by name may find another version than the SDK's, or none, and gRPC refuses
 * credentials made by another copy. The SDK exports neither, so they are read off a client that is never used.
 */
export function foundationOf({ KeyManagementServiceClient }: Sdk): Foundation {
  let foundation = foundations.get(KeyManagementServiceClient);
  if (!foundation) {
    const unused = new KeyManagementServiceClient({
      authClient: NO_AUTH,
      apiEndpoint: "localhost",
      fallback: false,
    });
    unused.operationsClient.close();
    foundation = (unused as unknown as { _gaxModule: Foundation })._gaxModule;
    foundations.set(KeyManagementServiceClient, foundation);
  }
  return foundation;
}

/** A client ready for calls. `authorize` gives the headers of those that come without any, the caller's own. */
export async function connect(
  sdk: Sdk,
  { endpoint, proxy, network }: Route,
  authorize: () => Promise<Readonly<Record<string, string>>>,
): Promise<Kms.KeyManagementServiceClient> {
  const { grpc } = foundationOf(sdk);
  const secure = endpoint.protocol === "https:";
  const roots = secure ? await trustedRoots(network) : undefined;
  const credentials = grpc.credentials.createFromMetadataGenerator((_, done) => {
    authorize().then((headers) => done(null, grpc.Metadata.fromHttp2Headers(headers)), done);
  });
  const client = new sdk.KeyManagementServiceClient({
    apiEndpoint: (proxy ?? endpoint).hostname,
    port: portOf(proxy ?? endpoint),
    // A `window.fetch` in this process, as under jsdom or Electron, would select the REST transport.
    fallback: false,
    authClient: NO_AUTH,
    sslCreds: secure
      ? grpc.credentials.createSsl(roots && Buffer.from(roots.join("\n")), null, null, {
          rejectUnauthorized: true,
        })
      : grpc.credentials.createInsecure(),
    ...(proxy && tunnel(endpoint, proxy)),
    "grpc.enable_http_proxy": 0,
    "grpc.enable_retries": 0,
    // Statistics that nothing reads cost time on every call.
    "grpc.enable_channelz": 0,
    "grpc.service_config_disable_resolution": 1,
    // Between attempts to connect every call fails at once, so they must come as often as our retries do.
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 2000,
    // Finds a connection that a firewall has dropped without a word.
    "grpc.keepalive_time_ms": 60_000,
    "grpc.keepalive_timeout_ms": 10_000,
    "grpc.callInvocationTransformer": ((call: { metadata: Gax.grpc.Metadata; callOptions: object }) =>
      call.metadata.get("authorization").length > 0
        ? call
        : { ...call, callOptions: { ...call.callOptions, credentials } }) as never,
  });
  await client.initialize();
  return client;
}

/** gRPC's own proxy support reads only lower-case variables, and has no option. These are what it would set. */
function tunnel(endpoint: URL, proxy: URL): Record<string, string> {
  if (proxy.protocol !== "http:") {
    const message =
      "Cloud KMS is reached over gRPC, which cannot use an https: proxy. Use the proxy's http: address.";
    throw new KeyhingeError("INVALID_CONFIG", message);
  }
  const authority = `${endpoint.hostname}:${portOf(endpoint)}`;
  return {
    "grpc.http_connect_target": `dns:${authority}`,
    "grpc.default_authority": authority,
    ...(proxy.username && {
      "grpc.http_connect_creds": percentDecode(`${proxy.username}:${proxy.password}`),
    }),
  };
}

function portOf({ port, protocol }: URL): number {
  return Number(port) || (protocol === "https:" ? 443 : 80);
}
