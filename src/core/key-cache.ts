import type { X509Certificate } from "node:crypto";
import type { Backend, Call, KeyDescription, KeyRef } from "./backend.js";
import { hasCode, type KeyhingeError } from "./errors.js";
import { pagesOf } from "./paging.js";
import { SharedWork } from "./shared-work.js";

const MAX_KEYS = 1000;
const MAX_FACTS_PER_KEY = 256;

/** How many enabled versions are tried for bare bytes. Each may cost a request, except in files. */
const VERSION_LIMIT = { remote: 100, local: 10_000 };

/** A version that cannot be used is looked at again soon, in case somebody has enabled it. */
const UNUSABLE_TTL = 1000;

/** Anybody can present a bad signature, so looking past the cache is rationed for each key. */
const REFRESH_BURST = 3;
const REFRESH_INTERVAL = 5000;

/** The enabled versions of a key, newest first. */
export interface VersionList {
  versions: string[];
  /** Why some may be missing, as the next step for the caller. */
  incomplete?: string;
}

interface Fact {
  value: unknown;
  fetchedAt: number;
  expiresAt: number;
}

/** What is known of one key. Dropping it also orphans its fetches in flight, which may be stale. */
class KnownKey {
  readonly facts = new Map<string, Fact>();
  readonly work = new SharedWork();
  /** Why the last look for new versions gave no answer. */
  failedRefresh: unknown;
  #rationedUntil = 0;

  get<T>(id: string): T | undefined {
    const fact = this.facts.get(id);
    return fact && fact.expiresAt > performance.now() ? (fact.value as T) : undefined;
  }

  set(id: string, value: unknown, fetchedAt: number, ttl: number): void {
    this.facts.delete(id);
    this.facts.set(id, { value, fetchedAt, expiresAt: fetchedAt + ttl });
    if (this.facts.size > MAX_FACTS_PER_KEY) this.facts.delete(this.facts.keys().next().value as string);
  }

  takeRefresh(): boolean {
    const now = performance.now();
    if (this.#rationedUntil - now > (REFRESH_BURST - 1) * REFRESH_INTERVAL) return false;
    this.#rationedUntil = Math.max(this.#rationedUntil, now) + REFRESH_INTERVAL;
    return true;
  }
}

const describedId = (version: string | undefined): string => `key:${version ?? ""}`;
const deniedId = (version: string | undefined): string => `denied:${version ?? ""}`;
const LIST_ID = "versions";
const UNKNOWN_ID = "unknown version";

/** Reads of a backend, cached, bounded and shared between callers. A local backend is read through. */
export class KeyCache {
  readonly #backend: Backend;
  readonly #local: boolean;
  readonly #ttl: number;
  readonly #keys = new Map<string, KnownKey>();

  constructor(backend: Backend, ttl: number) {
    this.#backend = backend;
    this.#local = backend.traits?.local === true;
    this.#ttl = ttl;
  }

  /** A version's description, if it is at hand without a request. */
  peek({ name, version }: KeyRef): KeyDescription | undefined {
    return this.#keys.get(name)?.get(describedId(version));
  }

