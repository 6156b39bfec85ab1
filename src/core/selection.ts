// Which version and algorithm a call uses, and whether the key must be read to know.
import {
  ALGORITHMS,
  type Algorithm,
  algorithmsFor,
  defaultAlgorithm,
  type KeyUsage,
  parseAlgorithm,
} from "./algorithms.js";
import type { KeyDescription } from "./backend.js";
import { orderChain } from "./chain.js";
import type { Job } from "./engine.js";
import { hasCode, KeyhingeError, reworded } from "./errors.js";
import { keyTypeOf } from "./key-types.js";
import { parseVersion } from "./options.js";
import { quote } from "./text.js";
import type { VersionOptions } from "./types.js";

/** A call that may name a version and an algorithm. */
export type SelectingJob = Job<VersionOptions & { algorithm?: string | undefined }>;

/** What a call will use. */
export interface Selection {
  algorithm: Algorithm;
  /** The version to send. Undefined leaves it to the service, which knows best what is current. */
  version: string | undefined;
  /** Undefined if the key was not read. */
  description: KeyDescription | undefined;
}

/** The version that the caller or the URI pinned. */
export function pinnedVersion(job: Job<VersionOptions>): string | undefined {
  return parseVersion(job.options.version) ?? job.defaults.version;
}

/** The algorithm in the call's options. */
export function askedAlgorithm(job: SelectingJob, usage: KeyUsage): Algorithm | undefined {
  if (job.options.algorithm === undefined) return undefined;
  const algorithm = parseAlgorithm(job.options.algorithm);
  if (ALGORITHMS[algorithm].usage === usage) return algorithm;
  throw new KeyhingeError(
    "UNSUPPORTED",
    `${algorithm} cannot ${usage}. Leave algorithm out to use the key's default.`,
  );
}

/** The URI's algorithm, if it is of this kind: an RSA key opened for PS256 may still encrypt. */
export function uriAlgorithm(job: SelectingJob, usage: KeyUsage): Algorithm | undefined {
  const { algorithm } = job.defaults;
  return algorithm && ALGORITHMS[algorithm].usage === usage ? algorithm : undefined;
}

const defaults = { sign: new WeakMap<object, Algorithm>(), encrypt: new WeakMap<object, Algorithm>() };

/** The algorithm that a version would use: `wanted` if it allows that, else its default. */
export function fittingAlgorithm(
  { algorithms }: Pick<KeyDescription, "algorithms">,
  usage: KeyUsage,
  wanted: Algorithm | undefined,
): Algorithm | undefined {
  if (wanted) return algorithms.includes(wanted) ? wanted : undefined;
  const known = defaults[usage].get(algorithms);
  if (known) return known;
  const algorithm = defaultAlgorithm(algorithms, usage);
  if (algorithm) defaults[usage].set(algorithms, algorithm);
  return algorithm;
}

/** The error for a version that has no fitting algorithm. */
export function unfitting(
  description: KeyDescription,
  usage: KeyUsage,
  wanted: Algorithm | undefined,
): KeyhingeError {
  const allowed = description.algorithms.filter((name) => ALGORITHMS[name].usage === usage);
  const key = `This ${description.type} key`;
  const message =
    allowed.length === 0
      ? `${key} cannot ${usage}. Use a key that was made with usage "${usage}".`
      : `${key} ${wanted ? `does not allow ${wanted}` : "has no default algorithm"}. Pass one of: ${allowed.join(", ")}.`;
  return new KeyhingeError("UNSUPPORTED", message);
}

/** The error for a version that is not enabled. */
export function unusable({ state, version }: KeyDescription): KeyhingeError {
  const subject = `Version ${quote(version)}`;
  if (state === "deleted")
    return new KeyhingeError("NOT_FOUND", `${subject} is deleted. Recover the key to use it.`);
  if (state === "destroyed")
    return new KeyhingeError("NOT_FOUND", `${subject} is destroyed. Use another version.`);
  if (state === "pending") {
    return new KeyhingeError("KEY_DISABLED", `${subject} is not ready yet. Try again shortly.`, {
      retryable: true,
    });
  }
  return new KeyhingeError("KEY_DISABLED", `${subject} is disabled. Enable it, or use another version.`);
}

