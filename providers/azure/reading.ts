// The operations that only look at keys.
import type { X509Certificate } from "node:crypto";
import type * as Keys from "@azure/keyvault-keys";
import type { Call, KeyDescription, KeyRef, ListRequest, Page } from "../../src/core/backend.js";
import { type ErrorCode, hasCode } from "../../src/core/errors.js";
import { certificateFrom } from "../../src/keydata/plain-der.js";
import { checkVersion } from "./address.js";
import { describeKey, describeProperties } from "./descriptions.js";
import { malformedReply } from "./refusals.js";
import type { Step, Vault } from "./vault.js";

const MAX_PAGE_SIZE = 25;

/** The result of `work`, or undefined if it fails with one of these codes. */
export function unless<Result>(work: Promise<Result>, ...codes: ErrorCode[]): Promise<Result | undefined> {
  return work.catch((error: unknown) => (hasCode(error, ...codes) ? undefined : Promise.reject(error)));
}

/** Makes a request that answers with a key, and describes that. */
export function keyFrom(
  vault: Vault,
  step: Step,
  request: (client: Keys.KeyClient) => Promise<Keys.KeyVaultKey>,
): Promise<KeyDescription> {
  return vault.keys(step, async (client, last) => describeKey(await request(client), last()));
}

/** One version, or the current one. */
export function readKey(vault: Vault, { name, version }: KeyRef, call: Call): Promise<KeyDescription> {
  return keyFrom(vault, { call, permission: "get" }, (client) =>
    client.getKey(name, { version: checkVersion(version) }),
  );
}

/** One page of a listing. The cursor is the service's link, which the SDK follows but does not give out. */
export function readPage<Item, Mapped>(
  vault: Vault,
  call: Call,
  { cursor, pageSize }: Pick<ListRequest, "cursor" | "pageSize">,
  listing: (client: Keys.KeyClient) => Keys.PagedAsyncIterableIterator<Item>,
  map: (item: Item) => Mapped,
): Promise<Page<Mapped>> {
  const settings = { continuationToken: cursor, maxPageSize: pageSize && Math.min(pageSize, MAX_PAGE_SIZE) };
  return vault.keys({ call, permission: "list" }, async (client, last) => {
    const page = await listing(client).byPage(settings).next();
    const { nextLink } = last();
    return { items: ((page.value ?? []) as Item[]).map(map), next: nextLink ? String(nextLink) : undefined };
  });
}

/** One page of the live or the deleted keys. */
export function listKeys(
  vault: Vault,
  request: ListRequest,
  call: Call,
): Promise<Page<{ name: string } & Partial<KeyDescription>>> {
  const entry = (properties: Keys.KeyProperties): { name: string } => ({
    name: properties.name,
    ...describeProperties(properties),
  });
  return request.deleted
    ? readPage(
        vault,
        call,
        request,
        (client) => client.listDeletedKeys(),
        (key) => entry(key.properties),
      )
    : readPage(vault, call, request, (client) => client.listPropertiesOfKeys(), entry);
}

/** The certificate of the same name and version. Its issuers are only in the secret, with the private key. */
export async function readCertificate(vault: Vault, key: KeyRef, call: Call): Promise<X509Certificate[]> {
  if (vault.address.managedHsm) return [];
  const path = `/certificates/${key.name}/${checkVersion(key.version) ?? ""}`;
  const found = await unless(
    vault.request({ call, permission: "certificates/get" }, "GET", path),
    "NOT_FOUND",
  ).catch(async (error: unknown) => {
    // A key that belongs to no certificate has none, whatever this identity may read.
    const read =
      hasCode(error, "PERMISSION_DENIED") && (await unless(readKey(vault, key, call), "PERMISSION_DENIED"));
    if (!read || read.details?.managed) throw error;
    return undefined;
  });
  // One that waits for its issuer has no content yet.
  if (!found?.cer) return [];
  try {
    return [certificateFrom(Buffer.from(String(found.cer), "base64"))];
  } catch {
    throw malformedReply();
  }
}
