import { createSecureContext } from "node:tls";
import type { Dispatcher } from "undici";
import type { NetworkOptions } from "../core/definition.js";
import { KeyhingeError } from "../core/errors.js";
import { parseServiceUrl } from "../core/loopback.js";
import { connectionError } from "./failures.js";
import { isLinkLocal, proxyFor } from "./proxy.js";
import { trustedRoots } from "./trust.js";

const MAX_REPLY_BYTES = 32 * 1024 * 1024;
const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];

/** One HTTP request. */
export interface HttpRequest {
  readonly url: URL | string;
  /** `GET` by default. */
  readonly method?: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: Uint8Array | string | undefined;
  /** Covers the reply's body too. Its reason is what is thrown. */
  readonly signal: AbortSignal | undefined;
  /** The longest reply; 32 MiB by default. */
  readonly maxBytes?: number;
  /** It carries no credential or secret, so it may follow a redirect to any origin. */
  readonly anonymous?: boolean;
}

/** A whole reply, of any status. */
export interface HttpReply {
  readonly status: number;
  /** By lower-case name. */
  readonly headers: Readonly<Record<string, string>>;
  readonly body: Buffer;
}

/** TLS settings of one service: a client certificate with its key, and the name that the server must prove. */
export interface TlsIdentity {
  readonly cert?: string | Buffer | undefined;
  readonly key?: string | Buffer | undefined;
  readonly servername?: string | undefined;
}

interface Route {
  readonly dispatcher: Dispatcher;
  readonly proxy: URL | undefined;
}

/** An HTTP client that honours {@link NetworkOptions}. Its idle connections do not keep a process alive. */
export class Http {
  readonly #options: NetworkOptions;
  readonly #identity: TlsIdentity;
  readonly #routes = new Map<string, Promise<Route>>();

  constructor(options: NetworkOptions, identity: TlsIdentity = {}) {
    this.#options = options;
    this.#identity = identity;
  }

  /** Sends a request once, and reads the reply. Throws a `KeyhingeError` only if there is none. */
  async request(request: HttpRequest): Promise<HttpReply> {
    const first = new URL(request.url);
    let url = first;
    let next = request;
    for (let hops = 0; ; hops++) {
      const reply = await this.#send(url, next);
      const { location } = reply.headers;
      if (!REDIRECTS.includes(reply.status) || !location) return reply;
      if (hops === MAX_REDIRECTS || !URL.canParse(location, url.href)) {
        const message = `${first.origin} redirects in a circle, or to nowhere. Check the address.`;
        throw new KeyhingeError("UNAVAILABLE", message, { retryable: false });
      }
      url = new URL(location, url);
      if (url.origin !== first.origin && !request.anonymous) this.#checkRedirect(first, url);
      if (reply.status === 303) next = { ...request, method: "GET", body: undefined };
    }
  }

  /** The same in the shape of `fetch`, for libraries that take one. */
  readonly fetch = async (input: string | URL | Request, init?: RequestInit): Promise<Response> => {
    const request = new Request(input, init);
    const { status, headers, body } = await this.request({
      url: request.url,
      method: request.method,
      // Replies are not decompressed.
      headers: { ...Object.fromEntries(request.headers), "accept-encoding": "identity" },
      body: request.body ? new Uint8Array(await request.arrayBuffer()) : undefined,
      signal: init?.signal ?? request.signal,
    });
    return new Response(body.length > 0 ? body : null, { status, headers });
  };

  /** Drops every connection. */
  async close(): Promise<void> {
    const routes = [...this.#routes.values()];
    this.#routes.clear();
    await Promise.allSettled(routes.map(async (route) => (await route).dispatcher.destroy()));
  }

  async #send(url: URL, request: HttpRequest): Promise<HttpReply> {
    const { origin } = url;
    const { method = "GET", body, signal, maxBytes = MAX_REPLY_BYTES } = request;
    const { dispatcher, proxy } = await this.#routeTo(url);
    try {
      const path = url.pathname + url.search;
      const reply = await dispatcher.request({
        origin,
        path,
        method,
        headers: request.headers,
        body,
        signal,
      });
      const chunks: Buffer[] = [];
      let length = 0;
      for await (const chunk of reply.body as AsyncIterable<Buffer>) {
        length += chunk.length;
        if (length > maxBytes) {
          const message = `The reply of ${origin} is longer than ${maxBytes} bytes. Check the address.`;
          throw new KeyhingeError("LIMIT_EXCEEDED", message);
        }
        chunks.push(chunk);
      }
      const { headers } = reply;
      for (const name in headers) if (Array.isArray(headers[name])) headers[name] = headers[name].join(", ");
      return {
        status: reply.statusCode,
        headers: headers as HttpReply["headers"],
        body: Buffer.concat(chunks),
      };
    } catch (error) {
      if (signal?.aborted) throw signal.reason;
      throw connectionError(error, origin, proxy);
    }
  }

  #checkRedirect(from: URL, to: URL): void {
    if (this.#options.redirectOrigins?.some((allowed) => new URL(allowed).origin === to.origin)) return;
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `${from.origin} redirects to ${to.origin}, and credentials do not follow a redirect to another origin. Use that address, or list it in the option redirectOrigins.`,
    );
  }

  #routeTo(url: URL): Promise<Route> {
    let route = this.#routes.get(url.origin);
    if (!route) {
      route = this.#newRoute(url);
      this.#routes.set(url.origin, route);
      route.catch(() => this.#routes.delete(url.origin));
    }
    return route;
  }

  async #newRoute(url: URL): Promise<Route> {
    parseServiceUrl(url.origin, "The request", this.#options.allowInsecureHttp || isLinkLocal(url));
    const proxy = proxyFor(url, this.#options);
    const secure = url.protocol === "https:" || proxy?.protocol === "https:";
    const [{ Pool, ProxyAgent }, ca] = await Promise.all([
      import("undici"),
      secure ? trustedRoots(this.#options) : undefined,
    ]);
    const tls = this.#tlsSettings(ca);
    // The call's deadline is the only limit on a reply, which may wait for a person's approval.
    const patience = { headersTimeout: 0, bodyTimeout: 0 };
    if (!proxy) return { dispatcher: new Pool(url.origin, { ...patience, connect: tls }), proxy };
    const dispatcher = new ProxyAgent({
      ...patience,
      uri: proxy.href,
      requestTls: tls,
      proxyTls: { ca, rejectUnauthorized: true },
      // Many proxies allow tunnels to port 443 alone.
      proxyTunnel: url.protocol === "https:",
    });
    return { dispatcher, proxy };
  }

  #tlsSettings(ca: string[] | undefined): object {
    const { cert, key, servername } = this.#identity;
    try {
      // Made once: parsing the roots again for each connection takes tens of milliseconds.
      const secureContext = ca || cert ? createSecureContext({ ca, cert, key }) : undefined;
      // Said outright, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn the checks off.
      return { secureContext, rejectUnauthorized: true, ...(servername ? { servername } : {}) };
    } catch (error) {
      const message =
        "The TLS client certificate or its key cannot be used. Give a matching pair, as unencrypted PEM.";
      throw new KeyhingeError("INVALID_CONFIG", message, { cause: error });
    }
  }
}

/** A reply's JSON object, or undefined if it holds none, as when a proxy answers with a page of its own. */
export function jsonOf({ body }: Pick<HttpReply, "body">): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(new TextDecoder().decode(body));
    return typeof value === "object" && !Array.isArray(value)
      ? ((value as Record<string, unknown>) ?? undefined)
      : undefined;
  } catch {
    return undefined;
  }
}
