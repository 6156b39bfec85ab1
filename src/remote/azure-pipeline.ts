// Between the request pipeline of Azure's SDKs and `Http`. The types are structural: the pipeline is no dependency of ours.
import type { HttpReply } from "./http.js";

/** What is read of a `PipelineRequest`. */
export interface AzureRequest {
  readonly url: string;
  readonly method: string;
  readonly headers: { toJSON(): Record<string, string> };
  readonly body?: unknown;
  /** In milliseconds; 0 for none. */
  readonly timeout: number;
  readonly abortSignal?: unknown;
}

/** A request as `Http` takes it, less the signal. */
export interface PlainRequest {
  readonly url: string;
  readonly method: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: string | undefined;
}

/** Unpacks an SDK's request. */
export function fromAzureRequest({ url, method, headers, body }: AzureRequest): PlainRequest {
  // `Http` does not decompress.
  const { "accept-encoding": _, ...kept } = headers.toJSON();
  return { url, method, headers: kept, body: typeof body === "string" ? body : undefined };
}

/** Packs a reply as a `PipelineResponse`. */
export function toAzureResponse<Response>(
  request: AzureRequest,
  { status, headers, body }: HttpReply,
): Response {
  const view = {
    get: (name: string) => headers[name.toLowerCase()],
    has: (name: string) => name.toLowerCase() in headers,
    toJSON: () => headers,
    [Symbol.iterator]: () => Object.entries(headers).values(),
  };
  return { request, status, headers: view, bodyAsText: body.toString() } as Response;
}
