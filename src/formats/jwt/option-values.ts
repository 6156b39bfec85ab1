import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { listOf } from "../key-arguments.js";

const UNIT_SECONDS: Readonly<Record<string, number>> = { "": 1, s: 1, m: 60, h: 3600, d: 86_400, w: 604_800 };

/** An option that is a number of seconds, or a duration such as "15m". */
export function secondsOf(value: unknown, option: string): number | undefined {
  if (value === undefined) return undefined;
  const [, count, unit = ""] = (typeof value === "string" && /^(\d{1,12})([smhdw]?)$/.exec(value)) || [];
  const seconds = count ? Number(count) * (UNIT_SECONDS[unit] as number) : value;
  if (typeof seconds === "number" && Number.isFinite(seconds) && seconds >= 0) return seconds;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `${option} must be a number of seconds, or a duration such as "30s", "15m", "12h" or "7d".`,
  );
}

/** An option that is a string or a list of them. */
export function namesOf(value: unknown, option: string): readonly string[] | undefined {
  if (value === undefined) return undefined;
  const names = listOf(value);
  if (names.every((name) => typeof name === "string")) return names;
  throw wrongType(option, "a string or a list of strings", value);
}
