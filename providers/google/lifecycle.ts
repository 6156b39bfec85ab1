// Making and changing keys. Cloud KMS keeps state for each version, so a change to a whole key is several
// requests. They go in the order that leaves no older version in service if one fails, and may be repeated.
import { ALGORITHMS } from "../../src/core/algorithms.js";
import type { BackendChanges, Call, KeyDescription, NewKey } from "../../src/core/backend.js";
import { mapConcurrently } from "../../src/core/concurrency.js";
import { hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import { unusable } from "../../src/core/selection.js";
import { printable } from "../../src/core/text.js";
import { algorithmName, readAlgorithm } from "./algorithms.js";
import type { CryptoKey, Version } from "./methods.js";
import { idOf, versionName } from "./names.js";
import { currentAmong, info, readKey, readVersion, readVersions, stateOf, toDescription } from "./reading.js";
import type { Service } from "./service.js";
import { labelsOf, recordFor, requireSymmetric, SCHEDULE_PATHS, scheduleOf } from "./settings.js";

/** Writes have a quota of about a hundred a minute, so there is nothing to gain from more. */
const WRITE_CONCURRENCY = 4;

/** Waits until a new version has its material. */
export async function whenReady(service: Service, version: Version, call: Call): Promise<Version> {
  const ready = await whenSettled(service, version, call);
  if (ready.state === "ENABLED") return ready;
  const reason = ready.importFailureReason || ready.generationFailureReason || "no reason was given";
  throw new KeyhingeError(
    ready.state === "IMPORT_FAILED" ? "INVALID_KEY_DATA" : "UNAVAILABLE",
    `Version ${idOf(ready)} ended as ${ready.state} (${printable(reason)}). Check the key with info before you try again.`,
    { retryable: false },
  );
}

async function whenSettled(service: Service, version: Version, call: Call): Promise<Version> {
  if (stateOf(version) !== "pending") return version;
  return service.remote.poll(call, async () => {
    const latest = await readVersion(service, version.name as string, call);
    if (stateOf(latest) !== "pending") return latest;
    call.lastFailure = new KeyhingeError(
      "KEY_DISABLED",
      `Version ${idOf(latest)} exists, and is still ${latest.state}. It will finish by itself.`,
    );
    return undefined;
  });
}

/** Makes a key's record, with or without a first version. */
export function createRecord(
  service: Service,
  ring: string,
  request: { cryptoKeyId: string; cryptoKey: CryptoKey; skipInitialVersionCreation?: true },
  call: Call,
): Promise<CryptoKey> {
  return service.call(call, "createCryptoKey", { parent: ring, ...request }).catch(explainMissingRing);
}

/** Rethrows, with the next step for a key ring that is not there. */
export function explainMissingRing(error: unknown): never {
  if (!hasCode(error, "NOT_FOUND")) throw error;
  const nextStep = "Make a missing key ring with keyRings of keyhinge/google, or gcloud kms keyrings create.";
  throw reworded(error, `${error.message} ${nextStep}`);
}

/** `create`. */
export async function create(
  service: Service,
  ring: string,
  key: NewKey,
  call: Call,
): Promise<KeyDescription> {
  // The algorithm sets the size of a MAC key, and `create` has only one type for them.
  const type = key.algorithm?.startsWith("HS") ? `hmac-${key.algorithm.slice(2)}` : key.type;
  const cryptoKey = recordFor({ ...key, type });
  const record = await createRecord(service, ring, { cryptoKeyId: key.name, cryptoKey }, call);
  const first = record.primary ?? {
    name: versionName(record.name as string, "1"),
    state: "PENDING_GENERATION",
  };
  return toDescription(await whenReady(service, first, call), record);
}

/** Puts a ready version into service, which for all but symmetric keys it already is. */
export async function promote(
  service: Service,
  key: CryptoKey,
  version: Version,
  call: Call,
): Promise<KeyDescription> {
  if (key.purpose !== "ENCRYPT_DECRYPT") return toDescription(version, key);
  const promoted = await setPrimary(service, key, idOf(version), call).catch((error: KeyhingeError) => {
    const message = `Version ${idOf(version)} was added, but may not be primary: finish with update and primaryVersion. ${error.message}`;
    throw new KeyhingeError(error.code, message, { cause: error.cause, retryable: false });
  });
  return toDescription(version, promoted);
}

function setPrimary(service: Service, { name }: CryptoKey, version: string, call: Call): Promise<CryptoKey> {
  return service.call(call, "updateCryptoKeyPrimaryVersion", { name, cryptoKeyVersionId: version });
}

/** `rotate`. */
export async function rotate(service: Service, key: string, call: Call): Promise<KeyDescription> {
  const record = await readKey(service, key, call);
  // A new version would bring a deleted key back, while its old ones ran out.
  if (record.primary?.state !== "ENABLED") refuseDeleted(await readVersions(service, key, call));
  const added = await service.call(call, "createCryptoKeyVersion", { parent: key, cryptoKeyVersion: {} });
  const ready = await whenReady(service, added, call).catch((error: KeyhingeError) => {
    const message = `Version ${idOf(added)} was added, so do not rotate again before you have looked at it. ${error.message}`;
    throw new KeyhingeError(error.code, message, { cause: error.cause, retryable: false });
  });
  return promote(service, record, ready, call);
}

function refuseDeleted(versions: Version[]): void {
  const current = versions.length > 0 && toDescription(currentAmong(versions));
  if (current && current.state === "deleted") throw unusable(current);
}

/** `update`. Everything is checked before anything is changed. */
export async function update(
  service: Service,
  key: string,
  version: string | undefined,
  changes: BackendChanges,
  call: Call,
): Promise<KeyDescription> {
  const { enabled, primaryVersion } = changes;
  const record = await readKey(service, key, call);
  const { fields, paths } = changedFields(record, changes);
  if (version !== undefined && (paths.length > 0 || primaryVersion !== undefined)) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      "In Cloud KMS only enabled is kept for each version. Leave the version out to change the whole key.",
    );
  }
  if (primaryVersion !== undefined) {
    requireSymmetric(
      "primaryVersion",
      record.purpose,
      "Others use their newest enabled version, or the URI's.",
    );
    await readVersion(service, versionName(key, primaryVersion), call);
  }
  if (enabled !== undefined) {
    const versions = version
      ? [await readVersion(service, versionName(key, version), call)]
      : await readVersions(service, key, call);
    await setEnabled(service, await liveAmong(service, versions, call), enabled, call);
  }
  if (primaryVersion !== undefined) await setPrimary(service, record, primaryVersion, call);
  if (paths.length > 0) await updateRecord(service, { ...fields, name: key }, paths, call);
  return info(service, key, version, call);
}

