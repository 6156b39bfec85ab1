import type { Http } from "../../src/remote/http.js";

/** The SDK's form of a request, once it is signed. */
interface SignedRequest {
  protocol: string;
  hostname: string;
  port?: number;
  method: string;
  path: string;
  query?: Record<string, string | string[] | null>;
  headers: Record<string, string>;
  body?: Uint8Array | string;
}

/**
 * A request handler for the SDK that sends through `http`. The SDK hands it on to STS and SSO, so the proxy and
 * the CA reach those too. Their requests are not in `signals`, and get `timeout` so that they cannot hang.
 */
export function requestHandler(
  http: Http,
  signals: WeakMap<object, AbortSignal | undefined>,
  timeout: number,
): object {
  return {
    async handle(request: SignedRequest, { abortSignal }: { abortSignal?: AbortSignal } = {}) {
      const { protocol, hostname, port, path, query, method, headers, body } = request;
      const url = `${protocol}//${hostname}${port ? `:${port}` : ""}${path}${queryText(query)}`;
      const signal =
        signals.get(request) ??
        abortSignal ??
        (timeout < 2 ** 31 ? AbortSignal.timeout(Math.ceil(timeout)) : undefined);
      const reply = await http.request({ url, method, headers, body, signal });
      return { response: { statusCode: reply.status, headers: reply.headers, body: reply.body } };
    },
    updateHttpClientConfig() {},
    httpHandlerConfigs: () => ({}),
  };
}

function queryText(query: SignedRequest["query"] = {}): string {
  const pairs = Object.entries(query).flatMap(([name, values]) =>
    [values].flat().map((value) => `${encodeURIComponent(name)}=${encodeURIComponent(value ?? "")}`),
  );
  return pairs.length > 0 ? `?${pairs.join("&")}` : "";
}
