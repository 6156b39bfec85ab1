import type { JsonWebKey, KeyObject, X509Certificate } from "node:crypto";
import type { Algorithm } from "../core/algorithms.js";
import { KeyhingeError } from "../core/errors.js";
import type { AnyKeyType } from "../core/key-types.js";

/** A decoded key file. */
export interface KeyData {
  /** The private or secret key; the public key if the data holds nothing more. */
  key: KeyObject;
  /** For a secret key, undefined unless the data says whether it is for AES or HMAC. */
  type: AnyKeyType | undefined;
  /** The only algorithms that the data allows, if it says. */
  algorithms?: Algorithm[];
  /** Leaf first. */
  certificates: X509Certificate[];
}

/** Options of {@link decodeKeyData}. */
export interface DecodeOptions {
  /** Called only if the data is encrypted. */
  password?: () => Promise<string | undefined>;
  /** Which key to take from data that holds several. */
  alias?: string | undefined;
}

/** Not built yet. */
export async function decodeKeyData(
  _data: Uint8Array | string | JsonWebKey,
  _options: DecodeOptions = {},
): Promise<KeyData> {
  throw new KeyhingeError("UNSUPPORTED", "Not built yet.");
}

/** Not built yet. */
export async function decodeCertificates(_data: Uint8Array | string): Promise<X509Certificate[]> {
  throw new KeyhingeError("UNSUPPORTED", "Not built yet.");
}
