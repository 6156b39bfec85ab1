import type * as Identity from "@azure/identity";
import { withDeadline } from "../core/deadline.js";
import type { NetworkOptions } from "../core/definition.js";
import { KeyhingeError } from "../core/errors.js";
import { quote, suggest } from "../core/text.js";
import { type AzureRequest, fromAzureRequest, toAzureResponse } from "./azure-pipeline.js";
import type { EntraCredential, EntraSource } from "./entra-options.js";
import { statusError } from "./failures.js";
import { Http } from "./http.js";

/** The name of the token service in messages and events. */
export const ENTRA = "Microsoft Entra ID";

/** The class behind each source, in the default chain's order. */
export const ENTRA_SOURCES = {
  environment: "EnvironmentCredential",
  "workload-identity": "WorkloadIdentityCredential",
  "managed-identity": "ManagedIdentityCredential",
  vscode: "VisualStudioCodeCredential",
  cli: "AzureCliCredential",
  powershell: "AzurePowerShellCredential",
  "developer-cli": "AzureDeveloperCliCredential",
} as const satisfies Record<EntraSource, keyof typeof Identity>;

/** Checks one source, a list, or a list with commas. */
export function parseSources(given: unknown): EntraSource[] {
  const names = Array.isArray(given) && given.length > 0 ? given.map(String) : String(given).split(",");
  const unknown = names.find((name) => !Object.hasOwn(ENTRA_SOURCES, name));
  if (unknown === undefined) return names as EntraSource[];
  // It is not quoted if it is long enough to be a secret in the wrong place.
  const named = unknown.length <= 32 ? ` ${quote(unknown)}` : " of that name";
  throw new KeyhingeError(
    "INVALID_CONFIG",
    `There is no credential source${named}. ${suggest(unknown, Object.keys(ENTRA_SOURCES))}`,
  );
}

/** Which credentials to try, and where they sign in. */
export interface ChainSettings {
  /** Undefined for the SDK's own default chain. */
  readonly sources: readonly EntraSource[] | undefined;
  readonly authorityHost: string | undefined;
  readonly network: NetworkOptions;
}

/** Azure's credential chain, with its requests under keyhinge's network settings and its retries off. */
export class EntraChain implements EntraCredential {
  readonly #identity: typeof Identity;
  readonly #settings: ChainSettings;
  #credential: Identity.TokenCredential | undefined;
  #fetching: { signal: AbortSignal | undefined; failure?: KeyhingeError | undefined } | undefined;

  constructor(identity: typeof Identity, settings: ChainSettings) {
    this.#identity = identity;
    this.#settings = settings;
  }

  async getToken(
    ...[scopes, options]: Parameters<EntraCredential["getToken"]>
  ): ReturnType<EntraCredential["getToken"]> {
    this.#fetching = { signal: options?.abortSignal };
    const fetching = this.#fetching;
    try {
      this.#credential ??= this.#build();
      return await this.#credential.getToken(scopes, options);
    } catch (error) {
      // The SDK reports an outage or an untrusted certificate as a failure to sign in.
      throw fetching.failure ?? error;
    } finally {
      if (this.#fetching === fetching) this.#fetching = undefined;
    }
  }

  #build(): Identity.TokenCredential {
    const { sources, authorityHost } = this.#settings;
    const options: Identity.TokenCredentialOptions = {
      authorityHost: process.env.AZURE_AUTHORITY_HOST || authorityHost,
      retryOptions: { maxRetries: 0 },
      httpClient: { sendRequest: (request) => this.#send(request) },
    };
    if (!sources) return new this.#identity.DefaultAzureCredential(options);
    const failures: unknown[] = [];
    const links = sources.flatMap((source) => {
      try {
        return [this.#link(source, options, sources.length > 1)];
      } catch (error) {
        // A source whose variables are not set refuses to be made. As in the default chain, it is skipped.
        failures.push(error);
        return [];
      }
    });
    if (links.length === 0) throw failures[0];
    return new this.#identity.ChainedTokenCredential(...links);
  }

  #link(
    source: EntraSource,
    options: Identity.TokenCredentialOptions,
    chained: boolean,
  ): Identity.TokenCredential {
    const { AZURE_CLIENT_ID: clientId } = process.env;
    // Without the probe, a machine outside Azure would wait for the metadata service until the deadline.
    const own = source === "managed-identity" ? { clientId, sendProbeRequest: chained } : {};
    return new this.#identity[ENTRA_SOURCES[source]]({ ...options, ...own });
  }

  async #send<Response>(request: AzureRequest): Promise<Response> {
    const fetching = this.#fetching;
    // Only managed identity uses plain HTTP, to an address that the platform sets and no proxy can reach.
    const platform = request.url.startsWith("http:");
    const { network } = this.#settings;
    // One for each request: MSAL keeps its first managed identity client for good, past any close().
    const http = new Http(platform ? { proxy: false, allowInsecureHttp: true } : network);
    const limits = { timeout: request.timeout || Infinity, signal: fetching?.signal };
    let answered = false;
    try {
      const reply = await withDeadline(limits, ({ signal }) =>
        http.request({ ...fromAzureRequest(request), signal }),
      );
      answered = true;
      // MSAL is not shown these, or it would refuse by itself for a minute, whatever the service says by then.
      if (reply.status === 429 || reply.status >= 500) throw statusError(reply, ENTRA);
      if (fetching) fetching.failure = undefined;
      return toAzureResponse(request, reply);
    } catch (error) {
      // A platform that is absent, or fails the probe, only means that this machine is not in Azure.
      const outage = !platform || (answered && request.timeout === 0);
      if (fetching && outage && error instanceof KeyhingeError) fetching.failure = error;
      throw error;
    } finally {
      await http.close();
    }
  }
}
