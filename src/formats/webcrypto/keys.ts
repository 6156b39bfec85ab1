import { type KeyObject, webcrypto } from "node:crypto";
import { ALGORITHMS, findAlgorithm } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { checkOptionNames, VERSION_OPTIONS } from "../../core/options.js";
import type { ResolveOptions } from "../../core/types.js";
import { checkKey } from "../key-arguments.js";
import { type KeyAlgorithm, keyAlgorithmOf } from "./algorithms.js";
import { createEngine, hold } from "./engine.js";

/** Options of {@link toWebCrypto}. `signal` and `timeout` also apply to each later use of the key. */
export interface WebCryptoOptions extends ResolveOptions {}

/** A key in the shapes that WebCrypto libraries take. */
export interface WebCryptoKey {
  /** Give the library this engine. It serves every `cryptoKey`, and passes all else to Node's. */
  crypto: webcrypto.Crypto;
  /** The private or secret key. It holds no key material, and only `crypto` can use it. */
  cryptoKey: webcrypto.CryptoKey;
  /** An ordinary `CryptoKey`. Absent for HMAC, for secp256k1, and if the key may not be read. */
  publicKey: webcrypto.CryptoKey | undefined;
}

/**
 * A `Crypto` and a `CryptoKey` that work through `key`. A signing key stays on the version of `publicKey`.
 *
 * @example
 * const { crypto, cryptoKey } = await toWebCrypto(key);
 * const signature = await crypto.subtle.sign({ name: "ECDSA", hash: "SHA-256" }, cryptoKey, data);
 */
export async function toWebCrypto(key: Key, options: WebCryptoOptions = {}): Promise<WebCryptoKey> {
  checkKey(key);
  checkOptionNames(options, [...VERSION_OPTIONS, "usage", "algorithm"]);
  const asked = findAlgorithm(options.algorithm);
  const usage = options.usage ?? (asked && ALGORITHMS[asked].usage);
  const { algorithm, version, publicKey } = await key.resolve({ ...options, usage });
  const keyAlgorithm = keyAlgorithmOf(algorithm, publicKey);
  const secret = !ALGORITHMS[algorithm].asymmetric;
  const signs = usage !== "encrypt";
  const usages: webcrypto.KeyUsage[] = !signs
    ? ["decrypt", "unwrapKey"]
    : secret
      ? ["sign", "verify"]
      : ["sign"];

  const cryptoKey = Object.freeze({
    [Symbol.toStringTag]: "CryptoKey",
    type: secret ? "secret" : "private",
    extractable: false,
    algorithm: keyAlgorithm,
    usages,
  } as const);
  // A signature must match the public key that the library was given. Decryption and MACs find their version.
  const pinned = signs && !secret ? version : options.version;
  hold(cryptoKey, {
    key,
    algorithm,
    options: { version: pinned, signal: options.signal, timeout: options.timeout },
  });
  return { crypto: createEngine(), cryptoKey, publicKey: await importPublic(publicKey, keyAlgorithm, signs) };
}

async function importPublic(
  publicKey: KeyObject | undefined,
  algorithm: KeyAlgorithm,
  signs: boolean,
): Promise<webcrypto.CryptoKey | undefined> {
  if (!publicKey || algorithm.namedCurve === "K-256" || publicKey.asymmetricKeyType === "rsa-pss")
    return undefined;
  const spki = publicKey.export({ type: "spki", format: "der" });
  return webcrypto.subtle.importKey(
    "spki",
    spki,
    algorithm,
    true,
    signs ? ["verify"] : ["encrypt", "wrapKey"],
  );
}
