// Flags that several commands share, and the reading of their values.
import { findAlgorithm, parseAlgorithm } from "../core/algorithms.js";
import { quote } from "../core/text.js";
import { type Flags, UsageError } from "./command.js";

/** What every command takes. */
export const GLOBAL_FLAGS = {
  json: { help: "Print the result as JSON" },
  quiet: { short: "q", help: "Print no notes or progress" },
  timeout: { value: "DURATION", help: "The deadline of each call to a service (default 30s)" },
  help: { short: "h", help: "Show this help" },
} as const satisfies Flags;

/** `--key`, for `cli.key`. */
export const KEY = {
  short: "k",
  value: "KEY",
  help: "The key's URI or path (default $KEYHINGE_KEY)",
} as const;

/** A repeatable `--key`, for `cli.keys`. */
export const KEYS = { ...KEY, many: true } as const;

/** `--output`, for `cli.output` or `cli.write`. */
export const OUTPUT = {
  short: "o",
  value: "OUT",
  help: "The file to write (default standard output)",
} as const;

/** `--algorithm`, for {@link algorithmOf}. */
export const ALGORITHM = {
  value: "NAME",
  help: "A JOSE name such as PS256 (default the key's own)",
} as const;

/** `--version`. */
export const VERSION = { value: "VERSION", help: "One version of the key" } as const;

/** The algorithm that `--algorithm` names, if it was given. Whether it fits is for the key to say. */
export function algorithmOf<Name extends string>(name: string | undefined): Name | undefined {
  try {
    return (name === undefined ? undefined : (findAlgorithm(name) ?? parseAlgorithm(name))) as
      | Name
      | undefined;
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
}

const SECONDS: Readonly<Record<string, number>> = { ms: 0.001, s: 1, m: 60, h: 3600, d: 86_400 };

/** The seconds in a duration such as `500ms`, `30s`, `15m`, `12h` or `90d`. A bare number is seconds. */
export function secondsOf(flag: string, text: string): number {
  const [, count, unit = "s"] = /^(\d{1,10}(?:\.\d+)?)(ms|s|m|h|d)?$/.exec(text) ?? [];
  const seconds = Number(count) * (SECONDS[unit] ?? 0);
  if (seconds > 0) return seconds;
  throw new UsageError(`--${flag} takes a duration such as 30s, 15m, 12h or 90d, not ${quote(text)}.`);
}

/** A date as `2030-01-31` (midnight UTC), or with a time and its zone. */
export function dateOf(flag: string, text: string): Date {
  const day = /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/.exec(text)?.[1];
  // Date takes 30 February for a day in March.
  if (day && new Date(day).toJSON()?.startsWith(day) && new Date(text).toJSON()) return new Date(text);
  throw new UsageError(`--${flag} takes a date such as 2030-01-31 or 2030-01-31T12:00Z, not ${quote(text)}.`);
}

/** The record that a repeated `--flag NAME=VALUE` spells. */
export function recordOf(flag: string, pairs: readonly string[]): Record<string, string> {
  const record = new Map<string, string>();
  for (const pair of pairs) {
    const equals = pair.indexOf("=");
    if (equals <= 0) throw new UsageError(`--${flag} takes NAME=VALUE, not ${quote(pair)}.`);
    const name = pair.slice(0, equals);
    if (record.has(name)) throw new UsageError(`--${flag} gives ${quote(name)} twice. Keep one.`);
    record.set(name, pair.slice(equals + 1));
  }
  return Object.fromEntries(record);
}

/** A number above zero. */
export function numberOf(flag: string, text: string): number {
  if (/^\d{1,10}(\.\d+)?$/.test(text) && Number(text) > 0) return Number(text);
  throw new UsageError(`--${flag} takes a number above zero, not ${quote(text)}.`);
}
