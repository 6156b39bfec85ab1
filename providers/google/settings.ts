// Tags and rotation periods as a key's fields.
import type { NewKey } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";
import { templateFor } from "./algorithms.js";
import type { CryptoKey } from "./methods.js";

const MAX_LABELS = 64;
const LABEL_NAME = /^[\p{Ll}\p{Lo}][\p{Ll}\p{Lo}\p{N}_-]{0,62}$/u;
const LABEL_VALUE = /^[\p{Ll}\p{Lo}\p{N}_-]{0,63}$/u;
const DAY = 86_400;
const MAX_PERIOD = 36_500 * DAY;

/** The fields of a schedule, for an update mask. */
export const SCHEDULE_PATHS = ["rotation_period", "next_rotation_time"];

/** Tags, if Cloud KMS can keep them as labels. */
export function labelsOf(tags: Record<string, string>): Record<string, string> {
  const entries = Object.entries(tags);
  if (entries.length > MAX_LABELS) {
    const message = `Cloud KMS keeps at most ${MAX_LABELS} tags, and there are ${entries.length}. Leave some out.`;
    throw new KeyhingeError("LIMIT_EXCEEDED", message);
  }
  const [unfit] = entries.find(([name, value]) => !LABEL_NAME.test(name) || !LABEL_VALUE.test(value)) ?? [];
  if (unfit === undefined) return tags;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `The tag ${quote(unfit)} cannot be a Cloud KMS label. In its name and its value use up to 63 lower-case letters, digits, hyphens and underscores, and begin the name with a letter.`,
  );
}

/** A schedule whose first rotation is one period from now. */
export function scheduleOf(period: number, { purpose }: CryptoKey): CryptoKey {
  requireSymmetric("rotationPeriod", purpose, "Call rotate on a schedule of your own.");
  if (period < DAY || period > MAX_PERIOD) {
    const message = `Cloud KMS takes a rotationPeriod from one day (${DAY} seconds) to 100 years. Pass it in seconds.`;
    throw new KeyhingeError("INVALID_ARGUMENT", message);
  }
  return {
    rotationPeriod: { seconds: period },
    nextRotationTime: { seconds: Math.ceil(Date.now() / 1000) + period },
  };
}

/** Refuses a setting that only symmetric encryption keys have. */
export function requireSymmetric(setting: string, purpose: CryptoKey["purpose"], wayOut: string): void {
  if (purpose !== "ENCRYPT_DECRYPT")
    throw new KeyhingeError("UNSUPPORTED", `In Cloud KMS only aes-256 keys have a ${setting}. ${wayOut}`);
}

/** The record of a key that is about to be made. */
export function recordFor(key: NewKey<string>): CryptoKey {
  const template = templateFor(key);
  return {
    ...template,
    ...(key.tags && { labels: labelsOf(key.tags) }),
    ...(key.rotationPeriod && scheduleOf(key.rotationPeriod, template)),
  };
}
