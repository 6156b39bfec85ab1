import { ALGORITHMS, type Algorithm, type EncryptionAlgorithm, parseAlgorithm } from "./algorithms.js";
import type { CipherRequest, KeyDescription } from "./backend.js";
import {
  asBuffer,
  canonicalRecord,
  isBytes,
  isStringRecord,
  toBytes,
  wrongField,
  wrongType,
} from "./bytes.js";
import type { Job } from "./engine.js";
import { hasCode, KeyhingeError } from "./errors.js";
import { encryptLocally } from "./local-crypto.js";
import { parseVersion } from "./options.js";
import {
  askedAlgorithm,
  fittingAlgorithm,
  forgetIfChanged,
  pinnedVersion,
  select,
  unfitting,
  unusable,
  uriAlgorithm,
  withWayOut,
} from "./selection.js";
import type { Bytes, Ciphertext, EncryptOptions, EncryptResult } from "./types.js";
import { searchVersions } from "./version-search.js";

type CipherJob = Job<EncryptOptions>;

/** `encrypt` and `wrap`. */
export async function encrypt(job: CipherJob, input: Bytes, wrap: boolean): Promise<EncryptResult> {
  const { backend, traits, cache } = job.engine;
  const plaintext = toBytes(input, wrap ? "The key to wrap" : "The plaintext");
  const { description, version, ...chosen } = await select(
    job,
    "encrypt",
    (name) => ALGORITHMS[name].asymmetric === true,
  );
  const request = requestFor(job, chosen.algorithm, version, wrap);
  const { algorithm } = request;

  if (ALGORITHMS[algorithm].asymmetric && description?.publicKey) {
    const block = encryptLocally(description.publicKey, algorithm, plaintext);
    const ciphertext = asBuffer(traits.frameCiphertext?.(block, description.version) ?? block);
    job.version = description.version;
    return { ciphertext, algorithm, version: description.version };
  }

  checkPlaintext(job, algorithm, plaintext.length);
  if (!backend.encrypt) {
    // Reading it again gives the backend's own words on the permission that is missing.
    await cache.describe({ name: job.name, version }, job.call);
    throw new KeyhingeError("UNSUPPORTED", "This backend encrypts only to a public key. Use an RSA key.");
  }
  try {
    const made = await backend.encrypt(request, plaintext, job.call);
    job.version = made.version;
    if (version === undefined) cache.noteCurrent(job.name, made.version);
    return { ciphertext: asBuffer(made.ciphertext), algorithm, version: made.version };
  } catch (error) {
    forgetIfChanged(job, error);
    throw error;
  }
}

/** `decrypt` and `unwrap`. */
export async function decrypt(job: CipherJob, input: Ciphertext, wrap: boolean): Promise<Uint8Array> {
  const given: Partial<EncryptResult> =
    typeof input === "string" || isBytes(input) ? { ciphertext: toBytes(input, "The ciphertext") } : input;
  if (!isBytes(given?.ciphertext))
    throw wrongField("The ciphertext", "the result of encrypt, or its bytes", input, "ciphertext");
  const stated = given.algorithm === undefined ? undefined : parseAlgorithm(given.algorithm);
  const asked = askedAlgorithm(job, "encrypt");
  if (stated && (ALGORITHMS[stated].usage !== "encrypt" || stated !== (asked ?? stated))) {
    throw undecryptable(`It says that it was made with ${stated}.`);
  }
  const opening: Opening = {
    ciphertext: asBuffer(given.ciphertext),
    algorithm: asked ?? stated ?? uriAlgorithm(job, "encrypt"),
    wrap,
    tried: new Set(),
  };
  const pinned = pinnedVersion(job);
  const named = pinned ?? parseVersion(given.version);
  if (named) {
    try {
      return await decryptWith(job, named, opening);
    } catch (error) {
      // The version in a result may be another key's, or this key's in the backend that it was moved from.
      if (pinned || !hasCode(error, "NOT_FOUND", "INVALID_ARGUMENT")) throw error;
    }
  }
  return decryptWithAny(job, opening);
}

/** A decryption under way. */
interface Opening {
  readonly ciphertext: Buffer;
  readonly algorithm: Algorithm | undefined;
  readonly wrap: boolean;
  readonly tried: Set<string>;
  /** The service found the version itself, so its answer stands. */
  final?: boolean;
}

async function decryptWithAny(job: CipherJob, opening: Opening): Promise<Uint8Array> {
  let failure: KeyhingeError;
  try {
    return await decryptWith(job, undefined, opening);
  } catch (error) {
    if (opening.final || !hasCode(error, "DECRYPTION_FAILED", "KEY_DISABLED")) throw error;
    failure = error;
  }
  const { result, incomplete } = await searchVersions(job, opening.tried, (version) =>
    decryptWith(job, version, opening).catch((error: unknown) => {
      if (hasCode(error, "DECRYPTION_FAILED")) failure = error;
      else if (!hasCode(error, "KEY_DISABLED", "NOT_FOUND", "UNSUPPORTED")) throw error;
      return undefined;
    }),
  );
  if (result) return result;
  job.version = undefined;
  throw failure.code === "KEY_DISABLED"
    ? failure
    : undecryptable(incomplete ?? "No enabled version opens it.", failure);
}

