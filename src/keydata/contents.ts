// What every format's reader gives, and the limits and errors that they share.
import type { KeyObject, X509Certificate } from "node:crypto";
import type { Algorithm, KeyUsage } from "../core/algorithms.js";
import { KeyhingeError } from "../core/errors.js";

/** Key data of any format. A bundle of every public root certificate is a twentieth of this. */
export const MAX_KEY_DATA_BYTES = 4 * 1024 * 1024;

/** Keys and certificates in one file. */
export const MAX_ENTRIES = 1000;

/** A key, with what its format says about it. */
export interface OpenedKey {
  key: KeyObject;
  /** What the key is for, if the format says. */
  usage?: KeyUsage | undefined;
  /** Whether the key may be used with an algorithm, if the format limits that. */
  allows?: ((algorithm: Algorithm) => boolean) | undefined;
  /** Certificates that are attached to this key alone. */
  certificates?: X509Certificate[];
}

/** A key that has been found, but not decoded: only the chosen one is worth a password and its cost. */
export interface FoundKey {
  /** What an alias may call it; the first is shown. */
  names?: (string | undefined)[];
  isPublic?: boolean;
  open(): OpenedKey | Promise<OpenedKey>;
}

/** All that a file holds. */
export interface Contents {
  keys: FoundKey[];
  certificates: X509Certificate[];
}

/** The error for data of a known format that cannot be read. `what` starts the sentence. */
export function damaged(what: string, cause?: unknown): KeyhingeError {
  const message = `${what} is damaged or cut short. Copy or export it again.`;
  return new KeyhingeError("INVALID_KEY_DATA", message, { cause });
}

/** Refuses a file with too many keys or certificates, before any is decoded. */
export function checkEntryCount(count: number): void {
  if (count <= MAX_ENTRIES) return;
  const message = `The data holds more than ${MAX_ENTRIES} keys and certificates. Export the one key with its chain.`;
  throw new KeyhingeError("LIMIT_EXCEEDED", message);
}
