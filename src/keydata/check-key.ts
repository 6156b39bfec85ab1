// What a decoded key must pass before it is used. OpenSSL loads many damaged keys without a word.
import { type KeyObject, sign, verify } from "node:crypto";
import { ALGORITHMS, type Algorithm, DIGEST_BYTES, type HashName } from "../core/algorithms.js";
import { KeyhingeError } from "../core/errors.js";
import { type AnyKeyType, keyTypeOf } from "../core/key-types.js";
import { damaged } from "./contents.js";

const RSA_BITS = { least: 512, most: 16_384 };

/** The type of a public or private key, which is supported and whole. */
export function checkedType(key: KeyObject): AnyKeyType {
  const type = keyTypeOf(key);
  const { modulusLength: bits, hashAlgorithm = "sha256" } = key.asymmetricKeyDetails ?? {};
  if (bits !== undefined && (bits < RSA_BITS.least || bits > RSA_BITS.most)) {
    const message = `RSA keys have ${RSA_BITS.least} to ${RSA_BITS.most} bits here, and this one has ${bits}. Use another key.`;
    throw new KeyhingeError("UNSUPPORTED", message);
  }
  // Ed25519's public key is computed from the private one, so the two cannot disagree.
  if (key.type === "private" && type !== "ed25519" && !halvesMatch(key, hashAlgorithm))
    throw damaged("The private key");
  return type;
}

/** Otherwise the key would make signatures that nobody can verify. */
function halvesMatch(key: KeyObject, hash: string): boolean {
  const message = Buffer.from("keyhinge pairwise check");
  try {
    return verify(hash, message, key, sign(hash, message, key));
  } catch {
    return false;
  }
}

/** Whether a key that is marked for RSA-PSS, perhaps with one hash, may be used with an algorithm. */
export function pssKeyAllows(key: KeyObject, algorithm: Algorithm): boolean {
  const { scheme, hash } = ALGORITHMS[algorithm];
  const { hashAlgorithm = hash, mgf1HashAlgorithm = hash, saltLength = 0 } = key.asymmetricKeyDetails ?? {};
  const sameHash = hashAlgorithm === hash && mgf1HashAlgorithm === hash;
  return scheme === "pss" && sameHash && saltLength <= DIGEST_BYTES[hash as HashName];
}
