// What a private key really does, which neither its certificate nor its provider's name says.
import { type KeyObject, randomBytes } from "node:crypto";
import {
  ALGORITHMS,
  type Algorithm,
  algorithmsFor,
  type EncryptionAlgorithm,
} from "../../src/core/algorithms.js";
import type { Call } from "../../src/core/backend.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { keyTypeOf } from "../../src/core/key-types.js";
import { encryptLocally } from "../../src/core/local-crypto.js";
import { CANNOT, failedWith, NOT_PERMITTED, translate, UNDECRYPTABLE } from "./failures.js";
import type { KeyRing } from "./key-ring.js";
import type { PrivateKey } from "./private-key.js";
import type { StoredCertificate } from "./store.js";

const SAMPLE_BYTES = 16;

/** What each open handle has been seen to decrypt. */
const tried = new WeakMap<PrivateKey, Algorithm[]>();

/**
 * The algorithms of a certificate's key, and what kept decryption from being tried, if anything did. With
 * `asking`, a PIN or consent is asked for if the trial needs it.
 */
export async function abilitiesOf(
  entry: StoredCertificate,
  ring: KeyRing,
  asking: Call | undefined,
): Promise<{ algorithms: Algorithm[]; obstacle?: KeyhingeError }> {
  const { publicKey } = entry.certificate;
  const type = keyTypeOf(publicKey);
  // Without a private key here, it is somebody else's certificate, to verify with and encrypt to.
  if (!entry.link || !type.startsWith("rsa-")) return { algorithms: algorithmsFor(type) };
  let { cng } = entry.link;
  const signing = (): Algorithm[] =>
    algorithmsFor(type, "sign").filter((name) => cng || ALGORITHMS[name].scheme !== "pss");
  const trial = async (key: PrivateKey): Promise<Algorithm[]> => {
    cng = key.cng;
    const ciphers = tried.get(key) ?? (await provenCiphers(key, publicKey));
    tried.set(key, ciphers);
    return ciphers;
  };
  try {
    const ciphers = await (asking ? ring.use(entry, asking, trial) : ring.useSilently(entry, trial));
    return { algorithms: [...signing(), ...ciphers] };
  } catch (error) {
    const obstacle = translate(error);
    if (!(obstacle instanceof KeyhingeError) || hasCode(obstacle, "ABORTED", "TIMEOUT")) throw error;
    return { algorithms: signing(), obstacle };
  }
}

/** The algorithms with which the private key opens what is encrypted here to its certificate. */
async function provenCiphers(key: PrivateKey, publicKey: KeyObject): Promise<Algorithm[]> {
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
