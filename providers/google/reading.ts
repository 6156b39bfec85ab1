// Describing keys and versions. Every `key` here is a resource name.
import { createPublicKey } from "node:crypto";
import { ALGORITHMS } from "../../src/core/algorithms.js";
import type { Call, KeyDescription, ListRequest, Page } from "../../src/core/backend.js";
import { mapConcurrently } from "../../src/core/concurrency.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { pagesOf } from "../../src/core/paging.js";
import type { KeyState } from "../../src/core/types.js";
import { hasPrimary, readAlgorithm } from "./algorithms.js";
import { intact, requireConfirmed } from "./checksums.js";
import { type CryptoKey, dateOf, millisecondsOf, type Version } from "./methods.js";
import { idOf, sameResource, versionName } from "./names.js";
import type { Service } from "./service.js";

const READ_CONCURRENCY = 8;
const MAX_PAGE_SIZE = 1000;

/** In the order in which a version is chosen to stand for its key. Every other state is past use. */
const STATES = new Map<unknown, KeyState>([
  ["ENABLED", "enabled"],
  ["PENDING_GENERATION", "pending"],
  ["PENDING_IMPORT", "pending"],
  ["DISABLED", "disabled"],
  ["DESTROY_SCHEDULED", "deleted"],
]);

type Listed = { name: string } & Partial<KeyDescription>;

/** A version's state in keyhinge's words. */
export function stateOf({ state }: Version): KeyState {
  return STATES.get(state) ?? "destroyed";
}

/** A version, with its key's labels and schedule if `key` is given. */
export function toDescription(version: Version, key?: CryptoKey): KeyDescription {
  const state = stateOf(version);
  const shared = key && settingsOf(key);
  return {
    ...shared,
    ...readAlgorithm(version.algorithm),
    version: idOf(version),
    state,
    createdAt: dateOf(version.createTime),
    purgeAt: state === "deleted" ? dateOf(version.destroyTime) : undefined,
    hsm: String(version.protectionLevel).startsWith("HSM"),
    details: {
      ...shared?.details,
      resourceName: String(version.name),
      algorithm: String(version.algorithm),
      protectionLevel: String(version.protectionLevel),
      state: String(version.state),
    },
  };
}

function settingsOf(key: CryptoKey): Pick<KeyDescription, "tags" | "rotationPeriod" | "details"> {
  const nextRotation = dateOf(key.nextRotationTime)?.toISOString();
  return {
    tags: { ...key.labels },
    rotationPeriod: key.rotationPeriod ? millisecondsOf(key.rotationPeriod) / 1000 : undefined,
    details: {
      purpose: String(key.purpose),
      templateAlgorithm: String(key.versionTemplate?.algorithm),
      ...(nextRotation && { nextRotation }),
    },
  };
}

/** A key's own record, which for a symmetric key holds its primary version. */
export function readKey(service: Service, key: string, call: Call): Promise<CryptoKey> {
  return service.call(call, "getCryptoKey", { name: key });
}

/** One version's record, by its resource name. */
export function readVersion(service: Service, name: string, call: Call): Promise<Version> {
  return service.call(call, "getCryptoKeyVersion", { name });
}

async function* versionPages(service: Service, key: string, call: Call): AsyncGenerator<Version[]> {
  yield* pagesOf(async (pageToken) => {
    const page = await service.call(call, "listCryptoKeyVersions", { parent: key, pageToken });
    return { items: page.cryptoKeyVersions ?? [], next: page.nextPageToken || undefined };
  });
}

const newestFirst = (a: Version, b: Version): number => Number(idOf(b)) - Number(idOf(a));

/** Every version, newest first. The service may sort names as text, where 9 follows 10, so all pages are read. */
export async function readVersions(service: Service, key: string, call: Call): Promise<Version[]> {
  const versions: Version[] = [];
  for await (const page of versionPages(service, key, call)) versions.push(...page);
  return versions.sort(newestFirst);
}

/** Of versions sorted newest first, the newest that is enabled, or else the nearest to being so. */
export function currentAmong(versions: Version[]): Version {
  for (const state of STATES.keys()) {
    const found = versions.find((version) => version.state === state);
    if (found) return found;
  }
  if (versions[0]) return versions[0];
  throw new KeyhingeError(
    "NOT_FOUND",
    "The key has no version. Import its material, or rotate it to make one.",
  );
}

