// A token's list of mechanisms says nothing of hashes, policies or which objects belong together. Trying does.
import { randomBytes } from "node:crypto";
import { ALGORITHMS, type EncryptionAlgorithm, type SignatureAlgorithm } from "../../src/core/algorithms.js";
import type { SignData } from "../../src/core/backend.js";
import { ecdsaToDer } from "../../src/core/ecdsa-encoding.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { encryptLocally, verifyLocally } from "../../src/core/local-crypto.js";
import { CANNOT, failedWith, OUT_OF_STEP, resultOf } from "./failures.js";
import type { TokenKey } from "./keys.js";
import { decrypt } from "./operations.js";
import type { Session } from "./session.js";

const MAX_REMEMBERED = 10_000;
/** The length of an AES-128 key, which fits every RSA key and which a token will unwrap. */
const SAMPLE_BYTES = 16;

/** What one provider has seen its token do. */
export class Proofs {
  readonly #decrypts = new Map<string, boolean>();
  readonly #confirmed = new WeakMap<TokenKey, Set<string>>();

  /** Whether the token opens what is encrypted here to an RSA key. */
  async decrypts(session: Session, key: TokenKey, algorithm: EncryptionAlgorithm): Promise<boolean> {
    if (!key.publicKey) return false;
    const id = `${algorithm} ${key.publicKey.export({ format: "jwk" }).n?.slice(-32)} ${[...key.uses]}`;
    const known = this.#decrypts.get(id);
    if (known !== undefined) return known;
    const sample = randomBytes(SAMPLE_BYTES);
    const ciphertext = encryptLocally(key.publicKey, algorithm, sample);
    const outcome = await opens(session, key, algorithm, ciphertext, sample, undefined);
    if (this.#decrypts.size >= MAX_REMEMBERED) this.#decrypts.clear();
    // A vague failure may have been a passing one, and must not keep old ciphertext shut for good.
    if (outcome !== "unclear") this.#decrypts.set(id, outcome === "yes");
    return outcome === "yes";
  }

  /** Withholds a key's first ciphertext unless the token opens it again. Many wrap, but will not unwrap to us. */
  async confirmCiphertext(
    session: Session,
    key: TokenKey,
    algorithm: EncryptionAlgorithm,
    made: { ciphertext: Uint8Array; plaintext: Uint8Array; aad: Uint8Array | undefined },
  ): Promise<void> {
    // A token may unwrap only to the lengths of keys that it knows.
    const claim =
      ALGORITHMS[algorithm].scheme === "key-wrap" ? `${algorithm} ${made.plaintext.length}` : algorithm;
    const confirmed = this.#confirmedFor(key);
    // And it may seal an empty message, but refuse a ciphertext that is all tag.
    if (confirmed.has(claim) && made.plaintext.length > 0) return;
    if ((await opens(session, key, algorithm, made.ciphertext, made.plaintext, made.aad)) !== "yes") {
      throw new KeyhingeError(
        "UNSUPPORTED",
        `The token does not open what it has just encrypted with ${algorithm}, so that was thrown away. Use another algorithm or key.`,
      );
    }
    if (made.plaintext.length > 0) confirmed.add(claim);
  }

  /** Withholds a key's first signature unless it verifies: only an id ties a private key to its public half. */
  async confirmSignature(
    key: TokenKey,
    algorithm: SignatureAlgorithm,
    data: SignData,
    signature: Uint8Array,
  ): Promise<void> {
    const confirmed = this.#confirmedFor(key);
    if (!key.publicKey || confirmed.has(algorithm)) return;
    const { scalarBytes } = ALGORITHMS[algorithm];
    const encoded = scalarBytes ? ecdsaToDer(signature, scalarBytes) : signature;
    if (!encoded || !(await verifyLocally(key.publicKey, algorithm, data, encoded))) {
      throw new KeyhingeError(
        "CERTIFICATE_MISMATCH",
        "The signature does not verify under the public key or certificate that has the key's id on the token. Store the right one under that id.",
      );
    }
    confirmed.add(algorithm);
  }

  #confirmedFor(key: TokenKey): Set<string> {
    const confirmed = this.#confirmed.get(key) ?? new Set<string>();
    this.#confirmed.set(key, confirmed);
    return confirmed;
  }
}

async function opens(
  session: Session,
  key: TokenKey,
  algorithm: EncryptionAlgorithm,
  ciphertext: Uint8Array,
  plaintext: Uint8Array,
  aad: Uint8Array | undefined,
): Promise<"yes" | "no" | "unclear"> {
  try {
    const opened = await decrypt(session, key, algorithm, ciphertext, aad);
    const same = opened?.equals(plaintext);
    opened?.fill(0);
    return same ? "yes" : "no";
  } catch (error) {
    if (hasCode(error, "UNSUPPORTED") || failedWith(error, ...CANNOT)) return "no";
    if (resultOf(error) && !failedWith(error, ...OUT_OF_STEP, "FUNCTION_CANCELED")) return "unclear";
    throw error;
  }
}
