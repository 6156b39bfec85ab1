import { openKeyWith, openProviderWith } from "./config/open.js";
import type { OpenOptions } from "./config/open-options.js";
import type { Key, KeyProvider } from "./core/api.js";

export type { OpenOptions } from "./config/open-options.js";
export type { Algorithm, EncryptionAlgorithm, KeyUsage, SignatureAlgorithm } from "./core/algorithms.js";
export type { Key, KeyProvider } from "./core/api.js";
export type { BreakerOptions, CommonOptions, NetworkOptions, RetryOptions } from "./core/definition.js";
export { type ErrorCode, KeyhingeError, type KeyhingeErrorOptions } from "./core/errors.js";
export type { BreakerEvent, KeyhingeEvent, OperationEvent, WarningEvent } from "./core/events.js";
export type { AnyKeyType, KeyType } from "./core/key-types.js";
export type * from "./core/types.js";
export { failover } from "./remote/failover.js";

/**
 * Opens the key that a URI names. No request is made until the key is used. An undefined URI, as from an
 * environment variable that is not set, is `INVALID_CONFIG`.
 *
 * @example
 * const key = await openKey("awskms:///alias/release");
 * const { signature } = await key.sign(data);
 */
export function openKey(uri: string | URL | undefined, options?: OpenOptions): Promise<Key> {
  return openKeyWith({}, uri, options);
}

/**
 * Opens a backend, to work with its keys by name.
 *
 * @example
 * const keys = await openProvider("file:keys");
 * for await (const { name } of keys.list()) console.log(name);
 */
export function openProvider(uri: string | URL | undefined, options?: OpenOptions): Promise<KeyProvider> {
  return openProviderWith({}, uri, options);
}
