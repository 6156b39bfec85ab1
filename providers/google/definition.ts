import type { KeyManagementServiceClient } from "@google-cloud/kms";
import type { Backend } from "../../src/core/backend.js";
import type { BackendDefinition } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { providerQuery } from "../../src/remote/provider-query.js";
import { importKey } from "./importing.js";
import { places } from "./key-rings.js";
import { create, destroy, recover, rotate, update } from "./lifecycle.js";
import { childName, type GooglePath, parsePath } from "./names.js";
import { decrypt, encrypt, MAX_INPUT_BYTES, sign, verify } from "./operations.js";
import { type GoogleOptions, googleOptionNames } from "./options.js";
import { describe, info, list, readVersions, toDescription } from "./reading.js";
import type { Sdk } from "./sdk.js";
import { Service } from "./service.js";

/** Google Cloud KMS. A provider is one key ring. */
export const definition: BackendDefinition<GoogleOptions, KeyManagementServiceClient> = {
  schemes: ["gcpkms"],
  parameters: ["endpoint", "credential-file", "access-token-env"],
  options: googleOptionNames,
  async open(context) {
    const path = parsePath(context.path);
    const sdk = await context.load<Sdk>("@google-cloud/kms");
    const service = new Service(context, sdk, path.location.split("/")[1] as string);
    const file = context.parameters["credential-file"];
    const query = providerQuery({
      ...context.parameters,
      "credential-file": file && context.resolvePath(file),
    });
    return { backend: backendFor(service, path, query), name: path.key, version: path.version };
  },
};

const isSymmetric = (algorithm: string): boolean => algorithm === "A256GCM";

function backendFor(service: Service, path: GooglePath, query: string): Backend<KeyManagementServiceClient> {
  const { location } = path;
  const ringName = path.ring && childName(location, "keyRings", path.ring);
  const uriOf = (resource: string): string => `gcpkms://${resource}${query}`;
  const ring = (): string => {
    if (ringName) return ringName;
    throw new KeyhingeError(
      "INVALID_CONFIG",
      "The URI names a location, and keys are held in key rings. Add /keyRings/NAME; keyRings of keyhinge/google lists them.",
    );
  };
  const key = (name: string): string => childName(ring(), "cryptoKeys", name);

  return {
    uri: uriOf(ringName || location),
    capabilities: {
      keyTypes: [
        "rsa-2048",
        "rsa-3072",
        "rsa-4096",
        "ec-p256",
        "ec-p384",
        "ec-secp256k1",
        "ed25519",
        "aes-256",
        "hmac-256",
      ],
      settings: ["algorithm", "hsm", "tags", "rotationPeriod"],
      changes: ["enabled", "tags", "rotationPeriod", "primaryVersion", "algorithm"],
      limits: { minPlaintextBytes: 1, maxPlaintextBytes: MAX_INPUT_BYTES, maxMessageBytes: MAX_INPUT_BYTES },
    },
    traits: {
      needsVersion: (algorithm) => !isSymmetric(algorithm),
      findsVersion: isSymmetric,
      ignoresAlgorithm: (algorithm) => !isSymmetric(algorithm),
      assumedAlgorithm: { encrypt: "A256GCM", decrypt: "A256GCM" },
    },
    keyUri: (name) => uriOf(key(name)),
    describe: ({ name, version }, call) => describe(service, key(name), version, call),
    info: ({ name, version }, call) => info(service, key(name), version, call),
    versions: async (name, _, call) => ({
      items: (await readVersions(service, key(name), call)).map((version) => toDescription(version)),
    }),
    list: (request, call) => list(service, ring(), request, call),
    sign: (request, data, call) => sign(service, key(request.name), request, data, call),
    verify: (request, data, mac, call) => verify(service, key(request.name), request, data, mac, call),
    encrypt: (request, plaintext, call) => encrypt(service, key(request.name), request, plaintext, call),
    decrypt: (request, ciphertext, call) => decrypt(service, key(request.name), request, ciphertext, call),
    create: (settings, call) => create(service, ring(), settings, call),
    import: (material, call) => importKey(service, ring(), material, call),
    rotate: (name, call) => rotate(service, key(name), call),
    update: ({ name, version }, changes, call) => update(service, key(name), version, changes, call),
    delete: (name, call) => destroy(service, key(name), call),
    recover: (name, call) => recover(service, key(name), call),
    async client() {
      const client = await service.client();
      places.set(client, { service, location, uriOf });
      return client;
    },
    close: () => service.close(),
  };
}
