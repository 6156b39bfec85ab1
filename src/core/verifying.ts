import type { Hmac } from "node:crypto";
import {
  ALGORITHMS,
  algorithmsFor,
  findAlgorithm,
  type HashName,
  type SignatureAlgorithm,
} from "./algorithms.js";
import type { KeyDescription, SignData } from "./backend.js";
import { isBytes, wrongField } from "./bytes.js";
import { chainFor } from "./certificates.js";
import { ecdsaToDer } from "./ecdsa-encoding.js";
import type { Job } from "./engine.js";
import { hasCode, KeyhingeError } from "./errors.js";
import { keyTypeOf } from "./key-types.js";
import { sameMac, verifyLocally } from "./local-crypto.js";
import {
  isStream,
  type Message,
  messageOf,
  messageTooLong,
  type Overflow,
  readStream,
  unfitDigest,
} from "./message.js";
import {
  askedAlgorithm,
  fittingAlgorithm,
  forgetIfChanged,
  pinnedVersion,
  unfitting,
  unusable,
  uriAlgorithm,
  withWayOut,
} from "./selection.js";
import { parseDsaEncoding } from "./signing.js";
import { printable } from "./text.js";
import type { Signature, SignInput, SignOptions, SignResult } from "./types.js";
import { searchVersions } from "./version-search.js";

type VerifyJob = Job<SignOptions>;

/** A version to try. Of one that may not be read, only the version is known, and perhaps not that. */
type Candidate = Partial<KeyDescription>;

/** What is being checked. */
interface Claim {
  readonly signature: Uint8Array;
  readonly raw: boolean;
  readonly algorithm: SignatureAlgorithm | undefined;
  message?: Message;
  /** The MACs of a long stream, by version. */
  macs?: Map<string, Hmac>;
}

/** `verify`. */
export async function verify(job: VerifyJob, input: SignInput, signature: Signature): Promise<boolean> {
  const given: Partial<SignResult> = isBytes(signature) ? { signature } : signature;
  if (!isBytes(given?.signature))
    throw wrongField("The signature", "the result of sign, or its bytes", signature, "signature");
  const asked = askedAlgorithm(job, "sign");
  // What the result says of itself came with the signature: if it is nonsense, the signature is wrong.
  const stated = findAlgorithm(given.algorithm);
  const sensible = stated
    ? ALGORITHMS[stated].usage === "sign" && stated === (asked ?? stated)
    : !given.algorithm;
  const claim: Claim = {
    signature: given.signature,
    raw: (parseDsaEncoding(job.options.dsaEncoding) ?? given.dsaEncoding) === "ieee-p1363",
    algorithm: (asked ?? stated ?? uriAlgorithm(job, "sign")) as SignatureAlgorithm | undefined,
  };
  if (!isStream(input)) claim.message = messageOf(input);

  const pinned = pinnedVersion(job);
  const hint = { name: job.name, version: given.version ? String(given.version) : undefined };
  const named = pinned ?? (job.engine.cache.worthLookingUp(hint) ? hint.version : undefined);
  let first: Candidate;
  let only = named !== undefined;
  try {
    first = await candidate(job, named, claim);
  } catch (error) {
    // The version in a result may be another key's, or this key's in the backend that it was moved from.
    if (pinned || !named || !hasCode(error, "NOT_FOUND", "INVALID_ARGUMENT")) throw error;
    job.engine.cache.noteUnknownVersion(job.name);
    only = false;
    first = await candidate(job, undefined, claim);
  }
  if (!isEnabled(first)) {
    // A version that is out of use may not even show its algorithms, so the newest enabled one stands in.
    const [newest] = only ? [] : (await job.engine.cache.enabledVersions(job.name, job.call)).versions;
    if (newest === undefined) throw unusable(first as KeyDescription);
    if (!algorithmOf(first, claim)) first = await candidate(job, newest, claim);
  }
  const enabled = isEnabled(first);
  if (!sensible) return false;

  const fitting = algorithmOf(first, claim);
  if (
    !fitting &&
    !stated &&
    first.algorithms &&
    (only || !job.engine.traits.ignoresAlgorithm || !claim.algorithm)
  ) {
    if (enabled) throw unfitting(first as KeyDescription, "sign", claim.algorithm);
  }
  const algorithm = fitting ?? claim.algorithm;
  if (!algorithm) return false;
  if (!claim.message) {
    const overflow = overflowFor(job, algorithm, claim, only ? first.version : undefined);
    claim.message = await readStream(input as AsyncIterable<Uint8Array>, algorithm, overflow, job.call);
  } else if (fitting && !stated && !claim.message.dataFor(fitting)) throw unfitDigest(fitting);

  if (enabled && (await matches(job, first, claim))) return true;
  return !only && matchesAnother(job, claim, enabled ? first.version : undefined);
}

