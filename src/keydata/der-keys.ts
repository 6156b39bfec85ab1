// Private keys in ASN.1, encrypted or not.
import type { KeyObject } from "node:crypto";
import { fromBER, Integer, Sequence } from "asn1js";
import { KeyhingeError } from "../core/errors.js";
import { Element } from "./asn1.js";
import { damaged, type FoundKey } from "./contents.js";
import { encryptedWith } from "./pbe.js";
import { MAX_PRIVATE_KEY_BYTES, privateKeyFrom } from "./plain-der.js";
import type { Locked, Unlocker } from "./unlocker.js";

/** RSA, RSA-PSS, EC and Ed25519. */
const KNOWN_ALGORITHMS = [
  "1.2.840.113549.1.1.1",
  "1.2.840.113549.1.1.10",
  "1.2.840.10045.2.1",
  "1.3.101.112",
];

/** A private key in PKCS#8, PKCS#1 or SEC1. */
export function plainPrivateKey(element: Element): KeyObject {
  const key = privateKeyFrom(element.encoded, "pkcs8", "pkcs1", "sec1");
  if (key) return key;
  const { children } = element;
  if (children.length === 6 && children.every(({ kind }) => kind === "integer")) throw unsupported("DSA");
  if (element.at(1).kind !== "sequence") throw damaged("The private key");
  const algorithm = element.at(1).at(0).oid();
  if (!KNOWN_ALGORITHMS.includes(algorithm)) throw unsupported(algorithm);
  if (element.encoded.length > MAX_PRIVATE_KEY_BYTES) throw damaged("The private key");
  // OpenSSL 3.0 cannot read the second version (RFC 5958), which only adds the public key.
  const fields = [element.at(1), element.at(2)].map(
    ({ encoded }) => fromBER(encoded, { parseEmbedded: false }).result,
  );
  const firstVersion = new Sequence({ value: [new Integer({ value: 0 }), ...fields] });
  const reduced = element.at(0).number() === 1 && privateKeyFrom(Buffer.from(firstVersion.toBER()), "pkcs8");
  if (!reduced) throw damaged("The private key");
  return reduced;
}

/** An EncryptedPrivateKeyInfo. */
export function encryptedPkcs8(element: Element): Locked<Buffer> {
  return encryptedWith(element.at(0), element.at(1).octets());
}

/** A key that is decrypted once it has been chosen. */
export function lockedKey(locked: Locked<Buffer>, unlocker: Unlocker): FoundKey {
  return {
    open: async () => ({ key: plainPrivateKey(Element.parse(await unlocker.open("the key", locked))) }),
  };
}

function unsupported(algorithm: string): KeyhingeError {
  return new KeyhingeError(
    "UNSUPPORTED",
    `Keys of algorithm ${algorithm} are not supported. Use an RSA, EC or Ed25519 key.`,
  );
}
