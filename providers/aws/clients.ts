import type * as sdk from "@aws-sdk/client-kms";
import { DEFAULT_TIMEOUT } from "../../src/core/deadline.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";
import { Http } from "../../src/remote/http.js";
import type { AwsOptions } from "./options.js";
import { requestHandler } from "./request-handler.js";

const REGION = /^[a-z]{2,}(-[a-z0-9]+)+$/;

/** The SDK's clients of one provider. */
export interface Clients {
  /** The client for a region that an ARN names, or for the provider's own. */
  for(region: string | undefined): sdk.KMSClient;
  /** Sends a command of any kind through one of them, with no retry. */
  sendOnce(client: sdk.KMSClient, command: sdk.SignCommand, signal: AbortSignal): Promise<unknown>;
  /** A client for the caller's own use. */
  forCaller(): sdk.KMSClient;
  close(): Promise<void>;
}

/** Clients made from the URI and the options, or the ready one. */
export function clientsFor(
  { KMSClient }: typeof sdk,
  context: OpenContext<AwsOptions>,
  place: { endpoint: URL | undefined; region: string | undefined },
): Clients {
  const { options, parameters } = context;
  if (options.client) return adopt(context, place.endpoint);
  const credentials = checkCredentials(options.credentials);
  // The SDK ignores the variable that the AWS command line reads.
  const { AWS_REGION, AWS_DEFAULT_REGION } = process.env;
  const home = place.region ?? options.region ?? (AWS_REGION || AWS_DEFAULT_REGION || undefined);
  if (home !== undefined && !REGION.test(home))
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `${quote(String(home))} is no AWS region. Use one such as eu-west-1.`,
    );

  const http = new Http(options);
  const signals = new WeakMap<object, AbortSignal | undefined>();
  const settings = {
    credentials,
    profile: parameters.profile ?? options.profile,
    endpoint: place.endpoint?.origin,
    maxAttempts: 1,
    // AWS_RETRY_MODE=adaptive would hold requests back by itself.
    retryMode: "standard",
    requestHandler: requestHandler(http, signals, options.timeout ?? DEFAULT_TIMEOUT),
  };
  const clients = new Map<string | undefined, sdk.KMSClient>();
  let callers: sdk.KMSClient | undefined;

  // Putting the middleware in order takes a third of the SDK's time. It keeps the result only for a send
  // without options, so the signal goes from the input to the request, and from there to the handler.
  function newClient(region: string | undefined): sdk.KMSClient {
    const client = new KMSClient({ ...settings, region, cacheMiddleware: true });
    client.middlewareStack.add(
      (next) => (args) => {
        signals.set(args.request as object, signals.get(args.input));
        return next(args);
      },
      { step: "deserialize", priority: "low" },
    );
    clients.set(region, client);
    return client;
  }

  return {
    for: (region = home) => clients.get(region) ?? newClient(region),
    sendOnce(client, command, signal) {
      signals.set(command.input, signal);
      return client.send(command);
    },
    forCaller() {
      callers ??= new KMSClient({ ...settings, region: home });
      return callers;
    },
    close: () => http.close(),
  };
}

function adopt({ options, parameters }: OpenContext<AwsOptions>, endpoint: URL | undefined): Clients {
  const client = options.client as unknown as sdk.KMSClient;
  if (typeof client.send !== "function" || typeof client.config?.region !== "function")
    throw new KeyhingeError("INVALID_CONFIG", "The option client is no KMSClient. Pass one, or none.");
  const { credentials, region, profile, ca, proxy } = options;
  const given = { credentials, region, profile: parameters.profile ?? profile, endpoint, ca, proxy };
  const unused = Object.entries(given).flatMap(([name, value]) => (value === undefined ? [] : name));
  if (unused.length > 0) {
    const message = `A ready client has its own settings, so ${unused.join(" and ")} would have no effect. Keep one or the other.`;
    throw new KeyhingeError("INVALID_CONFIG", message);
  }
  return { for: () => client, sendOnce: sendWithoutRetries, forCaller: () => client, close: async () => {} };
}

/** A ready client's retries cannot be turned off, so its second attempt is stopped before it is sent. */
function sendWithoutRetries(
  client: sdk.KMSClient,
  command: sdk.SignCommand,
  abortSignal: AbortSignal,
): Promise<unknown> {
  let failure: unknown;
  command.middlewareStack.add(
    (next) => async (args) => {
      if (failure) throw new Error("Retries are keyhinge's.");
      return next(args).catch((error: unknown) => {
        failure = error;
        throw error;
      });
    },
    { step: "finalizeRequest", priority: "low" },
  );
  return client.send(command, { abortSignal }).catch((error: unknown) => Promise.reject(failure ?? error));
}

function checkCredentials(credentials: AwsOptions["credentials"]): AwsOptions["credentials"] {
  if (credentials === undefined || typeof credentials === "function") return credentials;
  const { accessKeyId, secretAccessKey } = Object(credentials);
  // Copied, since the SDK writes to it.
  if ([accessKeyId, secretAccessKey].every((part) => typeof part === "string" && part))
    return { ...credentials };
  throw new KeyhingeError(
    "INVALID_CONFIG",
    "The option credentials needs accessKeyId and secretAccessKey, or must be a function that gives them.",
  );
}
