import { createPublicKey, type JsonWebKey, type KeyObject, type X509Certificate } from "node:crypto";
import { type Algorithm, algorithmsFor } from "../core/algorithms.js";
import { isBytes } from "../core/bytes.js";
import { orderChain } from "../core/chain.js";
import { KeyhingeError } from "../core/errors.js";
import { type AnyKeyType, keyTypeOf } from "../core/key-types.js";
import { quote } from "../core/text.js";
import { type Contents, damaged, type FoundKey, type OpenedKey } from "./contents.js";
import { identify } from "./identify.js";
import { isJwk, readJwk } from "./jwk.js";
import { certificateFrom, privateKeyFrom, publicKeyFrom } from "./plain-der.js";
import { fromSshBlob } from "./ssh-public-key.js";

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

/** Decodes a key file of any format, which is told from its content. */
export async function decodeKeyData(
  data: Uint8Array | string | JsonWebKey,
  options: DecodeOptions = {},
): Promise<KeyData> {
  const contents = readContents(data);
  const [leaf] = orderChain(contents.certificates);
  const found =
    contents.keys.find((key) => (options.alias ? key.name === options.alias : !key.isPublic)) ??
    contents.keys[0];
  const opened: OpenedKey | undefined = found ? await found.open() : leaf && { key: leaf.publicKey };
  if (!opened)
    throw new KeyhingeError("INVALID_KEY_DATA", `The data holds no key ${quote(options.alias ?? "")}.`);
  const { key, family, allows } = opened;
  const type =
    key.type === "secret" ? family && `${family}-${8 * (key.symmetricKeySize ?? 0)}` : keyTypeOf(key);
  const certificates =
    key.type === "secret"
      ? []
      : orderChain(contents.certificates, key.type === "public" ? key : createPublicKey(key));
  return {
    key,
    type,
    certificates,
    algorithms: type && allows ? algorithmsFor(type).filter(allows) : undefined,
  };
}

/** The certificates in PEM, DER or PKCS#7 data, in the order found. There is at least one. */
export async function decodeCertificates(data: Uint8Array | string): Promise<X509Certificate[]> {
  const { certificates } = readContents(data);
  if (certificates.length > 0) return certificates;
  throw new KeyhingeError(
    "INVALID_KEY_DATA",
    "The data holds no certificate. Give a PEM, DER or PKCS#7 file.",
  );
}

function readContents(data: Uint8Array | string | JsonWebKey): Contents {
  if (typeof data !== "string" && !isBytes(data)) {
    if (isJwk(data)) return readJwk(data);
    throw damaged("The JWK");
  }
  const found = identify(data);
  const keys: FoundKey[] = [];
  const certificates: X509Certificate[] = [];
  if (found.format === "jwk") return readJwk(found.json);
  if (found.format === "ssh-lines")
    keys.push(...found.lines.map(({ blob }) => ({ open: () => ({ key: fromSshBlob(blob) }) })));
  for (const { bytes, label } of found.format === "pem"
    ? found.blocks
    : found.format === "der"
      ? [{ ...found, label: "" }]
      : []) {
    if (label === "EC PARAMETERS") continue;
    const key = privateKeyFrom(bytes, "pkcs8", "pkcs1", "sec1") ?? publicKeyFrom(bytes);
    if (key) keys.push({ isPublic: key.type === "public", open: () => ({ key }) });
    else if (label.endsWith("KEY")) throw damaged("The key");
    else certificates.push(certificateFrom(bytes));
  }
  return { keys, certificates };
}

/** Whether data is meant as a key or a certificate. It takes no password. */
export async function looksLikeKeyData(data: Uint8Array | string): Promise<boolean> {
  try {
    return identify(data) !== undefined;
  } catch {
    return false;
  }
}
