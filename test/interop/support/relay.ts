import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import type { AddressInfo } from "node:net";
import { Pool } from "undici";
import { type Answer, answerWithFault, bodyOf, Faults, type Seen } from "../../support/faults.js";

/** Stands before a real server on loopback, to count its requests and spoil some as a fake would. */
export async function startRelay(
  target: string,
  service: { see(request: IncomingMessage): Seen; throttled: Answer; unavailable: Answer },
) {
  const faults = new Faults();
  const pool = new Pool(target);
  const server = createServer(async (request, response) => {
    const body = await bodyOf(request).catch(() => undefined);
    const { operation, creates } = service.see(request);
    const normal = async () => {
      const reply = await pool.request({
        path: request.url!,
        method: request.method!,
        headers: request.headers,
        body,
      });
      const headers = { "content-type": String(reply.headers["content-type"]) };
      return { status: reply.statusCode, headers, body: await reply.body.bytes() };
    };
    await answerWithFault(faults.next(operation, { creates }), response, { ...service, normal }).catch(() =>
      response.destroy(),
    );
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    faults,
    async close() {
      server.close().closeAllConnections();
      await pool.destroy();
    },
  };
}
