// Finds the trusted key that signed a token. The token's `kid` and `alg` only narrow the search.
import { ALGORITHMS } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import type { SignData } from "../../core/backend.js";
import { wrongType } from "../../core/bytes.js";
import { ecdsaToDer } from "../../core/ecdsa-encoding.js";
import { hasCode, KeyhingeError } from "../../core/errors.js";
import { verifyLocally } from "../../core/local-crypto.js";
import { Message } from "../../core/message.js";
import { quote } from "../../core/text.js";
import type { CallOptions } from "../../core/types.js";
import { isKey, listOf } from "../key-arguments.js";
import type { ParsedJws } from "./compact.js";
import { InvalidTokenError } from "./invalid-token.js";
import { thumbprintOf, type Verifier, verifierOf } from "./jwks.js";

const MAX_SET_ENTRIES = 10_000;
const THUMBPRINT = /^[\w-]{43}$/;

type KeySet = { readonly keys: readonly object[] };

/** Whom to trust: a key, a JWK Set, or a list of either. */
export type VerificationKeys = Key | KeySet | readonly (Key | KeySet)[];

/** Checks the caller's argument. */
export function trustedKeysOf(given: VerificationKeys): readonly (Key | KeySet)[] {
  const sources = listOf<Key | KeySet>(given);
  if (sources.length === 0)
    throw new KeyhingeError("INVALID_ARGUMENT", "No key was given. Pass a Key, a JWK Set or a list of them.");
  for (const source of sources) {
    if (isKey(source)) continue;
    if (!Array.isArray(source?.keys))
      throw wrongType("Each key", "a Key or a JWK Set, { keys: [...] }", source);
    if (source.keys.length > MAX_SET_ENTRIES)
      throw new KeyhingeError(
        "LIMIT_EXCEEDED",
        `A JWK Set may hold ${MAX_SET_ENTRIES} keys. Pass a smaller one.`,
      );
  }
  return sources;
}

/** Resolves if one of `sources` signed the token. A key that could not be asked is never the token's fault. */
export async function checkSignature(
  jws: ParsedJws,
  sources: readonly (Key | KeySet)[],
  call: CallOptions,
): Promise<void> {
  const search = new SignerSearch(jws, call);
  if (await anyTrue(sources.map((source) => search.attempt(source, false)))) return;
  // The signer may be a version that another process has just added. The key rations these requests.
  const keys = search.mayBeNewVersion() ? sources.filter(isKey) : [];
  if (await anyTrue(keys.map((key) => search.attempt(key, true)))) return;
  throw search.failure();
}

class SignerSearch {
  readonly #jws: ParsedJws;
  readonly #call: CallOptions;
  readonly #tried = new Set<unknown>();
  readonly #failed = new Map<Key, unknown>();
  #disabled: KeyhingeError | undefined;
  #named = false;
  /** A JWK Set has an entry with the token's `kid` that had to be passed over. */
  #unusable = false;
  #seen = false;
  #fitted = false;

  constructor(jws: ParsedJws, call: CallOptions) {
    this.#jws = jws;
    this.#call = call;
  }

