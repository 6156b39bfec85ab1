// Making keys. The alias always comes last, so that a failure halfway changes nothing that is in service.
import { createPublicKey, publicEncrypt } from "node:crypto";
import type * as sdk from "@aws-sdk/client-kms";
import type { Call, ImportedKey, KeyDescription, NewKey } from "../../src/core/backend.js";
import { withDeadline } from "../../src/core/deadline.js";
import { hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import type { AnyKeyType } from "../../src/core/key-types.js";
import { wrapForImport } from "../../src/remote/import-wrapping.js";
import { noAesInChina, strangeReply } from "./errors.js";
import type { Kms } from "./kms.js";
import { sibling, type Target, targetOf } from "./names.js";
import { checkMetadata, type Metadata, metadataOf, unless } from "./service.js";
import { describeMetadata, KEY_SPECS, rotationDays } from "./specs.js";
import { checkTags, tagList } from "./tags.js";

const SHORTEST_WAITING_PERIOD = 7;
const CLEAN_UP_TIMEOUT = 5000;

/** How a new key is put into service. */
interface Plan {
  readonly input: sdk.CreateKeyRequest;
  /** Whatever it needs before it gets the alias. */
  prepare?(key: Target): Promise<unknown>;
  /** Takes back what `prepare` did to other keys, if this one is given up. */
  undo?(key: Target, call: Call): Promise<unknown>;
  /** `CreateAlias` for a new name, `UpdateAlias` for a rotation. */
  readonly naming: "CreateAlias" | "UpdateAlias";
}

/** Creates a key and gives it an alias. */
export async function create(kms: Kms, key: NewKey, call: Call): Promise<KeyDescription> {
  const { rotationPeriod, type } = key;
  const RotationPeriodInDays = rotationPeriod && rotationDays(rotationPeriod, type === "aes-256");
  const prepare = async (made: Target): Promise<unknown> =>
    RotationPeriodInDays &&
    kms.send(call, made, "EnableKeyRotation", { KeyId: made.keyId, RotationPeriodInDays });
  return { ...(await underNewName(kms, key, call, "AWS_KMS", prepare)), rotationPeriod };
}

/** Imports a key and gives it an alias. */
export async function importKey(kms: Kms, key: ImportedKey, call: Call): Promise<KeyDescription> {
  if (key.rotationPeriod) rotationDays(key.rotationPeriod, false);
  const secret = key.key.type === "secret";
  const description = await underNewName(kms, key, call, "EXTERNAL", async (made) => {
    const { PublicKey, ImportToken } = await kms.send(call, made, "GetParametersForImport", {
      KeyId: made.keyId,
      WrappingKeySpec: "RSA_4096",
      WrappingAlgorithm: secret ? "RSAES_OAEP_SHA_256" : "RSA_AES_KEY_WRAP_SHA_256",
    });
    if (!PublicKey) throw strangeReply();
    const wrappingKey = createPublicKey({ key: Buffer.from(PublicKey), format: "der", type: "spki" });
    await kms.send(call, made, "ImportKeyMaterial", {
      KeyId: made.keyId,
      ImportToken,
      EncryptedKeyMaterial: secret
        ? publicEncrypt({ key: wrappingKey, oaepHash: "sha256" }, key.key.export())
        : wrapForImport(key.key, wrappingKey),
      ExpirationModel: "KEY_MATERIAL_DOES_NOT_EXPIRE",
    });
  });
  if (key.certificates.length > 0)
    kms.warn(
      `KMS holds no certificates, so ${key.name} was imported without its own. Name their file in certificate= when you open it.`,
    );
  return description;
}

/** Makes a key, points the alias of `target` at it, and waits a while for KMS to show that. */
export async function putIntoService(kms: Kms, call: Call, target: Target, plan: Plan): Promise<Metadata> {
  const made = checkMetadata((await kms.send(call, target, "CreateKey", plan.input)).KeyMetadata);
  const { KeyId: id } = made;
  const key = sibling(target, id);
  kms.noteNew(id);
  try {
    await plan.prepare?.(key);
    await kms.poll(call, () => isReady(kms, call, key, id));
  } catch (error) {
    throw await abandon(kms, key, plan, error);
  }

  const sentBefore = call.attempts;
  try {
    await kms.send(call, target, plan.naming, { AliasName: target.alias, TargetKeyId: id });
  } catch (error) {
    // Unless its only request was refused, one may have gone through, and then the key is in service.
    const refused =
      call.attempts === sentBefore + 1 && !hasCode(error, "UNAVAILABLE", "TIMEOUT", "ABORTED", "INTEGRITY");
    const holder = refused ? undefined : await metadataOf(kms, call, target).catch(() => undefined);
    if (refused || (holder && holder.KeyId !== id && hasCode(error, "ALREADY_EXISTS")))
      throw await abandon(kms, key, plan, error);
    if (holder?.KeyId !== id) throw unconfirmed(error as KeyhingeError, id);
  }
  kms.noteNew(target.alias as string);
  if (!(await kms.confirm(call, (own) => isReady(kms, own, target, id))))
    kms.warn(`KMS has pointed ${target.alias} at the new key ${id}, but was not seen to show that yet.`);
  return { ...made, KeyState: "Enabled" };
}

async function underNewName(
  kms: Kms,
  { name, type, usage, tags = {} }: NewKey<AnyKeyType>,
  call: Call,
  Origin: sdk.OriginType,
  prepare: Plan["prepare"],
): Promise<KeyDescription> {
  const target = targetOf(name);
  if (!target.alias || target.alias.startsWith("alias/aws/") || target.prefix) {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "A new key is named by an alias such as alias/release. AWS assigns ids and ARNs, and keeps alias/aws/ for itself.",
    );
  }
  const KeySpec = KEY_SPECS[type];
  if (!KeySpec)
    throw new KeyhingeError(
      "UNSUPPORTED",
      `KMS holds no ${type} keys. It has ${Object.keys(KEY_SPECS).join(", ")}.`,
    );
  const KeyUsage = type.startsWith("hmac")
    ? "GENERATE_VERIFY_MAC"
    : usage === "sign"
      ? "SIGN_VERIFY"
      : "ENCRYPT_DECRYPT";
  const input = {
    KeySpec,
    KeyUsage,
    Origin,
    Description: `Made for ${target.alias}`,
    Tags: tagList(checkTags(tags)),
  } as const;
  if (type === "aes-256" && (await kms.regionOf(call, target)).startsWith("cn-")) throw noAesInChina();

  // CreateAlias has the last word. This spares a key that would be made only to be deleted.
  if (await unless(["NOT_FOUND", "PERMISSION_DENIED"], metadataOf(kms, call, target)))
    throw new KeyhingeError(
      "ALREADY_EXISTS",
      "A key, perhaps a deleted one, has this alias. Choose another name.",
    );
  const made = await putIntoService(kms, call, target, { input, prepare, naming: "CreateAlias" });
  return { ...describeMetadata(made), tags };
}

