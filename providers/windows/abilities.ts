// What a private key really does, which neither its certificate nor its provider's name says.
import { type KeyObject, randomBytes } from "node:crypto";
import {
  ALGORITHMS,
  type Algorithm,
  algorithmsFor,
  type EncryptionAlgorithm,
} from "../../src/core/algorithms.js";
import { hasCode } from "../../src/core/errors.js";
import { keyTypeOf } from "../../src/core/key-types.js";
import { encryptLocally } from "../../src/core/local-crypto.js";
import { CANNOT, failedWith, NOT_PERMITTED, UNDECRYPTABLE } from "./failures.js";
import type { PrivateKey } from "./private-key.js";

const SAMPLE_BYTES = 16;

/** The signature algorithms of a key of this type in a provider of this kind. */
export function signingAlgorithms(type: string, cng: boolean): Algorithm[] {
  return algorithmsFor(type, "sign").filter((name) => cng || ALGORITHMS[name].scheme !== "pss");
}

/** The algorithms with which the private key opens what is encrypted here to its certificate. */
export async function provenCiphers(key: PrivateKey, publicKey: KeyObject): Promise<Algorithm[]> {
  const proven: Algorithm[] = [];
  for (const algorithm of algorithmsFor(keyTypeOf(publicKey), "encrypt") as EncryptionAlgorithm[]) {
    const sample = randomBytes(SAMPLE_BYTES);
    try {
      const opened = await key.decrypt(ALGORITHMS[algorithm], encryptLocally(publicKey, algorithm, sample));
      if (opened.equals(sample)) proven.push(algorithm);
    } catch (error) {
      const refused = failedWith(error, [...CANNOT, ...UNDECRYPTABLE, ...NOT_PERMITTED]);
      if (!refused && !hasCode(error, "UNSUPPORTED", "LIMIT_EXCEEDED")) throw error;
    }
  }
  return proven;
}
