import type { Key } from "../core/api.js";
import { wrongType } from "../core/bytes.js";

/** Whether a value is a `Key`. Told by shape, since a key may come from another copy of the package. */
export function isKey(value: unknown): value is Key {
  return typeof (value as Partial<Key> | undefined)?.resolve === "function" && "uri" in (value as object);
}

/** Refuses what is not a `Key`, such as a URI or a promise that was not awaited. */
export function checkKey(value: unknown, what = "The key"): asserts value is Key {
  if (!isKey(value)) throw wrongType(what, "a Key from `await openKey(uri)`", value);
}

/** One value or several, as a list. */
export function listOf<T>(value: T | readonly T[] | undefined): readonly T[] {
  if (value === undefined) return [];
  return Array.isArray(value) ? value : [value as T];
}

/** One key or several, checked, each once. */
export function keysOf(value: Key | readonly Key[] | undefined): Key[] {
  const keys = [...new Set(listOf(value))];
  for (const key of keys) checkKey(key, "Each key");
  return keys;
}
