import { readKey, type TokenKey } from "./keys.js";
import { pickVersion } from "./lifecycle.js";
import { findVersions } from "./objects.js";
import type { Session } from "./session.js";
import type { Token } from "./token.js";
import { formatAttributes, type Selector } from "./uri.js";

const MAX_ENTRIES = 4096;

/** Handles are a connection's own, so they go when it does. Providers on one token share them, and changes. */
const caches = new WeakMap<Token, Map<string, { key: TokenKey; readAt: number }>>();

/** A version of a key: as it was read within the last `maxAge` milliseconds, or else from the token. */
export async function keyOn(
  session: Session,
  selector: Selector,
  version: string | undefined,
  maxAge: number,
): Promise<TokenKey> {
  // Held from here on, so that what is read during a change ends up in a cache that has been dropped.
  const cache = caches.get(session.token) ?? new Map();
  caches.set(session.token, cache);
  const name = formatAttributes(selector);
  const readAt = performance.now();
  const cached = session.loggedIn ? cache.get(`${name} ${version}`) : undefined;
  if (cached && readAt - cached.readAt < maxAge) return cached.key;

  cache.delete(`${name} ${version}`);
  const key = await readKey(session, pickVersion((await findVersions(session, selector)).versions, version));
  if (cache.size >= MAX_ENTRIES) cache.clear();
  for (const alias of new Set([version, key.version])) {
    // A disabled key is read again each time, in case it has been enabled.
    if (session.loggedIn && key.uses.size > 0) cache.set(`${name} ${alias}`, { key, readAt });
    else cache.delete(`${name} ${alias}`);
  }
  return key;
}

/** Drops the handles that are cached for a token. */
export function forgetKeys(token: Token): void {
  caches.delete(token);
}