/** True once `key` is enabled and has this id. A policy that goes by alias may not let us look yet. */
async function isReady(kms: Kms, call: Call, key: Target, id: string): Promise<true | undefined> {
  const metadata = await unless(["PERMISSION_DENIED"], metadataOf(kms, call, key));
  return !metadata || (metadata.KeyId === id && metadata.KeyState === "Enabled") || undefined;
}

/** Schedules the deletion of a key that nothing can have used, and gives the error that says so. */
async function abandon(kms: Kms, key: Target, plan: Plan, error: unknown): Promise<unknown> {
  const input = { KeyId: key.keyId, PendingWindowInDays: SHORTEST_WAITING_PERIOD };
  // The call's own deadline may be what has failed.
  const fate = await withDeadline({ timeout: CLEAN_UP_TIMEOUT }, (call) =>
    kms.send(call, key, "ScheduleKeyDeletion", input),
  ).then(
    () => "is scheduled for deletion",
    () => "could not be deleted; schedule its deletion yourself",
  );
  // What is left only lists the unused key as a version.
  await withDeadline({ timeout: CLEAN_UP_TIMEOUT }, async (call) => plan.undo?.(key, call)).catch(() => {});
  if (!(error instanceof KeyhingeError)) return error;
  const note = `The alias is unchanged. The unused new key ${key.keyId} ${fate}.`;
  // The caller has already had its answer.
  if (hasCode(error, "TIMEOUT", "ABORTED")) kms.warn(note);
  return reworded(error, `${error.message} ${note}`);
}

function unconfirmed({ code, message, cause }: KeyhingeError, id: string): KeyhingeError {
  const note = `The alias may yet point at the new key ${id}, so that was kept. Check before you repeat this.`;
  return new KeyhingeError(code, `${message} ${note}`, { cause, retryable: false });
}
