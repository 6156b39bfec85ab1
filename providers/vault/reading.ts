// Versions, certificates and listings.
import { X509Certificate } from "node:crypto";
import type { Call, KeyDescription, KeyRef, ListRequest, Page } from "../../src/core/backend.js";
import { mapConcurrently } from "../../src/core/concurrency.js";
import { hasCode } from "../../src/core/errors.js";
import { isMissingKey } from "./errors.js";
import { describeVersion, versionsOf } from "./keys.js";
import type { Transit } from "./transit.js";

/** One reply holds every version. Parsing is the cost, and the core tries no more than this many. */
const PARSED_PUBLIC_KEYS = 100;

const PAGE_SIZE = 1000;
const READ_CONCURRENCY = 8;

type Listed = { name: string } & Partial<KeyDescription>;

/** All versions of a key, in one page. */
export async function versions(transit: Transit, name: string, call: Call): Promise<Page<KeyDescription>> {
  const key = await transit.readForUse(call, name);
  return {
    items: versionsOf(key).map((version, index) => describeVersion(key, version, index < PARSED_PUBLIC_KEYS)),
  };
}

/** The chain that `set-certificate` stored with a version. */
export async function certificates(transit: Transit, ref: KeyRef, call: Call): Promise<X509Certificate[]> {
  const key = await transit.read(call, ref.name);
  const entry = key.keys?.[describeVersion(key, ref.version, false).version];
  const chain = (typeof entry === "object" && entry.certificate_chain) || "";
  return (chain.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? []).map(
    (pem) => new X509Certificate(pem),
  );
}

/** A page of names. The listing shows no state, so finding the deleted keys takes a request for each key. */
export async function list(transit: Transit, request: ListRequest, call: Call): Promise<Page<Listed>> {
  const { cursor, deleted, pageSize = PAGE_SIZE } = request;
  const after = cursor ? `&after=${encodeURIComponent(cursor)}` : "";
  const path = `keys?list=true&limit=${pageSize}${after}`;
  const { keys = [] } = await transit.send(call, { method: "GET", path, capability: "list" }).catch(
    // An empty mount answers as for a missing key.
    (error: unknown) => (isMissingKey(error) ? { keys: [] } : Promise.reject(error)),
  );
  const all = keys as string[];
  // HashiCorp's Vault does not page: it gives every name, whatever it is asked.
  const page = cursor && all.some((name) => name <= cursor) ? [] : all;
  const next = page.length === pageSize ? page.at(-1) : undefined;
  // The wrapping key for imports shows as a folder.
  const names = page.filter((name) => !name.endsWith("/"));
  if (!deleted) return { items: names.map((name) => ({ name })), next };

  const described = await mapConcurrently(names, READ_CONCURRENCY, (name) =>
    transit.read(call, name).then(
      (key): Listed[] => (key.soft_deleted ? [{ name, ...describeVersion(key, undefined, false) }] : []),
      (error: unknown) => (hasCode(error, "NOT_FOUND", "PERMISSION_DENIED") ? [] : Promise.reject(error)),
    ),
  );
  return { items: described.flat(), next };
}
