import type { Backend } from "../../src/core/backend.js";
import { mapConcurrently } from "../../src/core/concurrency.js";
import { describeVersion } from "./record.js";
import type { KeyStore } from "./store.js";

const PAGE_SIZE = 256;
const READ_CONCURRENCY = 16;

/** Lists a store's keys by name. The cursor is the last name of the page before. */
export function lister(store: KeyStore): NonNullable<Backend["list"]> {
  // Read once for each listing, not for each page. A listing that overlaps a later one goes on in the later names.
  let names: string[] = [];
  return async ({ cursor, pageSize = PAGE_SIZE, deleted }) => {
    if (cursor === undefined) names = (await store.names()).sort();
    const start = cursor === undefined ? 0 : indexAfter(names, cursor);
    const page = names.slice(start, start + pageSize);
    const next = start + pageSize < names.length ? page.at(-1) : undefined;
    const found = await mapConcurrently(page, READ_CONCURRENCY, async (name) => {
      const listed = await store.peek(name);
      if (!listed || Boolean(listed.record?.deletedAt) !== deleted) return [];
      return [{ name, ...(listed.record && describeVersion(listed.record)) }];
    });
    return { items: found.flat(), next };
  };
}

function indexAfter(sorted: readonly string[], name: string): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as string) <= name) low = middle + 1;
    else high = middle;
  }
  return low;
}