/** The version in use. The listing shows what kind of key it is, so one that signs needs no `cryptoKeys.get`. */
async function currentVersion(service: Service, key: string, call: Call): Promise<Version> {
  const versions: Version[] = [];
  try {
    for await (const page of versionPages(service, key, call)) {
      versions.push(...page);
      if (hasPrimary(page[0]?.algorithm)) break;
    }
  } catch (error) {
    if (!hasCode(error, "PERMISSION_DENIED")) throw error;
    const { primary } = await readKey(service, key, call).catch((other: unknown) => {
      throw hasCode(other, "PERMISSION_DENIED") ? error : other;
    });
    if (!primary) throw error;
    return primary;
  }
  const primary = hasPrimary(versions[0]?.algorithm) && (await readKey(service, key, call)).primary;
  return primary || currentAmong(versions.sort(newestFirst));
}

function readPublicKey(service: Service, name: string, call: Call): Promise<KeyDescription> {
  return service.call(call, "getPublicKey", { name }, (reply) => {
    requireConfirmed(sameResource(name, reply.name ?? ""));
    const pem = intact("The public key", reply.pem, reply.pemCrc32c);
    const description = toDescription({ ...reply, state: "ENABLED" });
    // The key of an algorithm that keyhinge lacks may be one that Node cannot read.
    const readable = description.algorithms.length > 0 || String(reply.algorithm).startsWith("RSA_");
    return readable ? { ...description, publicKey: createPublicKey(Buffer.from(pem)) } : description;
  });
}

function hasPublicKey({ state, algorithms: [algorithm] }: KeyDescription): boolean {
  return state === "enabled" && algorithm !== undefined && ALGORITHMS[algorithm].asymmetric === true;
}

/** What is needed to use a version. */
export async function describe(
  service: Service,
  key: string,
  version: string | undefined,
  call: Call,
): Promise<KeyDescription> {
  if (version === undefined) {
    const current = await currentVersion(service, key, call);
    const description = toDescription(current);
    return hasPublicKey(description) ? readPublicKey(service, current.name as string, call) : description;
  }
  // The public key comes first: the roles for signing and verifying may read nothing else.
  const name = versionName(key, version);
  try {
    return await readPublicKey(service, name, call);
  } catch (error) {
    if (!hasCode(error, "PERMISSION_DENIED", "KEY_DISABLED", "UNSUPPORTED", "INVALID_ARGUMENT")) throw error;
    const record = await readVersion(service, name, call).catch((other: unknown) => {
      throw hasCode(other, "PERMISSION_DENIED") && hasCode(error, "KEY_DISABLED", "PERMISSION_DENIED")
        ? error
        : other;
    });
    const description = toDescription(record);
    if (hasPublicKey(description)) throw error;
    return description;
  }
}

/** A version with its key's settings. It leaves out the public key, which an administrator may not read. */
export async function info(
  service: Service,
  key: string,
  version: string | undefined,
  call: Call,
): Promise<KeyDescription> {
  const name = version && versionName(key, version);
  const record = await readKey(service, key, call);
  const chosen = name
    ? await readVersion(service, name, call)
    : (record.primary ?? currentAmong(await readVersions(service, key, call)));
  return toDescription(chosen, record);
}

/** A page of a ring's keys. Only a key with a primary version shows its state there. */
export async function list(
  service: Service,
  ring: string,
  request: ListRequest,
  call: Call,
): Promise<Page<Listed>> {
  const { cursor: pageToken, deleted } = request;
  const pageSize = request.pageSize && Math.min(request.pageSize, MAX_PAGE_SIZE);
  const page = await service.call(call, "listCryptoKeys", { parent: ring, pageToken, pageSize });
  const found = await mapConcurrently(page.cryptoKeys ?? [], READ_CONCURRENCY, async (key) =>
    deleted ? ifDeleted(service, key, call) : [toListed(key)],
  );
  return { items: found.flat(), next: page.nextPageToken || undefined };
}

function toListed(key: CryptoKey): Listed {
  if (key.primary) return { name: idOf(key), ...toDescription(key.primary, key) };
  const { type, hsm } = toDescription({ ...key.versionTemplate });
  return { name: idOf(key), type, hsm, ...settingsOf(key) };
}

async function ifDeleted(service: Service, key: CryptoKey, call: Call): Promise<Listed[]> {
  if (key.primary?.state === "ENABLED") return [];
  const versions = await readVersions(service, key.name as string, call);
  const current = versions.length > 0 && currentAmong(versions);
  return current && stateOf(current) === "deleted"
    ? [{ name: idOf(key), ...toDescription(current, key) }]
    : [];
}
