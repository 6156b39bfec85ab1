import type * as sdk from "@aws-sdk/client-kms";
import type { Call } from "../../src/core/backend.js";
import { untilAborted, withDeadline } from "../../src/core/deadline.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { Remote, type RequestPolicy } from "../../src/remote/remote.js";
import type { Clients } from "./clients.js";
import { credentialsError, errorOf, isMended, isUnspread } from "./errors.js";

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

/** For how long after it was made a key or an alias that KMS does not know is asked for again, in milliseconds. */
const SPREADING_TIME = 60_000;

/** How long a change that has been made is waited for. */
const LONGEST_WAIT = 20_000;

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
  /** By key id or alias: when it will have spread, in milliseconds since the epoch. */
  readonly #spreading = new Map<string, number>();

  constructor(module: Sdk, clients: Clients, context: OpenContext, endpoint: URL | undefined) {
    this.#sdk = module;
    this.#clients = clients;
    this.#context = context;
    this.#endpoint = endpoint;
    this.#remote = new Remote(context);
  }

  /** Sends one request. One that concerns a new key or alias is repeated until KMS knows of that. */
  send<Name extends Operation>(
    call: Call,
    place: Place,
    operation: Name,
    input: InputOf<Name>,
  ): Promise<OutputOf<Name>> {
    const { TargetKeyId, KeyId = TargetKeyId } = input as { KeyId?: string; TargetKeyId?: string };
    const spreadAt = KeyId && this.#spreading.get(KeyId.replace(/^arn:.*:(key\/)?/, ""));
    if (!spreadAt) return this.#send(call, place, operation, input);
    return this.poll(call, () =>
      this.#send(call, place, operation, input).catch((error: unknown) => {
        if (!isUnspread(error) || Date.now() > spreadAt) throw error;
        call.lastFailure = error as KeyhingeError;
        return undefined;
      }),
    );
  }

  /** Notes when the key with this id, or this alias, was made. */
  noteNew(name: string, madeAt = Date.now()): void {
    const now = Date.now();
    if (madeAt + SPREADING_TIME < now) return;
    for (const [known, spreadAt] of this.#spreading) if (spreadAt < now) this.#spreading.delete(known);
    this.#spreading.set(name, Math.min(madeAt, now) + SPREADING_TIME);
  }

  /**
   * Waits a while for `check` to see a change that KMS has accepted. It never fails, since the caller would
   * take that for a reason to make the change again.
   */
  async confirm<T>(call: Call, check: (own: Call) => Promise<T | undefined>): Promise<T | undefined> {
    const limits = { timeout: Math.min(LONGEST_WAIT, call.remaining() / 2), signal: call.signal };
    const watch = (own: Call): Promise<T> =>
      this.poll(own, () => check(own)).finally(() => {
        call.attempts += own.attempts;
      });
    return withDeadline(limits, watch).catch(() => undefined);
  }

  async #send<Name extends Operation>(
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
