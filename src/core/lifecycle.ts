// The operations that change keys. The engine has checked that the backend has each method.
import type { Backend, KeyDescription } from "./backend.js";
import { isBytes, wrongType } from "./bytes.js";
import type { Job } from "./engine.js";
import { KeyhingeError } from "./errors.js";
import { prepareImport } from "./importing.js";
import { checkChanges, checkSettings } from "./key-settings.js";
import { KEY_TYPES } from "./key-types.js";
import { parseVersion } from "./options.js";
import { toKeyInfo } from "./reading.js";
import { quote, suggest } from "./text.js";
import type * as t from "./types.js";

type Change<T> = (backend: Required<Backend>) => Promise<T>;

/**
 * Clears the cache even after a failure, which may have come after the change was made. A change that takes
 * a key out of use clears every name, since an alias and an id can be the same key.
 */
async function change<T>(
  { engine, name }: Job<unknown>,
  reach: "name" | "all",
  apply: Change<T>,
): Promise<T> {
  try {
    return await apply(engine.backend as Required<Backend>);
  } finally {
    engine.cache.forget(reach === "name" ? name : undefined);
  }
}

async function changed(
  job: Job<unknown>,
  reach: "name" | "all",
  apply: Change<KeyDescription>,
): Promise<t.KeyInfo> {
  const description = await change(job, reach, apply);
  job.version = description.version;
  return toKeyInfo(job.engine, job.name, description);
}

/** A URI that pins a version names that version, so it must not take the whole key with it. */
function refusePinned({ defaults }: Job<unknown>): void {
  if (defaults.version === undefined) return;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `This acts on the whole key, and the URI names version ${quote(defaults.version)}. Take the version out of the URI.`,
  );
}

/** `create`. */
export async function create(job: Job<t.CreateOptions>): Promise<t.KeyInfo> {
  const { name, options, engine, call } = job;
  const { type } = options;
  const { keyTypes } = engine.capabilities;
  refusePinned(job);
  if (type === undefined)
    throw new KeyhingeError("INVALID_ARGUMENT", `Pass type, one of: ${keyTypes.join(", ")}.`);
  if (!KEY_TYPES.includes(type)) {
    const sized = /^(rsa|aes|hmac)-\d+$/.test(type);
    const next = sized ? `Use one of: ${keyTypes.join(", ")}.` : suggest(String(type), keyTypes);
    throw new KeyhingeError(
      sized ? "UNSUPPORTED" : "INVALID_ARGUMENT",
      `Keys of type ${quote(String(type))} are not created. ${next}`,
    );
  }
  if (!keyTypes.includes(type)) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `This backend has no ${type} keys. Use one of: ${keyTypes.join(", ")}.`,
    );
  }
  const key = { ...checkSettings(options, type, engine.capabilities), name, type };
  return changed(job, "name", (backend) => backend.create(key, call));
}

/** `import`. */
export async function importKey(job: Job<t.ImportOptions>, material: t.KeyMaterial): Promise<t.KeyInfo> {
  refusePinned(job);
  const key = await prepareImport(job, material);
  job.call.throwIfEnded();
  return changed(job, "name", (backend) => backend.import(key, job.call));
}

/** `rotate`. */
export async function rotate(job: Job<unknown>): Promise<t.KeyInfo> {
  refusePinned(job);
  return changed(job, "name", (backend) => backend.rotate(job.name, job.call));
}

/** `update`. */
export async function update(job: Job<unknown>, given: t.KeyChanges): Promise<t.KeyInfo> {
  const changes = checkChanges(given, job.engine.capabilities);
  const ref = { name: job.name, version: parseVersion(given.version) ?? job.defaults.version };
  return changed(job, "all", (backend) => backend.update(ref, changes, job.call));
}

/** `delete`. */
export async function deleteKey(job: Job<t.DeleteOptions>): Promise<void> {
  const { name, call, engine } = job;
  const permanent = job.options.permanent === true;
  const { recover, purge } = engine.backend;
  refusePinned(job);
  if (!recover && !permanent) {
    const gentler = engine.capabilities.changes.includes("enabled") ? ", or disable the key instead" : "";
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `Deletion is final on this backend: nothing encrypted with the key could be read again. Pass { permanent: true } to go ahead${gentler}.`,
    );
  }
  await change(job, "all", async (backend) => {
    await backend.delete(name, call);
    if (permanent && recover && purge) await backend.purge(name, call);
  });
  if (permanent && recover && !purge) {
    engine.warn(
      `${engine.keyUri(name)} stays recoverable until the service's waiting period ends; it has no purge.`,
    );
  }
}

/** `recover`. */
export async function recover(job: Job<unknown>): Promise<t.KeyInfo> {
  refusePinned(job);
  return changed(job, "all", (backend) => backend.recover(job.name, job.call));
}

/** `purge`. */
export async function purge(job: Job<unknown>): Promise<void> {
  refusePinned(job);
  return change(job, "all", (backend) => backend.purge(job.name, job.call));
}

/** `backup`. */
export async function backup({ engine, name, call }: Job<unknown>): Promise<Uint8Array> {
  return (engine.backend as Required<Backend>).backup(name, call);
}

/** `restore`. */
export async function restore(job: Job<unknown>, data: Uint8Array): Promise<t.KeyInfo> {
  if (!isBytes(data)) throw wrongType("The backup", "a Uint8Array", data);
  return changed(job, "name", (backend) => backend.restore(job.name, data, job.call));
}