async function decryptWith(
  job: CipherJob,
  version: string | undefined,
  opening: Opening,
): Promise<Uint8Array> {
  const { backend, traits } = job.engine;
  const { algorithm, description } = await algorithmToDecrypt(job, version, opening.algorithm);
  opening.final = traits.findsVersion?.(algorithm) === true;
  // Bare bytes may be from an older version, which the service will find even if the current one is disabled.
  if (description && description.state !== "enabled" && (version || !opening.final))
    throw unusable(description);
  // Naming the version that was read keeps a rotation elsewhere from hiding it from the search.
  const named = version ?? (opening.final ? undefined : description?.version);
  if (named) opening.tried.add(named);
  job.version = named;
  const request = requestFor(job, algorithm, named, opening.wrap);
  if (opening.ciphertext.length === 0) {
    opening.final = true;
    throw undecryptable("It is empty.");
  }
  try {
    return asBuffer((await backend.decrypt?.(request, opening.ciphertext, job.call)) as Uint8Array);
  } catch (error) {
    forgetIfChanged(job, error);
    throw error;
  }
}

async function algorithmToDecrypt(
  { engine, name, call }: CipherJob,
  version: string | undefined,
  wanted: Algorithm | undefined,
): Promise<{ algorithm: EncryptionAlgorithm; description?: KeyDescription }> {
  const { cache, traits } = engine;
  const ref = { name, version };
  const lacksVersion = (algorithm: Algorithm): boolean =>
    !version && traits.needsVersion?.(algorithm) === true;
  const mustRead = !wanted || traits.local || lacksVersion(wanted);
  const found = mustRead ? await cache.describeIfAllowed(ref, call) : cache.peek(ref);
  if (found instanceof KeyhingeError) {
    const algorithm = wanted ?? traits.assumedAlgorithm?.decrypt;
    if (!algorithm || lacksVersion(algorithm)) throw withWayOut(found, algorithm ? "version" : "algorithm");
    return { algorithm: algorithm as EncryptionAlgorithm };
  }
  if (!found) return { algorithm: wanted as EncryptionAlgorithm };
  const algorithm = fittingAlgorithm(found, "encrypt", wanted);
  if (algorithm) return { algorithm: algorithm as EncryptionAlgorithm, description: found };
  throw found.state === "enabled" ? unfitting(found, "encrypt", wanted) : unusable(found);
}

function undecryptable(reason: string, cause?: KeyhingeError): KeyhingeError {
  const message = `The ciphertext cannot be decrypted. ${reason} Check the key, the algorithm and the aad, and that the data is whole.`;
  return new KeyhingeError("DECRYPTION_FAILED", message, { cause });
}

function requestFor(
  job: CipherJob,
  name: Algorithm,
  version: string | undefined,
  wrap: boolean,
): CipherRequest {
  const { scheme } = ALGORITHMS[name];
  const aad = parseAad(job.options.aad);
  if (aad && scheme !== "aead") {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `${name} cannot authenticate aad. Use an AES-GCM key, or keyhinge/envelope, which binds a context to any key.`,
    );
  }
  return {
    name: job.name,
    version,
    algorithm: name as EncryptionAlgorithm,
    wrap: wrap || scheme === "key-wrap",
    aad,
  };
}

function parseAad(aad: unknown): CipherRequest["aad"] {
  if (aad === undefined) return undefined;
  if (typeof aad === "string" || isBytes(aad))
    return aad.length > 0 ? { bytes: toBytes(aad, "aad") } : undefined;
  if (!isStringRecord(aad)) throw wrongType("aad", "a Uint8Array, a string or a record of strings", aad);
  return Object.keys(aad).length > 0 ? { bytes: canonicalRecord(aad), record: { ...aad } } : undefined;
}

function checkPlaintext({ engine }: CipherJob, algorithm: EncryptionAlgorithm, length: number): void {
  const { minPlaintextBytes, maxPlaintextBytes } = engine.capabilities.limits;
  if (ALGORITHMS[algorithm].scheme === "key-wrap" && (length < 16 || length % 8 !== 0)) {
    const message = `${algorithm} wraps a multiple of 8 bytes, 16 or more, and this key has ${length}. Use AES-GCM for other lengths.`;
    throw new KeyhingeError("INVALID_ARGUMENT", message);
  }
  if (length < minPlaintextBytes) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      "This backend cannot encrypt an empty plaintext. Use keyhinge/envelope, which can.",
    );
  }
  if (length > maxPlaintextBytes) {
    const message = `This backend encrypts at most ${maxPlaintextBytes} bytes, and the plaintext has ${length}. For any size, use keyhinge/envelope.`;
    throw new KeyhingeError("LIMIT_EXCEEDED", message);
  }
}
