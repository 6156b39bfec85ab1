// The operations that only look at keys.
import type { KeyObject } from "node:crypto";
import { algorithmsFor } from "./algorithms.js";
import type { KeyDescription, Page } from "./backend.js";
import { chainFor } from "./certificates.js";
import { mapConcurrently } from "./concurrency.js";
import type { Engine, Job } from "./engine.js";
import { hasCode, KeyhingeError } from "./errors.js";
import { keyTypeOf } from "./key-types.js";
import { pinnedVersion, select, unusable } from "./selection.js";
import type * as t from "./types.js";

const READ_CONCURRENCY = 8;

/** A description as callers see it: a copy, so that they cannot change what is cached. */
export function toKeyInfo(engine: Engine, name: string, description: KeyDescription): t.KeyInfo {
  return { ...toListing(engine, name, description), tags: { ...description.tags } } as t.KeyInfo;
}

function toListing(engine: Engine, name: string, description: Partial<KeyDescription>): t.KeyListing {
  const facts = Object.entries(description).filter(
    ([field, value]) => field !== "publicKey" && value !== undefined,
  );
  return Object.assign({ name, uri: engine.keyUri(name) }, structuredClone(Object.fromEntries(facts)));
}

/** `info`. */
export async function info(job: Job<t.VersionOptions>): Promise<t.KeyInfo> {
  const { engine, name, call } = job;
  const ref = { name, version: pinnedVersion(job) };
  const description = await (engine.backend.info?.(ref, call) ?? engine.backend.describe(ref, call));
  job.version = description.version;
  // What the caller has just been shown must not be contradicted from the cache.
  const cached = engine.cache.peek(ref) ?? engine.cache.peek({ name, version: description.version });
  if (cached && (cached.version !== description.version || cached.state !== description.state))
    engine.cache.forget(name);
  return toKeyInfo(engine, name, description);
}

/** One page of `versions`. */
export async function versionsPage(
  { engine, name, call }: Job<unknown>,
  cursor: string | undefined,
): Promise<Page<t.KeyInfo>> {
  const { backend } = engine;
  const page = (await backend.versions?.(name, cursor, call)) ?? {
    items: [await backend.describe({ name }, call)],
  };
  return { items: page.items.map((item) => toKeyInfo(engine, name, item)), next: page.next };
}

/** One page of `list`. */
export async function listPage(
  { engine, options, call }: Job<t.ListOptions>,
  cursor: string | undefined,
): Promise<Page<t.KeyListing>> {
  const { pageSize, deleted = false } = options;
  if (pageSize !== undefined && !(Number.isSafeInteger(pageSize) && pageSize > 0)) {
    throw new KeyhingeError("INVALID_ARGUMENT", "pageSize must be a positive whole number.");
  }
  if (deleted && !engine.backend.recover) {
    throw new KeyhingeError("UNSUPPORTED", "This backend keeps no deleted keys. List without deleted.");
  }
  const page = await engine.backend.list?.({ cursor, pageSize, deleted }, call);
  return { items: (page?.items ?? []).map((item) => toListing(engine, item.name, item)), next: page?.next };
}

/** Fills in listed keys from `read`, a few at a time, so that a caller who stops early has not paid for a page. */
export async function* withDetails(
  listed: t.KeyListing[],
  read: (name: string) => Promise<t.KeyInfo>,
): AsyncGenerator<t.KeyListing> {
  const detail = async (entry: t.KeyListing): Promise<t.KeyListing> => {
    try {
      return { ...entry, ...(await read(entry.name)) };
    } catch (error) {
      // One key that is locked, foreign or just deleted must not hide the rest.
      const ownFault = [
        "NOT_FOUND",
        "PERMISSION_DENIED",
        "KEY_DISABLED",
        "UNSUPPORTED",
        "BAD_PASSWORD",
        "INVALID_KEY_DATA",
        "INVALID_ARGUMENT",
        "CERTIFICATE_MISMATCH",
        "LIMIT_EXCEEDED",
      ] as const;
      if (!hasCode(error, ...ownFault)) throw error;
      return { ...entry, details: { ...entry.details, unreadable: error.code } };
    }
  };
  for (let start = 0; start < listed.length; start += READ_CONCURRENCY) {
    yield* await Promise.all(listed.slice(start, start + READ_CONCURRENCY).map(detail));
  }
}

function certifiedKey({ defaults }: Job<unknown>): KeyObject | undefined {
  return defaults.certificates && chainFor(defaults.certificates, undefined)[0]?.publicKey;
}

function noPublicKey(description: KeyDescription): KeyhingeError {
  if (description.state !== "enabled") return unusable(description);
  return new KeyhingeError(
    "UNSUPPORTED",
    `This ${description.type} key is secret and has no public key. Use an RSA, EC or Ed25519 key.`,
  );
}

/** `publicKey`. */
export async function publicKey(job: Job<t.VersionOptions>): Promise<KeyObject> {
  const found = await job.engine.cache.describeIfAllowed(
    { name: job.name, version: pinnedVersion(job) },
    job.call,
  );
  if (found instanceof KeyhingeError) {
    const certified = certifiedKey(job);
    if (!certified) throw found;
    return certified;
  }
  job.version = found.version;
  if (!found.publicKey) throw noPublicKey(found);
  return found.publicKey;
}

/** `publicKeys`. */
export async function publicKeys(job: Job<t.PublicKeysOptions>): Promise<t.PublicKeyVersion[]> {
  const { engine, name, call, defaults } = job;
  const { cache } = engine;
  if (job.options.refresh && !defaults.version) await cache.refresh(name, performance.now(), call);
  const current = await cache.describeIfAllowed({ name, version: defaults.version }, call);
  if (current instanceof KeyhingeError) {
    const publicKey = certifiedKey(job);
    if (!publicKey) throw current;
    return [{ version: defaults.version ?? "", algorithms: algorithmsFor(keyTypeOf(publicKey)), publicKey }];
  }
  if (current.state === "enabled" && !current.publicKey) throw noPublicKey(current);
  const versions = defaults.version ? [] : (await cache.enabledVersions(name, call)).versions;
  const others = await mapConcurrently(
    versions.filter((version) => version !== current.version),
    READ_CONCURRENCY,
    (version) =>
      cache.describe({ name, version }, call).catch((error: unknown) => {
        if (hasCode(error, "NOT_FOUND", "KEY_DISABLED")) return undefined;
        throw error;
      }),
  );
  const usable: t.PublicKeyVersion[] = [];
  for (const entry of [current, ...others]) {
    if (entry?.state !== "enabled" || !entry.publicKey) continue;
    usable.push({ version: entry.version, algorithms: [...entry.algorithms], publicKey: entry.publicKey });
  }
  if (usable.length === 0) throw noPublicKey(current);
  return usable;
}

/** `resolve`. */
export async function resolve(job: Job<t.ResolveOptions>): Promise<t.ResolvedKey> {
  const { usage = "sign" } = job.options;
  if (usage !== "sign" && usage !== "encrypt")
    throw new KeyhingeError("INVALID_ARGUMENT", 'usage must be "sign" or "encrypt".');
  const { algorithm, version, description } = await select(job, usage, () => true);
  job.version = description?.version ?? version;
  return {
    algorithm,
    algorithms: [...(description?.algorithms ?? [algorithm])],
    version: job.version,
    publicKey: description ? description.publicKey : certifiedKey(job),
  };
}
