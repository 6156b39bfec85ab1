import type * as sdk from "@aws-sdk/client-kms";
import type { Call, KeyDescription, ListRequest, Page } from "../../src/core/backend.js";
import { mapConcurrently } from "../../src/core/concurrency.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { pagesOf } from "../../src/core/paging.js";
import type { Kms } from "./kms.js";
import { nameOf, targetOf } from "./names.js";
import { metadataOf, unless } from "./service.js";
import { describeMetadata } from "./specs.js";

const MAX_ALIASES_PER_PAGE = 100;
const MAX_KEYS_PER_PAGE = 1000;
const MAX_OPEN_LISTINGS = 16;
const READ_CONCURRENCY = 8;

type Listed = { name: string } & Partial<KeyDescription>;
type Cursor = [listing: number, part: "aliases" | "keys", marker?: string | null];

/** Lists the aliases, and then by id the keys that have none. Keys that AWS manages are left out. */
export class Listing {
  readonly #kms: Kms;
  /** For each listing under way, the keys that its aliases have named. */
  readonly #aliased = new Map<number, Set<string>>();
  #count = 0;

  constructor(kms: Kms) {
    this.#kms = kms;
  }

  /** One page. The listings show no state, so finding the deleted keys takes a request for each key. */
  async page(request: ListRequest, call: Call): Promise<Page<Listed>> {
    const page = await this.#names(request, call);
    if (!request.deleted) return page;
    const described = await mapConcurrently(page.items, READ_CONCURRENCY, async ({ name }) => {
      const metadata = await unless(
        ["NOT_FOUND", "PERMISSION_DENIED"],
        metadataOf(this.#kms, call, targetOf(name)),
      );
      return { name, ...(metadata && describeMetadata(metadata)) };
    });
    return { items: described.filter(({ state }) => state === "deleted"), next: page.next };
  }

  async #names({ cursor, pageSize = Infinity, deleted }: ListRequest, call: Call): Promise<Page<Listed>> {
    const [listing, part, marker]: Cursor = cursor ? JSON.parse(cursor) : [this.#start(), "aliases"];
    const cursorTo = (...rest: [Cursor[1], string?]): string => JSON.stringify([listing, ...rest]);
    if (part === "aliases") {
      const { items, next } = await this.#aliases(call, marker ?? undefined, pageSize);
      for (const { TargetKeyId = "" } of items) this.#aliased.get(listing)?.add(TargetKeyId);
      const own = items.filter(
        ({ AliasName, TargetKeyId }) => TargetKeyId && !AliasName?.startsWith("alias/aws/"),
      );
      return {
        items: own.map(({ AliasName = "", TargetKeyId }) => ({
          name: nameOf(AliasName),
          version: TargetKeyId,
        })),
        next: next ? cursorTo("aliases", next) : cursorTo("keys"),
      };
    }
    const aliased = this.#aliased.get(listing) ?? (await this.#allAliased(call));
    const Limit = Math.min(pageSize, deleted ? MAX_ALIASES_PER_PAGE : MAX_KEYS_PER_PAGE);
    const reply = await this.#kms.send(call, {}, "ListKeys", { Limit, Marker: marker ?? undefined });
    const next = markerOf(reply);
    if (!next) this.#aliased.delete(listing);
    const ids = (reply.Keys ?? []).flatMap(({ KeyId }) => (KeyId && !aliased.has(KeyId) ? KeyId : []));
    return { items: ids.map((id) => ({ name: id, version: id })), next: next && cursorTo("keys", next) };
  }

  /** A caller may abandon a listing, so only the latest are kept. */
  #start(): number {
    this.#aliased.set(++this.#count, new Set());
    this.#aliased.delete(this.#count - MAX_OPEN_LISTINGS);
    return this.#count;
  }

  async #allAliased(call: Call): Promise<Set<string>> {
    const ids = new Set<string>();
    for await (const page of pagesOf((marker) => this.#aliases(call, marker, Infinity)))
      for (const { TargetKeyId = "" } of page) ids.add(TargetKeyId);
    return ids;
  }

  async #aliases(
    call: Call,
    Marker: string | undefined,
    pageSize: number,
  ): Promise<Page<sdk.AliasListEntry>> {
    const Limit = Math.min(pageSize, MAX_ALIASES_PER_PAGE);
    const reply = await this.#kms.send(call, {}, "ListAliases", { Limit, Marker });
    return { items: reply.Aliases ?? [], next: markerOf(reply) };
  }
}

function markerOf({
  Truncated,
  NextMarker,
}: Pick<sdk.ListKeysResponse, "Truncated" | "NextMarker">): string | undefined {
  if (!Truncated || NextMarker) return NextMarker;
  throw new KeyhingeError(
    "INTEGRITY",
    "The listing is cut short, and names no next page. Try a larger pageSize.",
  );
}
