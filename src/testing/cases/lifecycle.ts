import assert from "node:assert/strict";
import type { ErrorCode, Key, KeyListing } from "../../index.js";
import {
  accepts,
  assertAccepts,
  assertWorks,
  collect,
  MESSAGE,
  type Product,
  produce,
  refuses,
} from "../checks.js";
import type { Case, Fixture, Kind } from "../fixture.js";

/** Creating, disabling, deleting and bringing back. */
export function* lifecycleCases(fixture: Fixture): Generator<Case> {
  const [first] = fixture.kinds;
  if (!first) return;
  yield ["create: never replaces a key", () => neverReplaces(fixture, first)];
  if (fixture.capabilities.changes.includes("enabled")) {
    const encrypting = fixture.kinds.find(({ usage }) => usage === "encrypt") ?? first;
    for (const kind of new Set([first, encrypting]))
      yield [`${kind.label}: is disabled and enabled again`, () => disables(fixture, kind)];
  }
  if (fixture.has("delete", "recover"))
    yield ["delete: can be undone by recover", () => recovers(fixture, first)];
  else if (fixture.has("delete"))
    yield ["delete: demands consent where it is final", () => finalDelete(fixture, first)];
  if (fixture.has("delete", "purge"))
    yield ["purge: destroys only a deleted key", () => purges(fixture, first)];
  if (fixture.has("backup", "restore", "delete"))
    yield ["restore: brings back every version of a backup", () => restores(fixture, first)];
}

async function neverReplaces(fixture: Fixture, kind: Kind): Promise<void> {
  const { type, usage } = kind;
  const key = fixture.unused();
  const created = await key.create({ type, usage });
  assert.deepEqual([created.name, created.type, created.state], [key.name, type, "enabled"]);
  const before = await produce(key, usage);
  await refuses(key.create({ type, usage }), "ALREADY_EXISTS", "create over a key");
  const versions = (await collect(key.versions())).map(({ version }) => version);
  assert.deepEqual(versions, [created.version], "The refused create added a version.");
  await fixture.cold(key, (cold) => assertAccepts(cold, before, "After the refused create"));
}

/** Asserts that a key is out of use, also where the core leaves it to the service to say so. */
async function assertRefusesUse(
  fixture: Fixture,
  key: Key,
  earlier: Product,
  code: ErrorCode,
): Promise<void> {
  const signs = "signature" in earlier;
  await refuses(produce(key, signs ? "sign" : "encrypt"), code, "Use of the key");
  for (const form of ["result", "bytes"] as const)
    await refuses(accepts(key, earlier, form), code, `Reading the ${form} of earlier work`);
  const unread = (cold: Key): Promise<unknown> =>
    signs ? cold.sign(MESSAGE, { algorithm: earlier.algorithm }) : cold.decrypt(earlier);
  await refuses(fixture.cold(key, unread), code, "Use of the key by another process");
}

async function disables(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(kind);
  const before = await assertWorks(key, kind.usage, "At first");
  assert.equal((await key.update({ enabled: false })).state, "disabled");
  assert.equal((await key.info()).state, "disabled");
  await assertRefusesUse(fixture, key, before, "KEY_DISABLED");
  assert.equal((await key.update({ enabled: true })).state, "enabled");
  await assertAccepts(key, before, "Enabled again");
  await assertWorks(key, kind.usage, "Enabled again");
}

async function listing({ provider }: Fixture, key: Key, deleted: boolean): Promise<KeyListing | undefined> {
  for await (const entry of provider.list({ deleted })) if (entry.uri === key.uri) return entry;
  return undefined;
}

async function recovers(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(kind);
  const before = await assertWorks(key, kind.usage, "At first");
  await key.delete();
  await assertRefusesUse(fixture, key, before, "NOT_FOUND");
  if (fixture.has("list")) {
    // A service whose listing shows no state cannot leave the key out without a request for each.
    const { state = "deleted" } = (await listing(fixture, key, false)) ?? {};
    assert.equal(state, "deleted", `The deleted key is listed as ${state}.`);
    assert(await listing(fixture, key, true), "The deleted key is not listed as deleted.");
  }
  await refuses(
    key.create({ type: kind.type, usage: kind.usage }),
    "ALREADY_EXISTS",
    "create over a deleted key",
  );
  assert.equal((await key.recover()).state, "enabled");
  await assertAccepts(key, before, "Recovered");
  await assertWorks(key, kind.usage, "Recovered");
}

async function finalDelete(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(kind);
  await refuses(key.delete(), "INVALID_ARGUMENT", "delete without consent");
  const before = await assertWorks(key, kind.usage, "After the refused delete");
  await key.delete({ permanent: true });
  await assertRefusesUse(fixture, key, before, "NOT_FOUND");
  if (fixture.has("list")) assert(!(await listing(fixture, key, false)), "The deleted key is listed.");
}

async function purges(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(kind);
  await refuses(key.purge(), ["NOT_FOUND", "INVALID_ARGUMENT"], "purge of a live key");
  await assertWorks(key, kind.usage, "After the refused purge");
  await key.delete();
  await key.purge();
  await refuses(key.info(), "NOT_FOUND", "info of a purged key");
  await refuses(key.recover(), "NOT_FOUND", "recover of a purged key");
}

async function restores(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(
    kind,
    fixture.capabilities.settings.includes("exportable") ? { exportable: true } : {},
  );
  const products = [await produce(key, kind.usage)];
  if (fixture.has("rotate")) {
    await key.rotate();
    products.push(await produce(key, kind.usage));
  }
  const backup = await key.backup();
  await refuses(key.restore(backup), "ALREADY_EXISTS", "restore over a key");
  await key.delete({ permanent: true });
  await refuses(
    key.restore(MESSAGE),
    ["INVALID_KEY_DATA", "INVALID_ARGUMENT"],
    "restore of what is no backup",
  );
  assert.equal((await key.restore(backup)).state, "enabled");
  for (const product of products) await assertAccepts(key, product, "Restored");
  await assertWorks(key, kind.usage, "Restored");
}
