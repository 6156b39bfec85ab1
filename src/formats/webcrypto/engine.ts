// Node's WebCrypto, but for the operations of keys that a backend holds.
import { webcrypto } from "node:crypto";
import { types } from "node:util";
import type { Algorithm, EncryptionAlgorithm, SignatureAlgorithm } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import type { VersionOptions } from "../../core/types.js";
import { checkParameters } from "./algorithms.js";

/** What stands behind a `CryptoKey` of ours. */
export interface Held {
  readonly key: Key;
  readonly algorithm: Algorithm;
  readonly options: VersionOptions;
}

const NATIVE_METHODS = ["deriveBits", "deriveKey", "digest", "encrypt", "generateKey", "importKey"] as const;

const held = new WeakMap<object, Held>();

/** Has every engine serve this `CryptoKey` from a backend. */
export function hold(cryptoKey: webcrypto.CryptoKey, behind: Held): void {
  held.set(cryptoKey, behind);
}

/** A `Crypto` that takes our keys as well as Node's. */
export function createEngine(): webcrypto.Crypto {
  const native = webcrypto.subtle;
  const own: Omit<webcrypto.SubtleCrypto, (typeof NATIVE_METHODS)[number]> = {
    async sign(parameters, cryptoKey, data) {
      if (!held.has(cryptoKey)) return native.sign(parameters, cryptoKey, data);
      const { key, options } = use<SignatureAlgorithm>(cryptoKey, "sign", parameters);
      const { signature } = await key.sign(copyOf(data), { ...options, dsaEncoding: "ieee-p1363" });
      return Uint8Array.from(signature).buffer;
    },
    async verify(parameters, cryptoKey, signature, data) {
      if (!held.has(cryptoKey)) return native.verify(parameters, cryptoKey, signature, data);
      const { key, options } = use<SignatureAlgorithm>(cryptoKey, "verify", parameters);
      return key.verify(copyOf(data), copyOf(signature), options);
    },
    async decrypt(parameters, cryptoKey, data) {
      if (!held.has(cryptoKey)) return native.decrypt(parameters, cryptoKey, data);
      const { key, options } = use<EncryptionAlgorithm>(cryptoKey, "decrypt", parameters);
      return Uint8Array.from(await key.decrypt(copyOf(data), options)).buffer;
    },
    async unwrapKey(format, wrapped, cryptoKey, parameters, ...imported) {
      if (!held.has(cryptoKey)) return native.unwrapKey(format, wrapped, cryptoKey, parameters, ...imported);
      const { key, options } = use<EncryptionAlgorithm>(cryptoKey, "unwrapKey", parameters);
      const bytes = await key.unwrap(copyOf(wrapped), options);
      if (format === "jwk") return native.importKey(format, parseJwk(bytes), ...imported);
      return native.importKey(format, bytes, ...imported);
    },
    async wrapKey(format, cryptoKey, ...rest) {
      return native.wrapKey(format, extractable(cryptoKey), ...rest);
    },
    exportKey: (async (format: "raw", cryptoKey: webcrypto.CryptoKey) =>
      native.exportKey(format, extractable(cryptoKey))) as webcrypto.SubtleCrypto["exportKey"],
  };
  const passedOn = Object.fromEntries(NATIVE_METHODS.map((name) => [name, native[name].bind(native)]));
  return {
    subtle: { ...passedOn, ...own } as webcrypto.SubtleCrypto,
    getRandomValues: (array) => webcrypto.getRandomValues(array),
    randomUUID: () => webcrypto.randomUUID(),
  } as webcrypto.Crypto;
}

function use<Kind extends Algorithm>(
  cryptoKey: webcrypto.CryptoKey,
  usage: webcrypto.KeyUsage,
  parameters: unknown,
): { key: Key; options: VersionOptions & { algorithm: Kind } } {
  const { key, algorithm, options } = held.get(cryptoKey) as Held;
  if (!cryptoKey.usages.includes(usage)) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `This CryptoKey can ${cryptoKey.usages.join(" and ")}, not ${usage}. Use its publicKey, or give toWebCrypto another usage.`,
    );
  }
  checkParameters(algorithm, parameters);
  return { key, options: { ...options, algorithm: algorithm as Kind } };
}

function extractable(cryptoKey: webcrypto.CryptoKey): webcrypto.CryptoKey {
  if (!held.has(cryptoKey)) return cryptoKey;
  throw new KeyhingeError(
    "UNSUPPORTED",
    "This CryptoKey never leaves its backend. Export its publicKey instead.",
  );
}

/** WebCrypto lets the caller change a buffer as soon as the call returns. */
function copyOf(data: unknown): Uint8Array {
  if (ArrayBuffer.isView(data))
    return Buffer.from(new Uint8Array(data.buffer, data.byteOffset, data.byteLength));
  if (types.isArrayBuffer(data)) return Buffer.from(new Uint8Array(data));
  throw wrongType("The data", "an ArrayBuffer or a view of one", data);
}

function parseJwk(bytes: Uint8Array): webcrypto.JsonWebKey {
  try {
    return JSON.parse(new TextDecoder().decode(bytes));
  } catch {
    throw new KeyhingeError(
      "INVALID_KEY_DATA",
      "The unwrapped key is not a JWK. Name the format that it was wrapped in.",
    );
  }
}
