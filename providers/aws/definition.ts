import type * as sdk from "@aws-sdk/client-kms";
import type { Backend, Call } from "../../src/core/backend.js";
import type { BackendDefinition, OpenContext } from "../../src/core/definition.js";
import { DEFAULT_CACHE_TTL } from "../../src/core/engine.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { KEY_TYPES } from "../../src/core/key-types.js";
import { parseServiceUrl } from "../../src/core/loopback.js";
import { providerQuery } from "../../src/remote/provider-query.js";
import { Turns } from "../../src/remote/turns.js";
import { update } from "./changing.js";
import { clientsFor } from "./clients.js";
import { create, importKey } from "./creating.js";
import { decrypt, encrypt, sign, verify } from "./cryptography.js";
import { Curves } from "./curves.js";
import { recover, scheduleDeletion } from "./deleting.js";
import { Kms } from "./kms.js";
import { Lineage } from "./lineage.js";
import { Listing } from "./listing.js";
import { isKeyId, nameOf, type Target, targetOf } from "./names.js";
import { type AwsOptions, awsOptionNames } from "./options.js";
import { describe, info, versions } from "./reading.js";
import { rotate } from "./rotating.js";

const MAX_INPUT_BYTES = 4096;

/** AWS KMS: `awskms://[ENDPOINT]/alias/NAME`, with a key id or an ARN in the alias's place. */
export const definition: BackendDefinition<AwsOptions, sdk.KMSClient> = {
  schemes: ["awskms"],
  parameters: ["region", "profile", "endpoint", "deletion-days"],
  options: awsOptionNames,
  async open(context) {
    const { parameters, options } = context;
    const { host, target } = parsePath(context);
    const deletionDays = parseDeletionDays(parameters["deletion-days"]);
    const endpoint = host ? parseServiceUrl(`https://${host}`, "The URI's host") : context.endpoint;
    const region = target?.region ?? parameters.region;
    if (region !== (parameters.region ?? region))
      throw invalid("The URI's region is not its ARN's. Take region out.");

    const module = await context.load<typeof sdk>("@aws-sdk/client-kms");
    const clients = clientsFor(module, context, { endpoint, region });
    const kms = new Kms(module, clients, context, endpoint);
    const lineage = new Lineage(kms, options.cacheTtl ?? DEFAULT_CACHE_TTL);
    const service = { kms, lineage, curves: new Curves(kms, lineage) };
    const listing = new Listing(kms);
    const turns = new Turns();
    const inTurn = <T>(name: string, call: Call, work: () => Promise<T>): Promise<T> =>
      turns.take(targetOf(name).keyId, call, work);
    // Where only the key's ARN names the region, the URIs of other keys need it too.
    const query = providerQuery({ ...parameters, region });
    const backend: Backend<sdk.KMSClient> = {
      uri: `awskms://${host}/${query}`,
      keyUri(name) {
        const { keyId, prefix } = targetOf(name);
        return `awskms://${host}/${keyId}${prefix ? providerQuery({ ...parameters, region: undefined }) : query}`;
      },
      capabilities: {
        keyTypes: KEY_TYPES,
        settings: ["tags", "rotationPeriod", "hsm"],
        changes: ["enabled", "tags", "rotationPeriod"],
        secretKeyVersions: false,
        limits: {
          minPlaintextBytes: 1,
          maxPlaintextBytes: MAX_INPUT_BYTES,
          maxMessageBytes: MAX_INPUT_BYTES,
        },
      },
      traits: {
        findsVersion: (algorithm) => algorithm === "A256GCM",
        // KMS refuses it for any other kind of key.
        assumedAlgorithm: { encrypt: "A256GCM", decrypt: "A256GCM" },
      },
      describe: (ref, call) => describe(service, ref, call),
      info: (ref, call) => info(service, ref, call),
      versions: (name, cursor, call) => versions(service, name, cursor, call),
      list: (request, call) => listing.page(request, call),
      sign: (request, data, call) => sign(service, request, data, call),
      verify: (request, data, signature, call) => verify(service, request, data, signature, call),
      encrypt: (request, plaintext, call) => encrypt(service, request, plaintext, call),
      decrypt: (request, ciphertext, call) => decrypt(service, request, ciphertext, call),
      create: (key, call) => inTurn(key.name, call, () => create(kms, key, call)),
      import: (key, call) => inTurn(key.name, call, () => importKey(kms, key, call)),
      rotate: (name, call) => inTurn(name, call, () => rotate(kms, name, call)),
      update: (ref, changes, call) => inTurn(ref.name, call, () => update(service, ref, changes, call)),
      delete: (name, call) => inTurn(name, call, () => scheduleDeletion(service, name, deletionDays, call)),
      recover: (name, call) => inTurn(name, call, () => recover(service, name, call)),
      client: async () => clients.forCaller(),
      close: () => clients.close(),
    };
    return { backend, name: target && nameOf(target.keyId) };
  },
};

function parsePath({ path, endpoint }: OpenContext): { host: string; target: Target | undefined } {
  const [, host = "", key = ""] = /^(?:\/\/([^/]*))?\/?(.*)$/s.exec(path) ?? [];
  if (/^(alias$|arn:)/.test(host) || isKeyId(host))
    throw invalid(
      "The key has taken the place of the URI's host. Write three slashes, as in awskms:///alias/NAME.",
    );
  if (host && endpoint) throw invalid("The URI has both a host and an endpoint. Keep one.");
  try {
    return { host, target: key ? targetOf(decodeURIComponent(key)) : undefined };
  } catch (error) {
    throw invalid(
      error instanceof KeyhingeError ? error.message : "The URI has a stray percent sign. Take it out.",
    );
  }
}

function parseDeletionDays(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (/^([7-9]|[12]\d|30)$/.test(text)) return Number(text);
  throw invalid("deletion-days must be a whole number from 7 to 30.");
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
