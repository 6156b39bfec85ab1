import { createPublicKey, type JsonWebKey, type KeyObject, type X509Certificate } from "node:crypto";
import { type Algorithm, algorithmsFor, type KeyUsage } from "../core/algorithms.js";
import { isBytes } from "../core/bytes.js";
import { certifies, orderChain } from "../core/chain.js";
import { KeyhingeError } from "../core/errors.js";
import type { AnyKeyType } from "../core/key-types.js";
import { checkedType, pssKeyAllows } from "./check-key.js";
import { chooseKey } from "./choose-key.js";
import { type Contents, damaged, type OpenedKey } from "./contents.js";
import { type Identified, identify } from "./identify.js";
import { isJwk } from "./jwk.js";
import { isKeyBlock, readContents } from "./read.js";
import { type DerivedKeys, Unlocker } from "./unlocker.js";

/** A decoded key file. */
export interface KeyData {
  /** The private or secret key; the public key if the data holds nothing more. */
  key: KeyObject;
  /** For a secret key, undefined unless the data says whether it is for AES or HMAC. */
  type: AnyKeyType | undefined;
  /** What the key is for, if the data says. */
  usage?: KeyUsage | undefined;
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
  /** Shared between calls, so that files with one salt cost one derivation. */
  derived?: DerivedKeys;
}

/** Decodes a key file of any format, which is told from its content. */
export async function decodeKeyData(
  data: Uint8Array | string | JsonWebKey,
  { password, alias, derived }: DecodeOptions = {},
): Promise<KeyData> {
  const found = typeof data === "string" || isBytes(data) ? identify(data) : identifyObject(data);
  const contents = await readContents(found, new Unlocker(password, derived));
  const opened = (await chooseKey(contents.keys, alias)?.open()) ?? certifiedKey(contents);
  const { key, usage } = opened;
  const family = usage && (usage === "sign" ? "hmac" : "aes");
  const secret = key.type === "secret";
  const type = secret ? family && `${family}-${8 * (key.symmetricKeySize ?? 0)}` : checkedType(key);
  const decoded: KeyData = { key, type, usage, certificates: secret ? [] : chainOf(opened, contents) };
  const allows =
    key.asymmetricKeyType === "rsa-pss" ? (name: Algorithm) => pssKeyAllows(key, name) : opened.allows;
  if (type && allows) decoded.algorithms = algorithmsFor(type).filter(allows);
  return decoded;
}

/** The certificates in key data of any format that needs no password, in the order found. There is at least one. */
export async function decodeCertificates(data: Uint8Array | string): Promise<X509Certificate[]> {
  const refuse = async (): Promise<never> => {
    const message = "These certificates are under a password. Give them as PEM, DER or PKCS#7.";
    throw new KeyhingeError("BAD_PASSWORD", message);
  };
  const { certificates } = await readContents(identify(data), new Unlocker(refuse));
  if (certificates.length > 0) return certificates;
  throw new KeyhingeError(
    "INVALID_KEY_DATA",
    "The data holds no certificate. Give a PEM, DER or PKCS#7 file.",
  );
}

/** Whether data has the form of a key or a certificate. Nothing is decrypted. */
export async function looksLikeKeyData(data: Uint8Array | string): Promise<boolean> {
  try {
    const found = identify(data);
    if (found.format === "der") return (await import("./der.js")).derFormat(found.bytes) !== undefined;
    return found.format !== "pem" || found.blocks.some(isKeyBlock);
  } catch {
    return false;
  }
}

function identifyObject(json: JsonWebKey): Identified {
  if (isJwk(json)) return { format: "jwk", json };
  const message =
    'The object is no JWK: it has no "kty". Give a JWK, a KeyObject, or the bytes of a key file.';
  throw new KeyhingeError("INVALID_KEY_DATA", message);
}

function certifiedKey({ certificates }: Contents): OpenedKey {
  const [leaf] = orderChain(certificates);
  if (!leaf) {
    const message =
      "The data holds no private key, public key or certificate. Export it again, with the key.";
    throw new KeyhingeError("INVALID_KEY_DATA", message);
  }
  try {
    return { key: leaf.publicKey };
  } catch (error) {
    throw damaged("The certificate's key is of an unknown type, or it", error);
  }
}

function chainOf({ key, certificates: own }: OpenedKey, { keys, certificates }: Contents): X509Certificate[] {
  const publicKey = key.type === "public" ? key : createPublicKey(key);
  if (own || keys.filter((found) => !found.isPublic).length <= 1)
    return orderChain(own ?? certificates, publicKey);
  // Among several keys, a certificate that does not link up is another key's, and a key may have none.
  if (!certificates.some((certificate) => certifies(certificate, publicKey))) return [];
  const chain = orderChain(certificates, publicKey);
  const last = chain.findIndex(
    (certificate, index) =>
      !chain[index + 1] || !certificate.checkIssued(chain[index + 1] as X509Certificate),
  );
  return chain.slice(0, last + 1);
}