  /** A version's description. */
  describe(ref: KeyRef, call: Call): Promise<KeyDescription> {
    if (this.#local) return this.#backend.describe(ref, call);
    const known = this.#known(ref.name);
    const cached = known.get<KeyDescription>(describedId(ref.version));
    return cached ? Promise.resolve(cached) : this.#fetchDescription(known, ref, call);
  }

  /** The description, or the refusal. That is remembered, so that a sign-only identity asks only once. */
  describeIfAllowed(ref: KeyRef, call: Call): Promise<KeyDescription | KeyhingeError> {
    if (this.#local) return this.#backend.describe(ref, call);
    const known = this.#known(ref.name);
    const cached =
      known.get<KeyDescription>(describedId(ref.version)) ?? known.get<KeyhingeError>(deniedId(ref.version));
    if (cached) return Promise.resolve(cached);
    return this.#fetchDescription(known, ref, call).catch((error: unknown) => {
      if (!hasCode(error, "PERMISSION_DENIED")) throw error;
      known.set(deniedId(ref.version), error, performance.now(), this.#ttl);
      return error;
    });
  }

  /** The certificates that the backend holds with a version, as `arrange` orders them. */
  async certificates(
    ref: KeyRef,
    call: Call,
    arrange: (found: X509Certificate[]) => X509Certificate[],
  ): Promise<X509Certificate[]> {
    const fetch = async (): Promise<X509Certificate[]> =>
      arrange((await this.#backend.certificates?.(ref, call)) ?? []);
    if (this.#local) return fetch();
    const known = this.#known(ref.name);
    const id = `certificates:${ref.version ?? ""}`;
    return (
      known.get<X509Certificate[]>(id) ??
      known.work.join(id, call, async () => {
        const fetchedAt = performance.now();
        const chain = await fetch();
        known.set(id, chain, fetchedAt, this.#ttl);
        return chain;
      })
    );
  }

  /** The enabled versions. */
  async enabledVersions(name: string, call: Call): Promise<VersionList> {
    if (this.#local) return (await this.#readVersions(name, call)).list;
    const known = this.#known(name);
    return known.get<VersionList>(LIST_ID) ?? this.#fetchVersions(known, name, call);
  }

  /**
   * Looks for versions that another process added, unless that was done after `since` or the ration is
   * spent. What is cached stays in use until the answer is in. False if nothing can have changed.
   */
  async refresh(name: string, since: number, call: Call): Promise<boolean> {
    if (this.#local) return false;
    const known = this.#known(name);
    const isStale = (): boolean => (known.facts.get(LIST_ID)?.fetchedAt ?? -Infinity) < since;
    const newest = (): string | undefined =>
      (known.facts.get(LIST_ID)?.value as VersionList | undefined)?.versions[0];
    const look = (): Promise<VersionList> =>
      this.#fetchVersions(known, name, call).catch((error: unknown) => {
        if (!hasCode(error, "ABORTED")) known.failedRefresh = error;
        throw error;
      });
    const before = newest();
    if (known.work.has(LIST_ID)) await look();
    // A listing that was already under way may predate the rotation. One that shows it saves the ration.
    const inVain = before === undefined || before === newest();
    if (isStale() && inVain && (known.work.has(LIST_ID) || known.takeRefresh())) await look();
    // With the ration spent on failures, "no new version" would pass an outage off as a wrong signature.
    if (known.failedRefresh) throw known.failedRefresh;
    return true;
  }

  /** Notes that a signature named a version that the key does not have. */
  noteUnknownVersion(name: string): void {
    if (!this.#local) this.#known(name).set(UNKNOWN_ID, true, performance.now(), REFRESH_INTERVAL);
  }

  /**
   * Whether to look up a version that a signature names. Soon after a made-up one, the listing is used
   * instead, if it is whole: it finds the same versions without a request for each lie.
   */
  worthLookingUp(ref: KeyRef): boolean {
    const known = this.#keys.get(ref.name);
    if (!known?.get(UNKNOWN_ID) || this.peek(ref)) return true;
    const list = known.get<VersionList>(LIST_ID);
    return !list || list.incomplete !== undefined || list.versions.includes(ref.version as string);
  }

  /** Notes the version that the service used when none was named, which shows a rotation at once. */
  noteCurrent(name: string, version: string): void {
    const current = this.peek({ name });
    if (current && current.version !== version) this.forget(name);
  }

  /** Drops what is known of one key, or of all. */
  forget(name?: string): void {
    if (name === undefined) this.#keys.clear();
    else this.#keys.delete(name);
  }

  /** Drops remembered refusals, so that a permission granted since then is noticed. */
  forgetDenials(name: string): void {
    const facts = this.#keys.get(name)?.facts;
    for (const id of facts?.keys() ?? []) if (id.startsWith(deniedId(undefined))) facts?.delete(id);
  }

  #known(name: string): KnownKey {
    const known = this.#keys.get(name) ?? new KnownKey();
    // Insertion order is the order of use, which only matters once something must go.
    if (this.#keys.size >= MAX_KEYS) this.#keys.delete(name);
    this.#keys.set(name, known);
    if (this.#keys.size > MAX_KEYS) this.#keys.delete(this.#keys.keys().next().value as string);
    return known;
  }

  #fetchDescription(known: KnownKey, ref: KeyRef, call: Call): Promise<KeyDescription> {
    return known.work.join(describedId(ref.version), call, async () => {
      const fetchedAt = performance.now();
      const description = await this.#backend.describe(ref, call);
      const ttl = description.state === "enabled" ? this.#ttl : Math.min(this.#ttl, UNUSABLE_TTL);
      known.set(describedId(description.version), description, fetchedAt, ttl);
      known.set(describedId(ref.version), description, fetchedAt, ttl);
      return description;
    });
  }

  #fetchVersions(known: KnownKey, name: string, call: Call): Promise<VersionList> {
    return known.work.join(LIST_ID, call, async () => {
      const fetchedAt = performance.now();
      const before = known.get<VersionList>(LIST_ID);
      const { list, described, listed } = await this.#readVersions(name, call);
      for (const description of described) {
        if (description.state !== "enabled") known.facts.delete(describedId(description.version));
        else if (description.publicKey)
          known.set(describedId(description.version), description, fetchedAt, this.#ttl);
      }
      const [newest] = list.versions;
      const current = known.get<KeyDescription>(describedId(undefined))?.version;
      const moved = newest !== current && !before?.versions.includes(newest ?? "");
      if (moved || (listed && !list.versions.includes(current ?? "")))
        known.facts.delete(describedId(undefined));
      known.set(LIST_ID, list, fetchedAt, this.#ttl);
      known.failedRefresh = undefined;
      return list;
    });
  }

  async #readVersions(
    name: string,
    call: Call,
  ): Promise<{ list: VersionList; described: KeyDescription[]; listed: boolean }> {
    const backend = this.#backend;
    const limit = VERSION_LIMIT[this.#local ? "local" : "remote"];
    const list: VersionList = { versions: [] };
    const described: KeyDescription[] = [];
    const readPage = backend.versions?.bind(backend);
    try {
      for await (const page of readPage ? pagesOf((cursor) => readPage(name, cursor, call)) : []) {
        for (const description of page) {
          if (description.state === "enabled" && list.versions.length === limit) {
            list.incomplete = `Only the newest ${limit} enabled versions were tried: pass version to use an older one.`;
            return { list, described, listed: false };
          }
          described.push(description);
          if (description.state === "enabled") list.versions.push(description.version);
        }
      }
      if (readPage) return { list, described, listed: true };
    } catch (error) {
      if (!hasCode(error, "PERMISSION_DENIED")) throw error;
      list.incomplete =
        "Older versions were not tried, because this identity may not list them: pass version.";
    }
    // Without a listing, only the current version can show that the key was rotated.
    const current = await backend.describe({ name }, call).catch((error: unknown) => {
      if (!hasCode(error, "PERMISSION_DENIED")) throw error;
    });
    if (current?.state === "enabled") list.versions.push(current.version);
    return { list, described: current ? [current] : [], listed: false };
  }
}