  async attempt(source: Key | KeySet, refresh: boolean): Promise<boolean> {
    if (!isKey(source)) return this.#verifyWithAny(this.#entriesOf(source));
    if (this.#failed.has(source)) return false;
    try {
      const { algorithm, signature, signingInput } = this.#jws;
      if (!ALGORITHMS[algorithm].asymmetric) {
        // Stated in the signature, an algorithm that the key does not allow is false rather than an error.
        if (await source.verify(signingInput, { signature, algorithm }, this.#call)) return true;
      }
      const versions = await this.#versionsOf(source, refresh);
      return await this.#verifyWithAny(versions);
    } catch (error) {
      if (hasCode(error, "KEY_DISABLED")) this.#disabled = error;
      else this.#failed.set(source, error);
      return false;
    }
  }

  mayBeNewVersion(): boolean {
    return !this.#named && ALGORITHMS[this.#jws.algorithm].asymmetric === true;
  }

  failure(): unknown {
    const { header } = this.#jws;
    const [outage] = this.#failed.values();
    if (outage && !this.#named) return outage;
    if (this.#unusable && !this.#named) {
      return new InvalidTokenError(
        "unknown-key",
        "The JWK Set's entry for the token's kid is damaged, secret, not for signatures, or RSA below 2048 bits. Get the set again from its issuer.",
      );
    }
    if (this.#seen && !this.#fitted) {
      return new InvalidTokenError(
        "algorithm",
        `The token's algorithm is ${header.alg}, which the key does not allow. Check that it is the issuer's key.`,
      );
    }
    if (
      this.#fitted &&
      (this.#named || header.kid === undefined || !ALGORITHMS[this.#jws.algorithm].asymmetric)
    ) {
      return new InvalidTokenError(
        "signature",
        "The token's signature is wrong: it was altered, or signed by another key or a disabled version. Get a new token.",
      );
    }
    return new InvalidTokenError(
      "unknown-key",
      `No enabled key ${header.kid === undefined ? "can verify the token" : `has the token's kid ${quote(header.kid)} or made its signature`}. Check that this is the issuer's key, or get a new token.`,
      this.#disabled,
    );
  }

  #entriesOf({ keys }: KeySet): Verifier[] {
    const { kid } = this.#jws.header;
    const verifiers: Verifier[] = [];
    for (const entry of keys as readonly ({ kid?: unknown } | null)[]) {
      const verifier = (kid === undefined || kid === (entry?.kid ?? kid)) && verifierOf(entry);
      const named = kid !== undefined && entry?.kid === kid;
      this.#unusable ||= named && !verifier;
      if (!verifier) continue;
      this.#named ||= named;
      verifiers.push(verifier);
    }
    return verifiers;
  }

  async #versionsOf(key: Key, refresh: boolean): Promise<readonly Verifier[]> {
    const { algorithm, header } = this.#jws;
    let versions: readonly Verifier[];
    try {
      versions = await key.publicKeys({ refresh, ...this.#call });
    } catch (error) {
      // A secret key, or for a MAC one that this identity may use but not read.
      const mac = !ALGORITHMS[algorithm].asymmetric;
      if (!hasCode(error, "UNSUPPORTED") && !(mac && hasCode(error, "PERMISSION_DENIED"))) throw error;
      this.#seen = true;
      this.#fitted ||= mac;
      return [];
    }
    if (header.kid === undefined || !THUMBPRINT.test(header.kid)) return versions;
    const named = versions.filter(({ publicKey }) => thumbprintOf(publicKey) === header.kid);
    this.#named ||= named.length > 0;
    // A kid of the issuer's own choosing may only look like a thumbprint, so the last pass tries every version.
    return named.length === 0 && (refresh || !ALGORITHMS[algorithm].asymmetric) ? versions : named;
  }

  async #verifyWithAny(verifiers: readonly Verifier[]): Promise<boolean> {
    const { algorithm, signature, signingInput } = this.#jws;
    const { scalarBytes } = ALGORITHMS[algorithm];
    // Node's own conversion costs a sixth of the verification with a key that came from PEM or DER.
    const der = scalarBytes ? ecdsaToDer(signature, scalarBytes) : signature;
    const data = new Message(signingInput).dataFor(algorithm) as SignData;
    for (const { publicKey, algorithms } of verifiers) {
      this.#seen = true;
      if (!algorithms.includes(algorithm) || this.#tried.has(publicKey)) continue;
      this.#fitted = true;
      this.#tried.add(publicKey);
      if (der && (await verifyLocally(publicKey, algorithm, data, der))) return true;
    }
    return false;
  }
}

/** True as soon as one is, so that a backend that hangs does not hold up tokens of the others. */
function anyTrue(answers: readonly Promise<boolean>[]): Promise<boolean> {
  if (answers.length <= 1) return answers[0] ?? Promise.resolve(false);
  return new Promise((resolve, reject) => {
    const all = answers.map(async (answer) => (await answer) && resolve(true));
    Promise.all(all).then(() => resolve(false), reject);
  });
}