function changedFields(
  record: CryptoKey,
  { tags, rotationPeriod, algorithm }: BackendChanges,
): { fields: CryptoKey; paths: string[] } {
  const fields: CryptoKey = rotationPeriod ? scheduleOf(rotationPeriod, record) : {};
  const paths =
    rotationPeriod || (rotationPeriod === null && record.nextRotationTime) ? [...SCHEDULE_PATHS] : [];
  if (tags) {
    fields.labels = labelsOf(tags);
    paths.push("labels");
  }
  if (algorithm) {
    const { type, algorithms } = readAlgorithm(record.versionTemplate?.algorithm);
    const name = algorithmName({ type, usage: ALGORITHMS[algorithms[0] ?? algorithm].usage, algorithm });
    fields.versionTemplate = { algorithm: name as Version["algorithm"] };
    paths.push("version_template.algorithm");
  }
  return { fields, paths };
}

/** Sets the fields of a key that `paths` name. */
export function updateRecord(
  service: Service,
  cryptoKey: CryptoKey,
  paths: string[],
  call: Call,
): Promise<CryptoKey> {
  return service.call(call, "updateCryptoKey", { cryptoKey, updateMask: { paths } });
}

/** The versions that are enabled or disabled, once those still pending are. There is at least one. */
async function liveAmong(service: Service, versions: Version[], call: Call): Promise<Version[]> {
  const settled = await mapConcurrently(versions, WRITE_CONCURRENCY, (each) =>
    whenSettled(service, each, call),
  );
  const live = settled.filter(({ state }) => state === "ENABLED" || state === "DISABLED");
  if (live.length === 0) throw unusable(toDescription(currentAmong(settled)));
  return live;
}

/** Changes versions that are sorted newest first: that one is the first to enter service, or the last to leave. */
async function changeEach(
  versions: Version[],
  direction: "enter" | "leave",
  change: (name: string) => Promise<unknown>,
): Promise<void> {
  const steps = [versions.slice(0, 1), versions.slice(1)];
  for (const step of direction === "enter" ? steps : steps.reverse())
    await mapConcurrently(step, WRITE_CONCURRENCY, ({ name }) => change(name as string));
}

function setState(
  service: Service,
  name: string,
  state: "ENABLED" | "DISABLED",
  call: Call,
): Promise<Version> {
  const request = { cryptoKeyVersion: { name, state }, updateMask: { paths: ["state"] } };
  return service.call(call, "updateCryptoKeyVersion", request);
}

function setEnabled(service: Service, versions: Version[], enabled: boolean, call: Call): Promise<void> {
  const state = enabled ? "ENABLED" : "DISABLED";
  const others = versions.filter((version) => version.state !== state);
  return changeEach(others, enabled ? "enter" : "leave", (name) => setState(service, name, state, call));
}

/** A request that is repeated after a lost reply is refused, because it has worked. */
async function moveTo(
  service: Service,
  name: string,
  state: "DESTROY_SCHEDULED" | "DISABLED",
  call: Call,
): Promise<void> {
  try {
    await service.call(call, state === "DISABLED" ? "restoreCryptoKeyVersion" : "destroyCryptoKeyVersion", {
      name,
    });
  } catch (error) {
    const refused = hasCode(error, "NOT_FOUND", "KEY_DISABLED", "UNSUPPORTED");
    if (!refused || (await readVersion(service, name, call)).state !== state) throw error;
  }
}

/** `delete`: schedules the destruction of every version. */
export async function destroy(service: Service, key: string, call: Call): Promise<void> {
  const record = await readKey(service, key, call);
  const live = await liveAmong(service, await readVersions(service, key, call), call);
  // Or the next automatic rotation would bring the key back.
  if (record.nextRotationTime) await updateRecord(service, { name: key }, SCHEDULE_PATHS, call);
  await changeEach(live, "leave", (name) => moveTo(service, name, "DESTROY_SCHEDULED", call));
}

/** `recover`: restores and enables every version whose destruction is scheduled. */
export async function recover(service: Service, key: string, call: Call): Promise<KeyDescription> {
  const scheduled = (await readVersions(service, key, call)).filter(
    (version) => stateOf(version) === "deleted",
  );
  if (scheduled.length === 0) {
    const message = "No version of the key is scheduled for destruction. If it is only disabled, enable it.";
    throw new KeyhingeError("NOT_FOUND", message);
  }
  await changeEach(scheduled, "enter", async (name) => {
    await moveTo(service, name, "DISABLED", call);
    await setState(service, name, "ENABLED", call);
  });
  return info(service, key, undefined, call);
}
