import { once } from "node:events";
import { createServer as createHttpServer, type RequestListener } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import type { AddressInfo } from "node:net";

/** Serves on a free loopback port, over TLS if a key and certificate are given. */
export async function serve(listener: RequestListener, tls?: { key: string; cert: string }) {
  // A client that hangs up half-way through its request is no failure of the test.
  const guarded: RequestListener = async (request, response) => {
    try {
      await listener(request, response);
    } catch (error) {
      if (request.complete) throw error;
    }
  };
  const server = tls ? createHttpsServer(tls, guarded) : createHttpServer(guarded);
  server.keepAliveTimeout = 120_000;
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    endpoint: `${tls ? "https" : "http"}://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async close() {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}
