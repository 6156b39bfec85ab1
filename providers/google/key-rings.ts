// Key rings, which hold keys and have no place in the common interface.
import type { KeyProvider } from "../../src/core/api.js";
import type { Call, Page } from "../../src/core/backend.js";
import { wrongType } from "../../src/core/bytes.js";
import { withDeadline } from "../../src/core/deadline.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { CALL_OPTIONS, checkOptionNames } from "../../src/core/options.js";
import { pagesOf } from "../../src/core/paging.js";
import type { CallOptions } from "../../src/core/types.js";
import { dateOf, type Reply } from "./methods.js";
import { childName, idOf } from "./names.js";
import type { Service } from "./service.js";

/** A key ring. */
export interface KeyRingInfo {
  name: string;
  /** The URI that opens it as a provider. */
  uri: string;
  createdAt: Date | undefined;
}

/** The key rings of one project and location. */
export interface KeyRings {
  /** Every key ring, fetched a page at a time. */
  list(options?: CallOptions): AsyncIterable<KeyRingInfo>;
  /** One key ring, or `NOT_FOUND`. */
  info(name: string, options?: CallOptions): Promise<KeyRingInfo>;
  /** Makes a key ring, which can never be deleted. An existing name is `ALREADY_EXISTS`. */
  create(name: string, options?: CallOptions): Promise<KeyRingInfo>;
}

/** What a backend lends to {@link keyRings}. */
export interface Place {
  readonly service: Service;
  readonly location: string;
  uriOf(resource: string): string;
}

/** By the vendor's client, which is all of its backend that a provider gives out. */
export const places = new WeakMap<object, Place>();

/**
 * The key rings in a provider's location, under its credentials and remote policy.
 *
 * @example
 * const location = await openProvider("gcpkms://projects/acme/locations/global");
 * const { uri } = await keyRings(location).create("release");
 */
export function keyRings(provider: KeyProvider): KeyRings {
  if (typeof provider?.client !== "function")
    throw wrongType("The provider", "the result of openProvider", provider);
  const run = async <Result>(
    options: CallOptions,
    work: (place: Place, call: Call) => Promise<Result>,
  ): Promise<Result> => {
    checkOptionNames(options, CALL_OPTIONS);
    const place =
      provider.uri.startsWith("gcpkms:") && places.get((await provider.client(options)) as object);
    if (!place) throw new KeyhingeError("UNSUPPORTED", "Only Cloud KMS has key rings. Open a gcpkms: URI.");
    const timeout = options.timeout ?? place.service.timeout;
    return withDeadline({ ...options, timeout }, (call) => work(place, call));
  };
  return {
    async *list(options = {}) {
      for await (const page of pagesOf((cursor) =>
        run(options, (place, call) => listPage(place, cursor, call)),
      ))
        yield* page;
    },
    info: (id, options = {}) =>
      run(options, async (place, call) => {
        const name = childName(place.location, "keyRings", id);
        return toInfo(place, await place.service.call(call, "getKeyRing", { name }));
      }),
    create: (keyRingId, options = {}) =>
      run(options, async (place, call) => {
        childName(place.location, "keyRings", keyRingId);
        const request = { parent: place.location, keyRingId, keyRing: {} };
        return toInfo(place, await place.service.call(call, "createKeyRing", request));
      }),
  };
}

async function listPage(place: Place, pageToken: string | undefined, call: Call): Promise<Page<KeyRingInfo>> {
  const page = await place.service.call(call, "listKeyRings", { parent: place.location, pageToken });
  return {
    items: (page.keyRings ?? []).map((ring) => toInfo(place, ring)),
    next: page.nextPageToken || undefined,
  };
}

function toInfo(place: Place, ring: Reply<"getKeyRing">): KeyRingInfo {
  const name = idOf(ring);
  return { name, uri: place.uriOf(`${place.location}/keyRings/${name}`), createdAt: dateOf(ring.createTime) };
}
