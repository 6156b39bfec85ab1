// Making, changing and removing keys.
import { createPublicKey } from "node:crypto";
import type {
  BackendChanges,
  Call,
  ImportedKey,
  KeyDescription,
  KeyRef,
  NewKey,
} from "../../src/core/backend.js";
import { hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import type { AnyKeyType } from "../../src/core/key-types.js";
import { decodeText } from "../../src/core/text.js";
import { wrapForImport } from "../../src/remote/import-wrapping.js";
import { mayHaveTakenEffect } from "../../src/remote/remote.js";
import { strangeReply } from "./errors.js";
import { describeVersion, TRANSIT_TYPES, type TransitKey } from "./keys.js";
import type { Transit } from "./transit.js";
import { base64 } from "./wire.js";

const MIN_ROTATION_PERIOD = 3600;
const HMAC_BYTES = { min: 32, max: 512 };

/** Creates a key. Transit answers a name that is taken with success, so it is read first. */
export async function create(transit: Transit, key: NewKey, call: Call): Promise<KeyDescription> {
  const { name, type } = key;
  const body = { ...settingsOf(transit, key), key_size: type === "hmac-256" ? 32 : undefined };
  if (await find(transit, name, call)) throw taken();
  try {
    if (!(await transit.create(call, name, body))) throw taken();
  } catch (error) {
    if (!mayHaveTakenEffect(error) || !(await find(transit, name, call).catch(() => undefined))) throw error;
  }
  const made = await latest(transit, name, call);
  if (made.type !== type || made.version !== "1") throw taken();
  return made;
}

/** Imports a key under the server's wrapping key, and then its certificates. */
export async function importKey(transit: Transit, key: ImportedKey, call: Call): Promise<KeyDescription> {
  const { name, certificates } = key;
  const settings = settingsOf(transit, key);
  const { public_key: wrappingKey } = await transit.send(call, { method: "GET", path: "wrapping_key" });
  if (typeof wrappingKey !== "string") throw strangeReply();
  const ciphertext = base64(wrapForImport(key.key, createPublicKey(wrappingKey)));
  const body = { ...settings, ciphertext, hash_function: "SHA256", allow_rotation: true };
  await transit.send(call, { method: "POST", path: `keys/${name}/import`, body, repeat: "if-refused" });
  if (certificates.length > 0) {
    const chain = { certificate_chain: certificates.join("") };
    await transit.post(call, `keys/${name}/set-certificate`, chain).catch((error: unknown) => {
      call.signal.throwIfAborted();
      transit.warn(
        `The key ${name} was imported without its certificates; name their file in certificate= when you open it. ${(error as Error).message}`,
      );
    });
  }
  return latest(transit, name, call);
}

/** Adds a version. If the reply is lost, the key itself shows whether that happened. */
export async function rotate(transit: Transit, name: string, call: Call): Promise<KeyDescription> {
  const before = await transit.read(call, name);
  try {
    await transit.send(call, { method: "POST", path: `keys/${name}/rotate`, repeat: "if-refused" });
  } catch (error) {
    const after = mayHaveTakenEffect(error) ? await transit.read(call, name).catch(() => before) : before;
    if (after.latest_version === before.latest_version) throw error;
  }
  return latest(transit, name, call);
}

/** Sets the period of automatic rotation. */
export async function update(
  transit: Transit,
  { name, version }: KeyRef,
  { rotationPeriod }: BackendChanges,
  call: Call,
): Promise<KeyDescription> {
  if (version !== undefined)
    throw new KeyhingeError(
      "UNSUPPORTED",
      "The rotation period belongs to the whole key. Leave version out.",
    );
  await transit.post(call, `keys/${name}/config`, { auto_rotate_period: checkPeriod(rotationPeriod) });
  return latest(transit, name, call);
}

/** Deletes a key for good. The caller has consented, so a guard that the token may lift is lifted. */
export async function destroy(transit: Transit, name: string, call: Call): Promise<void> {
  const remove = (): Promise<unknown> =>
    transit.send(call, { method: "DELETE", path: `keys/${name}`, repeat: "if-refused" });
  // Asked first, so that a token that may not delete does not leave the key unguarded.
  const guarded = await remove().then(
    () => false,
    (error: KeyhingeError) => {
      if (!error.message.includes("deletion is not allowed")) throw error;
      return true;
    },
  );
  if (!guarded) return;
  await transit.post(call, `keys/${name}/config`, { deletion_allowed: true });
  await remove();
}

/** OpenBao's recoverable deletion. It answers a missing key with success, so the key is read first. */
export async function softDelete(transit: Transit, name: string, call: Call): Promise<void> {
  await transit.read(call, name);
  await transit.send(call, { method: "DELETE", path: `keys/${name}/soft-delete` }).catch((error: unknown) => {
    if (!hasCode(error, "UNSUPPORTED")) throw error;
    throw reworded(
      error,
      "This server has no recoverable deletion. If it is Vault, use a hashivault:// URI.",
    );
  });
}

/** Undoes {@link softDelete}. */
export async function recover(transit: Transit, name: string, call: Call): Promise<KeyDescription> {
  await requireDeleted(transit, name, call);
  await transit.post(call, `keys/${name}/soft-delete-restore`, {});
  return latest(transit, name, call);
}

/** Destroys a key that {@link softDelete} has taken out of use. */
export async function purge(transit: Transit, name: string, call: Call): Promise<void> {
  await requireDeleted(transit, name, call);
  await destroy(transit, name, call);
}

/** Vault's own backup text, which holds every version in the clear. */
export async function backup(transit: Transit, name: string, call: Call): Promise<Uint8Array> {
  const data = await transit.send(call, { method: "GET", path: `backup/${name}` });
  if (typeof data.backup !== "string") throw strangeReply();
  return Buffer.from(data.backup);
}

/** Restores a backup under a name that is free. */
export async function restore(
  transit: Transit,
  name: string,
  data: Uint8Array,
  call: Call,
): Promise<KeyDescription> {
  const body = { backup: backupText(data) };
  await transit.send(call, { method: "POST", path: `restore/${name}`, body, repeat: "if-refused" });
  return latest(transit, name, call);
}

/** Checked here, because the server answers JSON without a key in it by dropping the connection. */
function backupText(data: Uint8Array): string {
  const text = decodeText(data).replace(/\s+/g, "");
  try {
    if (JSON.parse(Buffer.from(text, "base64").toString()).policy.keys) return text;
  } catch {
    // The parser's message would quote key material.
  }
  throw new KeyhingeError(
    "INVALID_KEY_DATA",
    "This is no whole Transit backup. Give the text that backup made.",
  );
}

async function latest(transit: Transit, name: string, call: Call): Promise<KeyDescription> {
  return describeVersion(await transit.read(call, name));
}

function find(transit: Transit, name: string, call: Call): Promise<TransitKey | undefined> {
  return transit.read(call, name).catch((error: unknown) => {
    if (hasCode(error, "NOT_FOUND")) return undefined;
    throw error;
  });
}

async function requireDeleted(transit: Transit, name: string, call: Call): Promise<void> {
  if (!(await transit.read(call, name)).soft_deleted)
    throw new KeyhingeError("NOT_FOUND", "No deleted key has this name: the key is in use.");
}

function settingsOf({ context }: Transit, key: NewKey<AnyKeyType>): object {
  return {
    type: transitType(key.type),
    derived: context !== undefined,
    exportable: key.exportable === true,
    allow_plaintext_backup: key.exportable === true,
    auto_rotate_period: checkPeriod(key.rotationPeriod),
  };
}

function transitType(type: AnyKeyType): string {
  const hmacBytes = Number(/^hmac-(\d+)$/.exec(type)?.[1]) / 8;
  const known = hmacBytes >= HMAC_BYTES.min && hmacBytes <= HMAC_BYTES.max ? "hmac" : TRANSIT_TYPES[type];
  if (known) return known;
  throw new KeyhingeError(
    "UNSUPPORTED",
    `Transit holds no ${type} keys. It has RSA of 2048, 3072 or 4096 bits, AES of 128 or 256, and HMAC of 256 to 4096.`,
  );
}

function checkPeriod(seconds: number | null | undefined): number {
  if (!seconds || seconds >= MIN_ROTATION_PERIOD) return seconds ?? 0;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `rotationPeriod must be ${MIN_ROTATION_PERIOD} seconds or more.`,
  );
}

function taken(): KeyhingeError {
  return new KeyhingeError("ALREADY_EXISTS", "A key, perhaps a deleted one, has this name. Choose another.");
}
