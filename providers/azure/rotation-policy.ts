// `rotationPeriod` in terms of a key's rotation policy, whose other parts are left as they are.
import type * as Keys from "@azure/keyvault-keys";
import type { Call, KeyDescription } from "../../src/core/backend.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { unless } from "./reading.js";
import type { Vault } from "./vault.js";

const DAY = 86_400;
const DAYS: Readonly<Record<string, number>> = { Y: 365, M: 30, W: 7, D: 1 };

/** A Managed HSM takes no policy without an expiry, so there this one stands for none. */
const NO_EXPIRY = "P100Y";

/** Refuses a period that the service cannot keep, before anything is changed. */
export function checkRotationPeriod(vault: Vault, seconds: number | null | undefined): void {
  const shortest = vault.address.managedHsm ? 28 : 7;
  if (!seconds || (seconds % DAY === 0 && seconds >= shortest * DAY)) return;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `The service rotates after whole days, ${shortest} or more. Give rotationPeriod as a multiple of ${DAY} seconds.`,
  );
}

/** The period of a key, if it has one and this identity may know. A certificate's key has no policy. */
export async function readRotationPeriod(
  vault: Vault,
  name: string,
  key: KeyDescription,
  call: Call,
): Promise<number | undefined> {
  if (key.details?.managed) return undefined;
  const policy = await unless(readPolicy(vault, name, call), "PERMISSION_DENIED", "NOT_FOUND");
  const rotate = policy?.lifetimeActions?.find(({ action }) => action === "Rotate");
  if (!rotate) return undefined;
  const seconds = rotate.timeAfterCreate
    ? secondsIn(rotate.timeAfterCreate)
    : secondsIn(policy?.expiresIn) - secondsIn(rotate.timeBeforeExpiry);
  return seconds > 0 ? seconds : undefined;
}

/** Whether a key has a policy. An identity that may not look is taken at its word. */
export async function hasRotationPolicy(vault: Vault, name: string, call: Call): Promise<boolean> {
  try {
    const { expiresIn, lifetimeActions } = await readPolicy(vault, name, call);
    return Boolean(expiresIn || lifetimeActions?.length);
  } catch (error) {
    if (hasCode(error, "NOT_FOUND", "PERMISSION_DENIED")) return error.code !== "NOT_FOUND";
    throw error;
  }
}

/** Sets or removes the period. A new key has no policy to keep, so none is read. */
export async function writeRotationPeriod(
  vault: Vault,
  { name, isNew }: { name: string; isNew: boolean },
  seconds: number | null,
  call: Call,
): Promise<void> {
  const policy = isNew ? undefined : await unless(readPolicy(vault, name, call), "NOT_FOUND");
  const { managedHsm } = vault.address;
  let expiresIn = policy?.expiresIn || undefined;
  if (managedHsm && (expiresIn ?? NO_EXPIRY) === NO_EXPIRY) expiresIn = seconds ? NO_EXPIRY : undefined;
  // A vault adds its default notice to every policy, but documents that one in a request needs an expiry.
  const lifetimeActions = (policy?.lifetimeActions ?? []).filter(
    ({ action, timeBeforeExpiry }) => action !== "Rotate" && (expiresIn || timeBeforeExpiry !== "P30D"),
  );
  if (seconds) lifetimeActions.unshift({ action: "Rotate", timeAfterCreate: `P${seconds / DAY}D` });
  await vault.keys({ call, permission: "setrotationpolicy" }, (client) =>
    client.updateKeyRotationPolicy(name, { expiresIn, lifetimeActions }),
  );
}

function readPolicy(vault: Vault, name: string, call: Call): Promise<Keys.KeyRotationPolicy> {
  return vault.keys({ call, permission: "getrotationpolicy" }, (client) => client.getKeyRotationPolicy(name));
}

/** The date part of an ISO 8601 duration. */
function secondsIn(duration: string | undefined): number {
  const parts = String(duration)
    .replace(/T.*/, "")
    .matchAll(/(\d{1,6})([YMWD])/g);
  return [...parts].reduce((sum, [, count, unit = ""]) => sum + Number(count) * (DAYS[unit] ?? 0) * DAY, 0);
}
