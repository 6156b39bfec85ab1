import type { IncomingMessage, ServerResponse } from "node:http";

/**
 * `reset` drops the connection before the work and `lose-reply` after it. `hang` never answers; `stall` sends
 * the headers and never the body.
 */
export type Fault = "throttle" | "unavailable" | "reset" | "lose-reply" | "hang" | "stall";

/** A request as a fake saw it. `operation` is the service's own name for it. */
export interface Seen {
  operation: string;
  /** It makes a key or a version, so it must not happen twice. */
  creates: boolean;
}

/** What every fake counts its requests with, and asks which of them to spoil. */
export class Faults {
  requests: Seen[] = [];
  plan: (request: Seen) => Fault | undefined = () => undefined;

  /** A fake calls this once for each request. */
  next(operation: string, { creates = false } = {}) {
    const request = { operation, creates };
    this.requests.push(request);
    return this.plan(request);
  }

  /** The number of requests so far, or of those with this name. */
  count(operation?: string) {
    return this.requests.filter((request) => (operation ?? request.operation) === request.operation).length;
  }

  /** Forgets the requests, and ends the faults. */
  clear() {
    this.requests = [];
    this.plan = () => undefined;
  }

  /** Spoils the next `times` requests that match. */
  once(fault: Fault, matches: (request: Seen) => boolean = () => true, times = 1) {
    let left = times;
    this.plan = (request) => (matches(request) && left-- > 0 ? fault : undefined);
  }

  /** Spoils a share of the requests that match, in the same pattern on every run. */
  randomly(share: number, kinds: Fault[], matches: (request: Seen) => boolean = () => true) {
    const random = seeded(7);
    this.plan = (request) =>
      matches(request) && random() < share ? kinds[Math.floor(random() * kinds.length)] : undefined;
  }
}

/** Numbers from 0 up to 1 that depend on the seed alone. */
export function seeded(seed: number) {
  let state = seed;
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state / 2 ** 32;
  };
}

/** An HTTP fake's answer. A body that is not a string or bytes is sent as JSON. */
export interface Answer {
  status: number;
  headers?: Record<string, string>;
  body?: unknown;
}

/** Answers an HTTP request under a fault. `throttled` and `unavailable` are in the service's own words. */
export async function answerWithFault(
  fault: Fault | undefined,
  response: ServerResponse,
  answers: { normal: () => Answer | Promise<Answer>; throttled: Answer; unavailable: Answer },
) {
  if (fault === "hang") return;
  if (fault === "stall") return void response.writeHead(200, { "content-length": 1000 }).write("{");
  if (fault === "lose-reply") await answers.normal();
  if (fault === "reset" || fault === "lose-reply") return void response.socket?.destroy();
  const { status, headers, body } = fault
    ? answers[fault === "throttle" ? "throttled" : "unavailable"]
    : await answers.normal();
  const raw = body === undefined || typeof body === "string" || body instanceof Uint8Array;
  response.writeHead(status, { ...(raw ? {} : { "content-type": "application/json" }), ...headers });
  response.end(raw ? body : JSON.stringify(body));
}

/** A request's whole body. */
export async function bodyOf(request: IncomingMessage) {
  const chunks: Buffer[] = [];
  for await (const chunk of request) chunks.push(chunk);
  return Buffer.concat(chunks);
}
