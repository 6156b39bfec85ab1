import type { Call } from "../../src/core/backend.js";
import { wrongType } from "../../src/core/bytes.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import type { PlainRequest } from "../../src/remote/azure-pipeline.js";
import { credentialsGiven, Entra } from "../../src/remote/entra.js";
import { connectionError } from "../../src/remote/failures.js";
import { Http, type HttpReply } from "../../src/remote/http.js";
import type { Remote } from "../../src/remote/remote.js";
import { Turns } from "../../src/remote/turns.js";
import type { Address } from "./address.js";
import type { AzureOptions } from "./options.js";

/** Sends a request once. Its URL is a path and query. */
export type Send = (request: PlainRequest, signal: AbortSignal) => Promise<HttpReply>;

/** The signed-in way to one vault. */
export interface Transport {
  /** Gives `work` a way to send. It may run twice, if the first token is refused. */
  session<Result>(call: Call, work: (send: Send) => Promise<Result>): Promise<Result>;
  close(): Promise<void>;
}

/**
 * keyhinge's own HTTP client and tokens. The SDK's sign-in is not used: it spends a request on a challenge,
 * and of concurrent first calls it can send one again without its body.
 */
export async function ownTransport(
  context: OpenContext<AzureOptions>,
  remote: Remote,
  address: Address,
): Promise<Transport> {
  const entra = await Entra.open(context, remote, address);
  const http = new Http(context.options);
  return {
    session: (call, work) =>
      entra.authorize(call, (authorization, heed) =>
        work(async ({ url, method, headers, body }, signal) => {
          const reply = await http.request({
            url: address.origin + url,
            method,
            headers: { ...headers, authorization },
            body,
            signal,
          });
          heed(reply);
          return reply;
        }),
      ),
    close: () => http.close(),
  };
}

type RestCall = (
  options: object,
) => PromiseLike<{ status: string; headers: HttpReply["headers"]; body: unknown }>;

/** What a `KeyClient` holds. Its public methods cannot sign without reading the key, nor read a certificate. */
interface ClientInternals {
  readonly vaultUrl?: unknown;
  readonly client?: { readonly _client?: { pathUnchecked?(url: string): Record<string, RestCall> } };
}

/** The pipeline of the caller's own `KeyClient`, with its credential, proxy and policies. */
export function borrowedTransport(context: OpenContext<AzureOptions>, address: Address): Transport {
  const { origin, rest } = checkClient(context, address);
  const send: Send = async ({ url, method, body }, abortSignal) => {
    try {
      const content = body === undefined ? {} : { body: JSON.parse(body), contentType: "application/json" };
      const reply = await (rest(origin + url)[method.toLowerCase()] as RestCall)({ ...content, abortSignal });
      return {
        status: Number(reply.status),
        headers: reply.headers,
        body: Buffer.from(JSON.stringify(reply.body ?? "")),
      };
    } catch (error) {
      throw clientFailure(error, origin);
    }
  };

  // The client keeps the body of one first request while it is challenged, so that one must go alone.
  const turns = new Turns();
  let answered = false;
  const sendFirst: Send = async (request, signal) => {
    const reply = await send(request, signal);
    answered = true;
    return reply;
  };
  return {
    async session(call, work) {
      if (answered) return work(send);
      const alone = await turns.take("first", call, async () =>
        answered ? undefined : { result: await work(sendFirst) },
      );
      return alone ? alone.result : work(send);
    },
    close: async () => {},
  };
}

function checkClient(
  context: OpenContext<AzureOptions>,
  address: Address,
): { origin: string; rest(url: string): Record<string, RestCall> } {
  const client = context.options.client as ClientInternals | null;
  const rest = client?.client?._client?.pathUnchecked;
  if (typeof rest !== "function" || !URL.canParse(String(client?.vaultUrl)))
    throw wrongType("client", "a KeyClient of @azure/keyvault-keys 4.10 or later", client);
  const { origin } = new URL(String(client?.vaultUrl));
  if (origin !== address.origin && (context.endpoint || origin !== address.vaultUrl)) {
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `The client is for ${origin}, and the URI for ${address.origin}. Make both name one vault.`,
    );
  }
  const network = ["proxy", "ca", "redirectOrigins"] as const;
  const [unused] = [
    ...credentialsGiven(context),
    ...network.filter((name) => context.options[name] !== undefined),
  ];
  if (unused) {
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `With client, ${unused} would have no effect. Set it on the client, or leave client out.`,
    );
  }
  return { origin, rest };
}

function clientFailure(error: unknown, origin: string): KeyhingeError {
  const { name, code } = Object(error) as { name?: string; code?: string };
  // This error's message holds the whole reply, which may be a plaintext.
  if (code === "PARSE_ERROR")
    return new KeyhingeError("UNAVAILABLE", `The reply of ${origin} is not JSON. Try again.`);
  if (name === "RestError" || name === "AbortError") return connectionError(error, origin);
  return new KeyhingeError(
    "UNAUTHENTICATED",
    "The client could not sign in. Check its credential, and see this error's cause.",
    {
      cause: error,
    },
  );
}
