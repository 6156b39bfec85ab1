import type { Call } from "../../src/core/backend.js";
import type { OpenContext } from "../../src/core/definition.js";
import { Http, jsonOf } from "../../src/remote/http.js";
import { Remote, type RequestPolicy } from "../../src/remote/remote.js";
import { explain } from "./errors.js";
import type { Json } from "./json.js";

const MAX_REPLY_BYTES = 16 * 1024 * 1024;

/** One request to the service or its authorization server. With no `json` or `form` it is a GET. */
export interface Request {
  readonly url: URL;
  /** The API's name for it, for messages. */
  readonly method: string;
  readonly json?: object;
  /** Called for each attempt, because a client assertion is good for one. */
  readonly form?: () => Promise<Record<string, string>>;
  readonly authorization?: string | undefined;
  readonly repeat?: RequestPolicy["repeat"];
  /** What it carries that no error may show. */
  readonly secrets?: readonly (string | undefined)[];
  /** It asks for a token, so that any refusal is of the login. */
  readonly login?: boolean;
}

/** Sends requests under the remote policy. */
export class Transport {
  readonly remote: Remote;
  readonly #http: Http;

  constructor(context: OpenContext) {
    this.remote = new Remote(context);
    this.#http = new Http(context.options);
  }

  /** The reply's JSON, which is empty if it has none. A status of 300 or more is thrown. */
  send(call: Call, request: Request): Promise<Json> {
    const { url, json, authorization, repeat } = request;
    return this.remote.request(call, { endpoint: url.origin, repeat }, async (signal) => {
      const form = await request.form?.();
      const body = form ? String(new URLSearchParams(form)) : json && JSON.stringify(json);
      const headers = {
        accept: "application/json",
        ...(body && { "content-type": form ? "application/x-www-form-urlencoded" : "application/json" }),
        ...(authorization && { authorization }),
      };
      const method = body ? "POST" : "GET";
      const reply = await this.#http.request({
        url,
        method,
        headers,
        body,
        signal,
        maxBytes: MAX_REPLY_BYTES,
      });
      if (reply.status < 300) return jsonOf(reply) ?? {};
      const sent = [
        authorization?.split(" ")[1],
        form?.client_secret,
        form?.client_assertion,
        ...(request.secrets ?? []),
      ];
      throw explain(reply, request.method, sent.filter(Boolean) as string[], request.login === true);
    });
  }

  /** Drops every connection. */
  close(): Promise<void> {
    return this.#http.close();
  }
}
