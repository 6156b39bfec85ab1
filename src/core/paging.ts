import type { Page } from "./backend.js";
import { KeyhingeError } from "./errors.js";

/** The pages of a listing, each fetched only when it is wanted. */
export async function* pagesOf<Item>(
  fetch: (cursor: string | undefined) => Promise<Page<Item>>,
): AsyncGenerator<Item[]> {
  const seen = new Set<string>();
  let cursor: string | undefined;
  do {
    const page: Page<Item> = await fetch(cursor);
    yield page.items;
    cursor = page.next;
    if (cursor && seen.size === seen.add(cursor).size) {
      throw new KeyhingeError(
        "INTEGRITY",
        "The service's listing repeats a page and would never end. Try again later.",
      );
    }
  } while (cursor);
}
