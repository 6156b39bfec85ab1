import type * as sdk from "@aws-sdk/client-kms";
import type { Call } from "../../src/core/backend.js";
import { untilAborted } from "../../src/core/deadline.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { Remote, type RequestPolicy } from "../../src/remote/remote.js";
import type { Clients } from "./clients.js";
import { credentialsError, errorOf, isException, isMended } from "./errors.js";

type Sdk = typeof sdk;

/** The name of a KMS operation, such as `Sign`. */
type Operation = { [Name in keyof Sdk]: Name extends `${infer Bare}Command` ? Bare : never }[keyof Sdk];
type CommandOf<Name extends Operation> = Sdk[`${Name}Command` & keyof Sdk] extends {
  prototype: infer Command;
}
  ? Command
  : never;
type InputOf<Name extends Operation> = CommandOf<Name> extends { input: infer Input } ? Input : never;
type OutputOf<Name extends Operation> =
  CommandOf<Name> extends {
    resolveMiddleware(...args: never[]): (args: never) => Promise<{ output: infer Output }>;
  }
    ? Output
    : never;

/** These would make a second key or version if they were sent twice. */
const UNREPEATABLE: readonly Operation[] = ["CreateKey", "RotateKeyOnDemand"];

/** Where a request goes: a region that an ARN names, or else the provider's own. */
export interface Place {
  readonly region?: string | undefined;
}

/** KMS under the remote policy. */
export class Kms {
  readonly #sdk: Sdk;
  readonly #clients: Clients;
  readonly #context: OpenContext;
  readonly #endpoint: URL | undefined;
  readonly #remote: Remote;
  readonly #regions = new Map<sdk.KMSClient, string>();

  constructor(module: Sdk, clients: Clients, context: OpenContext, endpoint: URL | undefined) {
    this.#sdk = module;
    this.#clients = clients;
    this.#context = context;
    this.#endpoint = endpoint;
    this.#remote = new Remote(context);
  }

  /** Sends one request. */
  async send<Name extends Operation>(
    call: Call,
    place: Place,
    operation: Name,
    input: InputOf<Name>,
  ): Promise<OutputOf<Name>> {
    const client = this.#clients.for(place.region);
    const region = await this.regionOf(call, place);
    const endpoint = this.#endpoint?.origin ?? `KMS in ${region}`;
    const policy: RequestPolicy = {
      endpoint,
      repeat: UNREPEATABLE.includes(operation) ? "if-refused" : "safe",
    };
    const Command = this.#sdk[`${operation as Operation}Command`] as typeof sdk.SignCommand;
    return this.#remote.request(call, policy, async (signal) => {
      for (let mended = false; ; mended = true) {
        // Asked for first, so that a failure to log in is not taken for an answer of KMS.
        await client.config.credentials().catch((error: unknown) => Promise.reject(credentialsError(error)));
        try {
          const command = new Command(input as sdk.SignCommandInput);
          return (await this.#clients.sendOnce(client, command, signal)) as OutputOf<Name>;
        } catch (error) {
          if (mended || !isMended(error)) throw errorOf(error, operation, endpoint);
          call.attempts++;
        }
      }
    });
  }

  /** Like `send`, for a key or an alias that was just made: until it has spread, KMS may not know it. */
  sendToNew<Name extends Operation>(
    call: Call,
    place: Place,
    operation: Name,
    input: InputOf<Name>,
  ): Promise<OutputOf<Name>> {
    return this.poll(call, () =>
      this.send(call, place, operation, input).catch((error: unknown) => {
        if (isException(error, "NotFound") || isException(error, "KMSInvalidState")) return undefined;
        throw error;
      }),
    );
  }

  /** Calls `check` until it gives something or the call ends. */
  poll<T>(call: Call, check: () => Promise<T | undefined>): Promise<T> {
    return this.#remote.poll(call, check);
  }

  /** The region that requests for this place go to. */
  async regionOf(call: Call, place: Place): Promise<string> {
    const client = this.#clients.for(place.region);
    const region =
      this.#regions.get(client) ?? (await untilAborted(client.config.region().catch(noRegion), call.signal));
    this.#regions.set(client, region);
    const named = place.region ?? this.#context.parameters.region ?? region;
    if (named === region) return region;
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `The key is in ${named}, and the client is for ${region}. Pass one for ${named}.`,
    );
  }

  /** Tells the caller of something that is no failure. */
  warn(message: string): void {
    this.#context.emit({ type: "warning", message });
  }
}

function noRegion(cause: unknown): never {
  const message = "No AWS region is set. Add ?region= to the URI, set AWS_REGION, or use the key's ARN.";
  throw new KeyhingeError("INVALID_CONFIG", message, { cause });
}
