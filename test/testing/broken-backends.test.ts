// The suite is worth something only if it can fail. Each backend here has one fault that real ones have had.
import { constants, createHash, generateKeyPairSync, sign } from "node:crypto";
import { expect, test } from "vitest";
import { KeyhingeError } from "../../src/index.js";
import { openConformanceSuite } from "../../src/testing/index.js";
import { type Alteration, alteredBackend } from "./altered-backend.js";

const rsa = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
const sha256 = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest();
const recoded = (from: string, to: any) => (error: any) => {
  throw error.code === from ? new KeyhingeError(to, error.message) : error;
};

const FAULTS: [fault: string, caseName: string, complaint: RegExp, alter: Alteration][] = [
  [
    "hashes a digest again",
    "ec-p256 ES256: signs and verifies",
    /node:crypto does not accept/,
    (sound) => ({
      sign: (request, data, call) =>
        sound.sign(request, data.message ? data : { message: undefined, digest: sha256(data.digest) }, call),
    }),
  ],
  [
    "uses the longest PSS salt",
    "rsa-2048 PS256: signs and verifies",
    /node:crypto does not accept/,
    (sound) => ({
      create: (key, call) => sound.import({ ...key, key: rsa, certificates: [], usageChosen: true }, call),
      sign: async (_, { message }) => ({
        version: "1",
        signature: sign("sha256", message!, { key: rsa, padding: constants.RSA_PKCS1_PSS_PADDING }),
      }),
    }),
  ],
  [
    "calls DER raw",
    "ec-p256 ES256: signs and verifies",
    /no ES256 signature/,
    (sound) => ({
      sign: async (...parts) => ({ ...(await sound.sign(...parts)), dsaEncoding: "ieee-p1363" }),
    }),
  ],
  [
    "verifies any MAC",
    "hmac-256: a tampered or malformed signature is false",
    /verifies/,
    () => ({ verify: async () => true }),
  ],
  [
    "makes the same key every time",
    "rsa-2048 sign: another key's signature is false",
    /Another key's signature verifies/,
    (sound) => ({
      create: (key, call) => sound.import({ ...key, key: rsa, certificates: [], usageChosen: true }, call),
    }),
  ],
  [
    "MACs a hash of the message",
    "hmac-256: an imported key agrees with node:crypto",
    /node:crypto's HS256/,
    (sound) => ({
      sign: (request, { message, digest }, call) =>
        sound.sign(request, { message: sha256(message!), digest }, call),
    }),
  ],
  [
    "signs only the first 4 KiB",
    "ed25519: signs long messages and streams",
    /does not accept/,
    (sound) => ({
      sign: (request, { message, digest }, call) =>
        sound.sign(request, { message: message?.subarray(0, 4096), digest }, call),
    }),
  ],
  [
    "reverses a batch",
    "ec-p256: signs a batch in order",
    /does not accept/,
    (sound) => ({
      signMany: (request, all, call) =>
        Promise.all(all.toReversed().map((data) => sound.sign(request, data, call))),
    }),
  ],
  [
    "drops aad",
    "aes-256: binds aad or refuses it",
    /wrong aad succeeded/,
    (sound) => ({
      encrypt: (request, data, call) => sound.encrypt({ ...request, aad: undefined }, data, call),
      decrypt: (request, data, call) => sound.decrypt({ ...request, aad: undefined }, data, call),
    }),
  ],
  [
    "returns rubbish for a bad ciphertext",
    "aes-256: a tampered ciphertext fails",
    /succeeded/,
    (sound) => ({
      decrypt: (request, data, call) => sound.decrypt(request, data, call).catch(() => data),
    }),
  ],
  [
    "calls a bad ciphertext an outage",
    "aes-256: a tampered ciphertext fails",
    /gave UNAVAILABLE/,
    (sound) => ({
      decrypt: (...parts) => sound.decrypt(...parts).catch(recoded("DECRYPTION_FAILED", "UNAVAILABLE")),
    }),
  ],
  [
    "cuts a long plaintext short",
    "aes-256: encrypts up to its limit and no further",
    /wrong bytes/,
    (sound) => ({
      encrypt: (request, data, call) => sound.encrypt(request, data.subarray(0, 4096), call),
    }),
  ],
  [
    "quotes the plaintext in an error",
    "errors: a missing key is NOT_FOUND, and stays missing",
    /holds the plaintext/,
    () => ({
      encrypt: (_, data) =>
        Promise.reject(new KeyhingeError("NOT_FOUND", `No key for ${Buffer.from(data).toString("base64")}`)),
    }),
  ],
  [
    "makes a key that is mistyped",
    "errors: a missing key is NOT_FOUND, and stays missing",
    /A256GCM succeeded/,
    (sound) => ({
      async encrypt(request, data, call) {
        await sound.create({ name: request.name, type: "aes-256", usage: "encrypt" }, call);
        return sound.encrypt(request, data, call);
      },
    }),
  ],
  [
    "hides older versions",
    "aes-256: rotation strands nothing",
    /does not accept the bytes/,
    (sound) => ({
      versions: async (...parts) => ({ items: (await sound.versions(...parts)).items.slice(0, 1) }),
    }),
  ],
  [
    "lists versions oldest first",
    "ec-p256: rotation strands nothing",
    /versions gave 1, 2, 3/,
    (sound) => ({
      versions: async (...parts) => ({ items: (await sound.versions(...parts)).items.toReversed() }),
    }),
  ],
  [
    "does nothing to rotate",
    "ec-p256: rotation strands nothing",
    /no new version/,
    (sound) => ({
      rotate: (name, call) => sound.describe({ name }, call),
    }),
  ],
  [
    "ignores the version asked for",
    "errors: a missing version is refused",
    /succeeded/,
    (sound) => ({
      sign: (request, data, call) => sound.sign({ ...request, version: undefined }, data, call),
      describe: ({ name }, call) => sound.describe({ name }, call),
    }),
  ],
  [
    "adds a version on a second create",
    "create: never replaces a key",
    /create over a key succeeded/,
    (sound) => ({
      create: (key, call) => sound.create(key, call).catch(() => sound.rotate(key.name, call)),
    }),
  ],
  [
    "calls a disabled key forbidden",
    "ec-p256: is disabled and enabled again",
    /gave PERMISSION_DENIED/,
    (sound) => ({
      sign: (...parts) => sound.sign(...parts).catch(recoded("KEY_DISABLED", "PERMISSION_DENIED")),
    }),
  ],
  [
    "drops tags",
    "tags: is kept or refused, never dropped",
    /deep-equal/,
    (sound) => ({
      create: (key, call) => sound.create({ ...key, tags: undefined }, call),
    }),
  ],
  [
    "purges a live key",
    "purge: destroys only a deleted key",
    /purge of a live key succeeded/,
    (sound) => ({
      purge: (name, call) =>
        sound
          .delete(name, call)
          .catch(() => {})
          .then(() => sound.purge(name, call)),
    }),
  ],
  [
    "does nothing to delete",
    "delete: can be undone by recover",
    /Use of the key succeeded/,
    () => ({ delete: async () => {} }),
  ],
  [
    "stops at the first page",
    "list: gives each key once, however it is paged",
    /listed 0 times/,
    (sound) => ({
      list: async (request, call) => ({
        items: (await sound.list(request, call)).items.slice(0, request.pageSize),
      }),
    }),
  ],
  [
    "lets calls share a buffer",
    "calls: many at once each get their own answer",
    /does not accept/,
    (sound) => {
      let latest: any;
      return {
        async sign(request, data, call) {
          latest = data;
          await new Promise(setImmediate);
          return sound.sign(request, latest, call);
        },
      };
    },
  ],
  [
    "dies of an abort",
    "calls: an aborted one is ABORTED, and harms no other",
    /connection is gone/,
    (sound) => {
      let dead = false;
      return {
        async sign(request, data, call) {
          await new Promise((resolve) => setTimeout(resolve, 5));
          dead ||= call.signal.aborted;
          if (dead) throw new KeyhingeError("UNAVAILABLE", "The connection is gone.");
          return sound.sign(request, data, call);
        },
      };
    },
  ],
  [
    "closes every provider with one",
    "close: waits for calls in flight, and later ones are CLOSED",
    /finalized/,
    (sound) => {
      let closed = false;
      return {
        async close() {
          closed = true;
        },
        sign: (...parts) =>
          closed
            ? Promise.reject(new KeyhingeError("UNAVAILABLE", "The module is finalized."))
            : sound.sign(...parts),
      };
    },
  ],
];

async function runCase(name: string, alter?: Alteration) {
  const suite = await openConformanceSuite({ uri: alteredBackend(alter) });
  try {
    await suite.cases.find((candidate) => candidate.name === name)!.run();
  } finally {
    await suite.close();
  }
}

test.each(FAULTS)(
  "a backend that %s fails %j, which a sound one passes",
  async (_, name, complaint, alter) => {
    await runCase(name);
    await expect(runCase(name, alter)).rejects.toThrow(complaint);
  },
);
