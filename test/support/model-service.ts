import * as crypto from "node:crypto";
import { onTestFinished } from "vitest";
import {
  algorithmsFor,
  type Backend,
  KeyhingeError,
  registerBackend,
  signLocally,
} from "../../src/backend.js";
import { openKey } from "../../src/index.js";

let schemes = 0;
let rsaKeys: crypto.KeyObject[];

/** Three RSA keys, made once. */
export function rsaKey(index: number) {
  rsaKeys ??= [];
  rsaKeys[index] ??= crypto.generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
  return rsaKeys[index];
}

export const ecKey = () => crypto.generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;

/**
 * A remote service with one key, reduced to a list, so that tests of the core can count its requests, take
 * permissions away and change it behind the provider's back. It lives as long as the test.
 */
export function modelService(keys: crypto.KeyObject[], { traits = {}, prefix = "" } = {}) {
  const scheme = `model${++schemes}`;
  const service = {
    uri: `${scheme}:key`,
    /** `facts` are laid over the version's description. */
    versions: keys.map((key): { key: crypto.KeyObject; state: string; facts?: object } => ({
      key,
      state: "enabled",
    })),
    requests: [] as string[],
    denied: [] as string[],
    /** Runs before each request, to fail or to delay it. */
    before: (_operation: string): unknown => undefined,
    closed: 0,
    rotate: (key = ecKey()) => service.versions.push({ key, state: "enabled" }),
    open: (options = {}, query = "") => openKey(service.uri + query, options),
  };

  const request = async (operation: string, version?: string) => {
    service.requests.push(operation);
    await service.before(operation);
    if (service.denied.includes(operation))
      throw new KeyhingeError("PERMISSION_DENIED", `Grant ${operation}.`);
    const index =
      version === undefined ? service.versions.length - 1 : Number(version.slice(prefix.length)) - 1;
    const found = service.versions[index];
    if (!found) throw new KeyhingeError("NOT_FOUND", "No such version.");
    const reads = operation === "describe" || operation === "versions" || operation === "update";
    if (!reads && found.state !== "enabled") throw new KeyhingeError("KEY_DISABLED", "Disabled.");
    return { ...found, index, version: `${prefix}${index + 1}` };
  };
  const describe = (index: number): any => {
    const { key, state, facts } = service.versions[index];
    const type = key.asymmetricKeyType === "rsa" ? "rsa-2048" : "ec-p256";
    const publicKey = crypto.createPublicKey(key);
    return {
      version: `${prefix}${index + 1}`,
      type,
      state,
      algorithms: algorithmsFor(type),
      publicKey,
      ...facts,
    };
  };

  const backend: Backend = {
    uri: `${scheme}:`,
    capabilities: { keyTypes: ["ec-p256", "rsa-2048"], changes: ["enabled"] },
    traits,
    keyUri: (name) => `${scheme}:${name}`,
    describe: async (ref) => describe((await request("describe", ref.version)).index),
    async versions() {
      await request("versions");
      return { items: service.versions.map((_, index) => describe(index)).reverse() };
    },
    async sign(ref, data) {
      const { key, version } = await request("sign", ref.version);
      return { signature: await signLocally(key, ref.algorithm, data), version };
    },
    async decrypt(ref, ciphertext) {
      const { key } = await request("decrypt", ref.version);
      try {
        return crypto.privateDecrypt({ key, oaepHash: "sha256" }, ciphertext);
      } catch {
        throw new KeyhingeError("DECRYPTION_FAILED", "Wrong version.");
      }
    },
    async update(ref, { enabled }) {
      const { index } = await request("update", ref.version);
      service.versions[index].state = enabled ? "enabled" : "disabled";
      return describe(index);
    },
    delete: async () => void (await request("delete")),
    close: async () => void service.closed++,
  };
  onTestFinished(
    registerBackend({ schemes: [scheme], open: ({ path }) => ({ backend, name: path || undefined }) }),
  );
  return service;
}
