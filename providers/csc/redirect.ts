// The loopback address to which a browser brings an authorization code (RFC 8252).
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { KeyhingeError } from "../../src/core/errors.js";
import { systemCodeOf } from "../../src/core/files.js";

const DEFAULT_URI = "http://127.0.0.1/callback";
const HEADERS = {
  "content-type": "text/plain; charset=utf-8",
  "cache-control": "no-store",
  connection: "close",
};

/** A listening redirect address. */
export interface Redirect {
  readonly uri: string;
  /** The query of the first visit that has the right `state`. */
  readonly arrival: Promise<URLSearchParams>;
  close(): void;
}

/** Listens at `wanted`, on a free port if it names none. */
export async function listenForRedirect(wanted: string | undefined, state: string): Promise<Redirect> {
  const url = new URL(wanted ?? DEFAULT_URI);
  const server = createServer();
  const arrival = new Promise<URLSearchParams>((resolve) => {
    server.on("request", (request, response) => {
      const [path, ...query] = (request.url ?? "").split("?");
      const parameters = new URLSearchParams(query.join("?"));
      // Any page or program on this machine can knock here, and must neither end the wait nor supply a code.
      if (path !== url.pathname || parameters.get("state") !== state)
        return void response.writeHead(404, HEADERS).end();
      const outcome = parameters.has("code") ? "Done." : "That was not approved.";
      response
        .on("close", () => resolve(parameters))
        .writeHead(200, HEADERS)
        .end(`${outcome} You can close this page.\n`);
    });
  });
  const host = url.hostname === "localhost" ? "127.0.0.1" : url.hostname.replace(/[[\]]/g, "");
  await once(server.listen(Number(url.port), host), "listening").catch((cause: unknown) => {
    const message = `Cannot listen for the browser at ${url.host} (${systemCodeOf(cause)}). Free that port, or change redirect-uri.`;
    throw new KeyhingeError("INVALID_CONFIG", message, { cause });
  });
  // It must match the registered one to the letter, and parsing adds a slash.
  const exact = Number(url.port) > 0 ? wanted : undefined;
  url.port = String((server.address() as AddressInfo).port);
  return { uri: exact ?? url.href, arrival, close: () => server.close().closeAllConnections() };
}
