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
  /** Whether they are the caller's, and so may retry by themselves. */
  readonly adopted: boolean;
  /** The client for a region that an ARN names, or for the provider's own. */
  for(region: string | undefined): sdk.KMSClient;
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
  const clients = new Map<string | undefined, sdk.KMSClient>();
  return {
    adopted: false,
    for(region = home) {
      const client =
        clients.get(region) ??
        new KMSClient({
          region,
          credentials,
          profile: parameters.profile ?? options.profile,
          endpoint: place.endpoint?.origin,
          maxAttempts: 1,
          // AWS_RETRY_MODE=adaptive would hold requests back by itself.
          retryMode: "standard",
          requestHandler: requestHandler(http, options.timeout ?? DEFAULT_TIMEOUT),
        });
      clients.set(region, client);
      return client;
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
  return { adopted: true, for: () => client, close: async () => {} };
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
