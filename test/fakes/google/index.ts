// Cloud KMS over gRPC, on the protos that Google ships in its SDK. Statuses and checksums follow the contract
// tests of fakekms in GoogleCloudPlatform/kms-integrations; what those leave out follows the protos' comments.
import { once } from "node:events";
import { constants } from "node:http2";
import { createRequire } from "node:module";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { Metadata, Server, ServerCredentials, type ServiceDefinition, status } from "@grpc/grpc-js";
import { fromJSON } from "@grpc/proto-loader";
import { Faults } from "../../support/faults.js";
import { Identities } from "./identities.js";
import { operationMethods } from "./operations.js";
import { resourceMethods, type Settings, Store } from "./resources.js";
import { Refusal } from "./rules.js";

const LOCATION = "projects/demo/locations/global";
const CREATES = ["CreateCryptoKey", "CreateCryptoKeyVersion", "ImportCryptoKeyVersion", "CreateKeyRing"];

const require = createRequire(import.meta.url);
const load = (file: string) => fromJSON(require(file), { longs: Number, enums: String });
let service: ServiceDefinition | undefined;

/** Ways to damage a message between the two ends, and the trailers of a throttled reply. */
interface Tampering {
  request?(method: string, request: any): void;
  reply?(method: string, reply: any): void;
  throttleDetails?: Buffer;
}

/**
 * Starts the fake with one key ring, which `openProvider(uri, options)` opens. With `tls` it serves under that
 * certificate, as `localhost`.
 */
export async function startGoogleFake(
  given: Partial<Settings> & { tls?: { key: string; cert: string } } = {},
) {
  const settings = { generationDelay: 15, pageSize: 5, ...given };
  const store = new Store();
  const faults = new Faults();
  const identities = new Identities();
  const tamper: Tampering = {};
  let lastMetadata = new Metadata();
  const methods = { ...resourceMethods(store, settings), ...operationMethods(store) };
  const ring = methods.CreateKeyRing({ parent: LOCATION, keyRingId: "ring" }).name as string;

  const handler = (method: string, work: (request: any) => object) => (call: any, answer: any) => {
    const fault = faults.next(method, { creates: CREATES.includes(method) });
    const reset = () => call.call.stream.close(constants.NGHTTP2_INTERNAL_ERROR);
    if (fault === "hang") return;
    if (fault === "stall") return call.sendMetadata(new Metadata());
    if (fault === "reset") return reset();
    if (fault === "unavailable")
      return answer({ code: status.UNAVAILABLE, details: "The service is unavailable." });
    if (fault === "throttle") {
      const metadata = new Metadata();
      if (tamper.throttleDetails) metadata.set("grpc-status-details-bin", tamper.throttleDetails);
      return answer({ code: status.RESOURCE_EXHAUSTED, details: "Quota exceeded.", metadata });
    }
    try {
      const { request, metadata } = call;
      lastMetadata = metadata;
      const resource =
        request.name ?? request.parent ?? (request.cryptoKey ?? request.cryptoKeyVersion)?.name;
      // Google's front end finds the region by this header alone.
      const [route] = new URLSearchParams(metadata.get("x-goog-request-params")[0]).values();
      if (route !== resource)
        throw new Refusal(status.NOT_FOUND, "The request was routed to another region.");
      identities.check(method, metadata.get("authorization"), resource);
      tamper.request?.(method, request);
      const reply = { ...work(request) };
      tamper.reply?.(method, reply);
      return fault === "lose-reply" ? reset() : answer(null, reply);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      return answer({ code: error.code, details: error.message });
    }
  };

  service ??= load("@google-cloud/kms/build/protos/protos.json")[
    "google.cloud.kms.v1.KeyManagementService"
  ] as ServiceDefinition;
  const server = new Server();
  const handlers = Object.entries(methods).map(([method, work]) => [method, handler(method, work)]);
  server.addService(service, Object.fromEntries(handlers));
  const { tls } = given;
  const injector = server.createConnectionInjector(
    tls
      ? ServerCredentials.createSsl(null, [
          { private_key: Buffer.from(tls.key), cert_chain: Buffer.from(tls.cert) },
        ])
      : ServerCredentials.createInsecure(),
  );
  const sockets = new Set<Socket>();
  const listener = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket.once("close", () => sockets.delete(socket)));
    injector.injectConnection(socket);
  }).listen(0, "127.0.0.1");
  await once(listener, "listening");
  const { port } = listener.address() as AddressInfo;
  const query = `?endpoint=${tls ? "https://localhost" : "http://127.0.0.1"}:${port}`;
  const accessToken = identities.token();
  const dropConnections = () => {
    for (const socket of sockets) socket.destroy();
  };

  return {
    uri: `gcpkms://${ring}${query}`,
    options: { accessToken },
    keyUri: (name: string) => `gcpkms://${ring}/cryptoKeys/${name}${query}`,
    /** The same for a child process, which has only the URI and `env`. */
    envKeyUri: (name: string) => `gcpkms://${ring}/cryptoKeys/${name}${query}&access-token-env=GCP_TOKEN`,
    env: { GCP_TOKEN: accessToken },
    ring,
    port,
    settings,
    faults,
    identities,
    tamper,
    /** The service's methods and state, reached without the network. */
    methods,
    store,
    lastHeaders: () => lastMetadata.getMap(),
    dropConnections,
    async close() {
      dropConnections();
      server.forceShutdown();
      await new Promise((resolve) => listener.close(resolve));
    },
  };
}

/** A running fake. */
export type GoogleFake = Awaited<ReturnType<typeof startGoogleFake>>;
