import { findAlgorithm } from "../core/algorithms.js";
import type { Key } from "../core/api.js";
import type {
  Backend,
  BackendSignature,
  Call,
  KeyDescription,
  SignData,
  SignRequest,
} from "../core/backend.js";
import { KeyhingeError } from "../core/errors.js";
import { bindKey } from "../core/key.js";
import { openedWith, rememberOptions } from "../core/opened-with.js";
import { createProvider } from "../core/provider.js";
import { quote } from "../core/text.js";
import type { CallOptions, Capabilities, SignInput } from "../core/types.js";
import { type HeldVersion, REPLICA_MEMORY, type Replica, Replicas } from "./replicas.js";

/** A key's URI ends with the algorithm that it was opened for, if any. */
const URI_ALGORITHM = /[?&]algorithm=([\w-]+)$/;

/**
 * One key over its replicas, in order of preference. A call moves on only for an outage (`UNAVAILABLE`,
 * `TIMEOUT`, `THROTTLED`). Replicas whose public keys differ are refused with `INVALID_CONFIG`. The key is
 * used, not managed: rotate the replicas themselves. Closing it closes them.
 *
 * @example
 * const key = failover([await openKey(PRIMARY, { timeout: 2000 }), await openKey(STANDBY)]);
 */
export function failover(keys: readonly Key[]): Key {
  const [first] = Array.isArray(keys) ? (keys as Key[]) : [];
  if (!first || keys.some((key) => typeof key?.publicKeys !== "function")) {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "failover takes a list of open keys. Await openKey for each.",
    );
  }
  const replicas = new Replicas(keys);
  const algorithm = keys.map(({ uri }) => findAlgorithm(URI_ALGORITHM.exec(uri)?.[1])).find(Boolean);
  // Each replica has its own deadline, and a caller's is shared out between them.
  const settings = { defaults: { algorithm }, replicas, timeout: Infinity, cacheTtl: REPLICA_MEMORY };
  const provider = createProvider(backendOver(replicas, [...keys], first), settings);
  rememberOptions(provider, openedWith(first.provider));
  return bindKey(provider, first.name, first.uri, provider.close);
}

function backendOver(replicas: Replicas, keys: readonly Key[], first: Key): Backend {
  const limit = (name: keyof Capabilities["limits"]): number[] =>
    keys.map((key) => key.capabilities.limits[name]);

  const signMany = (
    request: SignRequest,
    all: readonly SignData[],
    call: Call,
  ): Promise<BackendSignature[]> =>
    replicas.serve(call, async (replica, options) => {
      const how = {
        ...options,
        algorithm: request.algorithm,
        version: await versionIn(replica, request.version, options),
      };
      const inputs = all.map(inputOf);
      const results =
        inputs.length === 1
          ? [await replica.key.sign(inputs[0] as SignInput, how)]
          : await replica.key.signMany(inputs, how);
      for (const result of results) result.version = await idOf(replica, result.version, options);
      return results;
    });

  return {
    uri: first.provider.uri,
    capabilities: {
      keyTypes: first.capabilities.keyTypes,
      limits: {
        minPlaintextBytes: Math.max(...limit("minPlaintextBytes")),
        maxPlaintextBytes: Math.min(...limit("maxPlaintextBytes")),
        maxMessageBytes: Math.min(...limit("maxMessageBytes")),
      },
    },
    // The replica searches its own versions.
    traits: { findsVersion: () => true },
    keyUri: () => first.uri.replace(URI_ALGORITHM, ""),

    describe: ({ version }, call) =>
      replicas.serve(call, async (replica, options) => describe(await find(replica, version, options))),
    versions: (_name, _cursor, call) =>
      replicas.serve(call, async (replica, options) => {
        await replica.read(options, true);
        return { items: replica.held.map(describe) };
      }),
    certificates: (ref, call) =>
      replicas.serve(call, async (replica, options) =>
        replica.key.certificates({ ...options, version: await versionIn(replica, ref.version, options) }),
      ),

    signMany,
    sign: async (request, data, call) => (await signMany(request, [data], call))[0] as BackendSignature,
    // Only MACs come here, and with a version only if the caller named one.
    verify: ({ algorithm, version }, data, signature, call) =>
      replicas.serve(call, ({ key }, options) =>
        key.verify(inputOf(data), signature, { ...options, algorithm, version }),
      ),
    encrypt: ({ algorithm, version, aad, wrap }, plaintext, call) =>
      replicas.serve(call, ({ key }, options) =>
        key[wrap ? "wrap" : "encrypt"](plaintext, {
          ...options,
          algorithm,
          version,
          aad: aad?.record ?? aad?.bytes,
        }),
      ),
    decrypt: ({ algorithm, aad, wrap, ...ref }, ciphertext, call) =>
      replicas.serve(call, async (replica, options) => {
        const version = await versionIn(replica, ref.version, options);
        const how = { ...options, algorithm, version, aad: aad?.record ?? aad?.bytes };
        return replica.key[wrap ? "unwrap" : "decrypt"](ciphertext, how);
      }),

    async close() {
      await Promise.all(keys.map((key) => key.close()));
    },
  };
}

function inputOf(data: SignData): SignInput {
  return data.message ?? { digest: data.digest };
}

function describe({ id, type, algorithms, publicKey }: HeldVersion): KeyDescription {
  return { version: id, type, algorithms, publicKey, state: "enabled" };
}

/** The version with this id, or without one the current version. */
async function find(replica: Replica, id: string | undefined, options: CallOptions): Promise<HeldVersion> {
  const current = replica.held[0] as HeldVersion;
  if (id === undefined) return current;
  if (!current.publicKey) return { ...current, id, version: id };
  if (!replica.held.some((held) => held.id === id)) await replica.read(options, true);
  const found = replica.held.find((held) => held.id === id);
  if (found) return found;
  throw new KeyhingeError(
    "NOT_FOUND",
    `The replica has no enabled version ${quote(id)}. Check that it is up to date.`,
  );
}

async function versionIn(
  replica: Replica,
  id: string | undefined,
  options: CallOptions,
): Promise<string | undefined> {
  // A replica known only by its certificate has no name for its version.
  return id === undefined ? undefined : (await find(replica, id, options)).version || undefined;
}

async function idOf(replica: Replica, version: string, options: CallOptions): Promise<string> {
  const lookUp = (): string | undefined =>
    replica.held.find((held) => (held.version || version) === version)?.id;
  if (replica.held[0]?.publicKey && !lookUp()) await replica.read(options, true);
  return lookUp() ?? version;
}
