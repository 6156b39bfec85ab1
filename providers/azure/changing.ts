// The operations that change, delete and bring back keys.
import type { BackendChanges, Call, KeyDescription, KeyRef } from "../../src/core/backend.js";
import { mapConcurrently } from "../../src/core/concurrency.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { checkVersion } from "./address.js";
import { describeKey } from "./descriptions.js";
import { keyFrom, readKey, unless } from "./reading.js";
import { checkRotationPeriod, writeRotationPeriod } from "./rotation-policy.js";
import { checkTags, dateAttributes, keyOperations } from "./settings.js";
import type { Vault } from "./vault.js";
import { listVersions } from "./versions.js";

const WRITE_CONCURRENCY = 4;

/** `update`. The service keeps every setting but the rotation policy on a version. */
export async function update(
  vault: Vault,
  key: KeyRef,
  changes: BackendChanges,
  call: Call,
): Promise<KeyDescription> {
  const { name, version } = key;
  const { rotationPeriod, ...own } = changes;
  const { enabled, tags, operations } = own;
  checkTags(tags);
  checkRotationPeriod(vault, rotationPeriod);
  if (version && rotationPeriod !== undefined)
    throw new KeyhingeError("UNSUPPORTED", "rotationPeriod is the whole key's. Set it without a version.");
  const keyOps = operations && keyOperations(operations);
  const attributes = dateAttributes(await withoutIdleRemovals(vault, key, own, call));
  // Listed first, so that an identity that may not list is refused before half of the key has changed.
  const everyVersion = enabled !== undefined && !version ? await listVersions(vault, name, call) : [];

  if (rotationPeriod !== undefined)
    await writeRotationPeriod(vault, { name, isNew: false }, rotationPeriod, call);
  const changed =
    Object.keys(own).length === 0
      ? await readKey(vault, key, call)
      : await keyFrom(vault, { call, permission: "update", attributes }, (client) =>
          client.updateKeyProperties(name, checkVersion(version) ?? "", { enabled, tags, keyOps }),
        );
  const behind = everyVersion.filter(
    (other) => other.version !== changed.version && (other.state === "enabled") !== enabled,
  );
  await mapConcurrently(behind, WRITE_CONCURRENCY, (other) =>
    vault.keys({ call, permission: "update" }, (client) =>
      client.updateKeyProperties(name, other.version, { enabled }),
    ),
  );
  return { ...changed, rotationPeriod: rotationPeriod ?? undefined };
}

/** Removing a date writes a stand-in, which a version that has none must be spared. */
async function withoutIdleRemovals(
  vault: Vault,
  key: KeyRef,
  dates: BackendChanges,
  call: Call,
): Promise<BackendChanges> {
  const { notBefore, expiresAt } = dates;
  if (notBefore !== null && expiresAt !== null) return dates;
  const now = await unless(readKey(vault, key, call), "PERMISSION_DENIED", "KEY_DISABLED");
  if (!now) return dates;
  return {
    notBefore: notBefore ?? (now.notBefore && notBefore),
    expiresAt: expiresAt ?? (now.expiresAt && expiresAt),
  };
}

/** `delete`. Returns once the key can be recovered or purged, if this identity may see that. */
export async function deleteKey(vault: Vault, name: string, call: Call): Promise<void> {
  // The SDK's pollers cannot be given a deadline, and the one for recovery reads the key first.
  const { recoveryId } = await vault.request({ call, permission: "delete" }, "DELETE", `/keys/${name}`);
  if (!recoveryId) return;
  await whenThere(vault, call, () =>
    vault.keys({ call, permission: "get" }, (client) => client.getDeletedKey(name)),
  );
}

/** `recover`. Returns once the key works, if this identity may see that. */
export async function recover(vault: Vault, name: string, call: Call): Promise<KeyDescription> {
  const reply = await vault.request({ call, permission: "recover" }, "POST", `/deletedkeys/${name}/recover`);
  const recovered = await whenThere(vault, call, () => readKey(vault, { name }, call));
  return recovered || describeKey(await vault.parseKey(name, reply), reply);
}

async function whenThere<Result>(
  vault: Vault,
  call: Call,
  read: () => Promise<Result>,
): Promise<Result | false> {
  return vault.poll(call, () =>
    unless(read(), "NOT_FOUND").catch((error: unknown) =>
      hasCode(error, "PERMISSION_DENIED", "KEY_DISABLED") ? false : Promise.reject(error),
    ),
  );
}
