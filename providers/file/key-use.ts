// Describing and using local keys, which is the same for files, variables and memory.
import { createHmac } from "node:crypto";
import { ALGORITHMS, type Algorithm, type HashName } from "../../src/core/algorithms.js";
import type { Backend } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { KEY_TYPES } from "../../src/core/key-types.js";
import { signLocally } from "../../src/core/local-crypto.js";
import { unfitting, unusable } from "../../src/core/selection.js";
import type { KeyData } from "../../src/keydata/index.js";
import { decryptWith, encryptWith } from "./ciphers.js";
import type { Keyring, OpenVersion } from "./keyring.js";
import { describeVersion, live } from "./record.js";

/** The methods of a backend that only read its keys. */
export function keyUse(keyring: Keyring): Omit<Backend, "uri" | "keyUri"> {
  return {
    capabilities: { keyTypes: KEY_TYPES },
    traits: { local: true },

    async describe(ref) {
      const found = keyring.open(ref);
      return (found instanceof Promise ? await found : found).description;
    },

    async info(ref) {
      const record = await keyring.record(ref.name);
      return record ? describeVersion(live(record), ref.version) : (await keyring.open(ref)).description;
    },

    async versions(name) {
      const record = await keyring.record(name);
      if (!record) return { items: [(await keyring.open({ name })).description] };
      const newestFirst = Object.keys(live(record).versions).reverse();
      return { items: newestFirst.map((version) => describeVersion(record, version)) };
    },

    async certificates(ref) {
      const { data, description } = await keyring.open(ref);
      if (!data) throw unusable(description);
      return data.certificates;
    },

    async sign(request, input) {
      const found = keyring.open(request);
      const opened = found instanceof Promise ? await found : found;
      const { key, certificates } = usable(opened, request.algorithm);
      const signature = await signLocally(key, request.algorithm, input);
      return { signature, version: opened.description.version, certificates };
    },

    async startMac(request) {
      const opened = await keyring.open(request);
      const { key } = usable(opened, request.algorithm);
      const mac = createHmac(ALGORITHMS[request.algorithm].hash as HashName, key);
      return { mac, version: opened.description.version };
    },

    async encrypt(request, plaintext) {
      const opened = await keyring.open(request);
      const ciphertext = encryptWith(usable(opened, request.algorithm).key, request, plaintext);
      return { ciphertext, version: opened.description.version };
    },

    async decrypt(request, ciphertext) {
      return decryptWith(usable(await keyring.open(request), request.algorithm).key, request, ciphertext);
    },
  };
}

/** The core has checked all this, but the key may have been changed since. */
function usable({ data, description }: OpenVersion, algorithm: Algorithm): KeyData {
  if (!data) throw unusable(description);
  if (!description.algorithms.includes(algorithm))
    throw unfitting(description, ALGORITHMS[algorithm].usage, algorithm);
  if (data.key.type !== "public") return data;
  throw new KeyhingeError(
    "UNSUPPORTED",
    "This is only a public key or certificate, which verifies and encrypts. To sign or decrypt, open the private key.",
  );
}