function outsideDates({ notBefore, expiresAt, version }: KeyDescription): KeyhingeError | undefined {
  if (notBefore && notBefore.getTime() > Date.now()) {
    const message = `Version ${quote(version)} is not valid before ${notBefore.toISOString()}. Wait, or change its notBefore.`;
    return new KeyhingeError("KEY_DISABLED", message);
  }
  if (expiresAt && expiresAt.getTime() <= Date.now()) {
    const message = `Version ${quote(version)} expired at ${expiresAt.toISOString()}. Rotate the key, or change its expiresAt.`;
    return new KeyhingeError("KEY_DISABLED", message);
  }
  return undefined;
}

/** A refusal to read the key, with the way round it. */
export function withWayOut(denial: KeyhingeError, missing: "algorithm" | "version"): KeyhingeError {
  return reworded(
    denial,
    `${denial.message} Or pass ${missing}, in the call or the URI, so that the key need not be read.`,
  );
}

/** Chooses for `sign` or `encrypt`. With an algorithm given, the key is read only if `wantsKey` or a trait says so. */
export async function select(
  job: SelectingJob,
  usage: KeyUsage,
  wantsKey: (algorithm: Algorithm) => boolean,
): Promise<Selection> {
  const { cache, traits } = job.engine;
  const wanted = askedAlgorithm(job, usage) ?? uriAlgorithm(job, usage);
  const version = pinnedVersion(job);
  const ref = { name: job.name, version };
  const mustRead =
    !wanted ||
    traits.local ||
    wantsKey(wanted) ||
    traits.ignoresAlgorithm?.(wanted) ||
    (!version && traits.needsVersion?.(wanted));
  const found = mustRead ? await cache.describeIfAllowed(ref, job.call) : cache.peek(ref);

  if (found instanceof KeyhingeError) {
    const algorithm = wanted ?? algorithmWithoutReading(job, usage);
    if (!algorithm) throw withWayOut(found, "algorithm");
    if (!version && traits.needsVersion?.(algorithm)) throw withWayOut(found, "version");
    return { algorithm, version, description: undefined };
  }
  if (!found) return { algorithm: wanted as Algorithm, version, description: undefined };

  if (found.state !== "enabled") throw unusable(found);
  const untimely = outsideDates(found);
  if (untimely) {
    // Whoever follows its advice must not meet the same refusal from the cache.
    cache.forget(job.name);
    throw untimely;
  }
  const algorithm = fittingAlgorithm(found, usage, wanted);
  if (!algorithm) throw unfitting(found, usage, wanted);
  const named = version ?? (traits.needsVersion?.(algorithm) ? found.version : undefined);
  return { algorithm, version: named, description: found };
}

function algorithmWithoutReading(job: SelectingJob, usage: KeyUsage): Algorithm | undefined {
  const [leaf] = orderChain(job.defaults.certificates ?? []);
  const certified = leaf && defaultAlgorithm(algorithmsFor(keyTypeOf(leaf.publicKey)), usage);
  if (certified && !job.engine.traits.ignoresAlgorithm?.(certified)) return certified;
  return usage === "encrypt" ? job.engine.traits.assumedAlgorithm?.encrypt : undefined;
}

/** Drops the cached key if a backend's failure shows that it changed. True if it did. */
export function forgetIfChanged(job: Job<unknown>, error: unknown): boolean {
  const changed = hasCode(error, "KEY_DISABLED", "NOT_FOUND", "UNSUPPORTED", "CERTIFICATE_MISMATCH");
  if (changed) job.engine.cache.forget(job.name);
  return changed;
}