async function matchesAnother(
  job: VerifyJob,
  claim: Claim,
  triedVersion: string | undefined,
): Promise<boolean> {
  const { engine, name } = job;
  const tried = new Set(triedVersion ? [triedVersion] : []);
  const attempt = async (version: string): Promise<true | undefined> => {
    try {
      const next = await candidate(job, version, claim);
      return (isEnabled(next) && (await matches(job, next, claim))) || undefined;
    } catch (error) {
      // It was retired after the listing was cached.
      if (hasCode(error, "NOT_FOUND", "KEY_DISABLED")) return undefined;
      throw error;
    }
  };
  const { result, incomplete } = await searchVersions(job, tried, attempt);
  if (result) return true;
  for (const version of engine.settings.replicas?.publicVersions() ?? [])
    if (!tried.has(version) && (await attempt(version))) return true;
  if (incomplete)
    engine.warn(`A signature did not verify under ${printable(engine.keyUri(name))}. ${incomplete}`);
  return false;
}

function isEnabled({ state = "enabled" }: Candidate): boolean {
  return state === "enabled";
}

function candidate(job: VerifyJob, version: string | undefined, claim: Claim): Promise<Candidate> {
  const described = job.engine.cache.describeIfAllowed({ name: job.name, version }, job.call);
  if (job.engine.traits.local) return described as Promise<Candidate>;
  return described.then((found) =>
    found instanceof KeyhingeError ? unread(job, version, claim, found) : found,
  );
}

/** An identity that may not read the key verifies from the given certificate, or else has the service do it. */
function unread(job: VerifyJob, version: string | undefined, claim: Claim, denial: KeyhingeError): Candidate {
  const { backend, traits } = job.engine;
  const publicKey = job.defaults.certificates && chainFor(job.defaults.certificates, undefined)[0]?.publicKey;
  if (publicKey) {
    const type = keyTypeOf(publicKey);
    return { version, type, publicKey, algorithms: algorithmsFor(type) };
  }
  if (!backend.verify) throw denial;
  if (!claim.algorithm) throw withWayOut(denial, "algorithm");
  if (!version && traits.needsVersion?.(claim.algorithm)) throw withWayOut(denial, "version");
  return { version };
}

function algorithmOf(key: Candidate, claim: Claim): SignatureAlgorithm | undefined {
  if (!key.algorithms) return claim.algorithm;
  return fittingAlgorithm(key as KeyDescription, "sign", claim.algorithm) as SignatureAlgorithm | undefined;
}

function overflowFor(
  job: VerifyJob,
  algorithm: SignatureAlgorithm,
  claim: Claim,
  onlyVersion: string | undefined,
): Overflow {
  const { engine, name, call } = job;
  const { prehashed, scheme, hash } = ALGORITHMS[algorithm];
  if (prehashed) {
    // Where each version has its own algorithm, an older one may need another hash, and a stream is read once.
    const perVersion = !engine.traits.local && engine.capabilities.settings.includes("algorithm");
    const mayDiffer = !claim.algorithm && !onlyVersion && perVersion;
    return { hashes: mayDiffer ? ["sha256", "sha384", "sha512"] : [hash as HashName] };
  }
  if (scheme !== "hmac" || !engine.backend.startMac)
    return { maxBytes: engine.capabilities.limits.maxMessageBytes };
  const macs = async (): Promise<Hmac[]> => {
    const versions = onlyVersion ? [onlyVersion] : (await engine.cache.enabledVersions(name, call)).versions;
    claim.macs = new Map();
    for (const version of versions) {
      const started = await engine.backend.startMac?.({ name, version, algorithm }, call);
      if (started) claim.macs.set(version, started.mac);
    }
    return [...claim.macs.values()];
  };
  return { macs };
}

function matches(job: VerifyJob, key: Candidate, claim: Claim): Promise<boolean> | boolean {
  const algorithm = algorithmOf(key, claim);
  if (!algorithm) return false;
  job.version = key.version;
  const streamed = claim.macs?.get(key.version ?? "");
  if (streamed) return sameMac(streamed.digest(), claim.signature);

  const { scalarBytes, asymmetric } = ALGORITHMS[algorithm];
  const data = claim.message?.dataFor(algorithm);
  const signature = scalarBytes && claim.raw ? ecdsaToDer(claim.signature, scalarBytes) : claim.signature;
  if (!data || !signature?.length) return false;
  if (asymmetric && key.publicKey) return verifyLocally(key.publicKey, algorithm, data, signature);
  return matchesAtBackend(job, key.version, algorithm, data, signature);
}

async function matchesAtBackend(
  job: VerifyJob,
  version: string | undefined,
  algorithm: SignatureAlgorithm,
  data: SignData,
  signature: Uint8Array,
): Promise<boolean> {
  const { backend, capabilities } = job.engine;
  const { prehashed, asymmetric } = ALGORITHMS[algorithm];
  const { maxMessageBytes } = capabilities.limits;
  if (!prehashed && !backend.startMac && (data.message?.length ?? 0) > maxMessageBytes) {
    throw messageTooLong(algorithm, maxMessageBytes);
  }
  // Replicas have their own names for a secret key's versions, and each searches its own.
  const request = {
    name: job.name,
    version: job.engine.settings.replicas ? pinnedVersion(job) : version,
    algorithm,
  };
  try {
    if (backend.verify) return (await backend.verify(request, data, signature, job.call)) === true;
    if (!asymmetric && backend.sign)
      return sameMac((await backend.sign(request, data, job.call)).signature, signature);
  } catch (error) {
    forgetIfChanged(job, error);
    throw error;
  }
  throw new KeyhingeError(
    "UNSUPPORTED",
    "The backend gives no public key for this key. Open its certificate to verify.",
  );
}
