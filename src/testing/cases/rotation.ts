import assert from "node:assert/strict";
import type { Key } from "../../index.js";
import { accepts, assertAccepts, assertWorks, collect, ifSupported, produce, refuses } from "../checks.js";
import type { Case, Fixture, Kind } from "../fixture.js";
import * as outside from "../outside.js";

const isSecret = ({ type }: Kind): boolean => type === "aes-256" || type === "hmac-256";

/** `rotate` and versions. */
export function* rotationCases(fixture: Fixture): Generator<Case> {
  if (!fixture.has("rotate")) return;
  const { changes, secretKeyVersions } = fixture.capabilities;
  for (const kind of fixture.families)
    yield [`${kind.label}: rotation strands nothing`, () => strandsNothing(fixture, kind)];

  const versioned = fixture.families.filter((kind) => secretKeyVersions || !isSecret(kind));
  const [first] = versioned;
  if (!first) return;
  if (fixture.target.persistent !== false)
    yield ["rotate: is noticed by another process", () => noticed(fixture, first)];
  if (changes.includes("enabled")) yield ["update: disables one version", () => disablesOne(fixture, first)];
  // Some services have a primary version for AES keys only.
  const primary = versioned.find(({ type }) => type === "aes-256") ?? first;
  if (changes.includes("primaryVersion"))
    yield ["update: makes an older version primary", () => makesPrimary(fixture, primary)];
}

async function strandsNothing(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(kind);
  const oldest = await produce(key, kind.usage);
  const products = [oldest];
  for (const _ of [1, 2]) {
    const info = await key.rotate();
    assert.deepEqual([info.type, info.state], [kind.type, "enabled"]);
    const product = await produce(key, kind.usage);
    assert.equal(product.version, info.version, "The version that rotate gave is not the one in use.");
    assert.equal(product.algorithm, oldest.algorithm);
    products.unshift(product);
  }
  for (const product of products) {
    await assertAccepts(key, product, "After rotation");
    await fixture.cold(key, (cold) => assertAccepts(cold, product, "After rotation, in another process"));
  }
  if (isSecret(kind) && !fixture.capabilities.secretKeyVersions) return;

  const versions = products.map(({ version }) => version);
  assert.equal(new Set(versions).size, 3, "rotate gave no new version.");
  const listed = (await collect(key.versions())).map(({ version }) => version);
  assert.deepEqual(listed, versions, `versions gave ${listed.join(", ")}, not ${versions.join(", ")}.`);
  if (!isSecret(kind)) await assertDistinctKeys(key, versions);
  else if ("signature" in oldest)
    assert.notDeepEqual(
      { ...products[0], version: oldest.version },
      oldest,
      "The new version has the old secret.",
    );

  const pinned = await produce(key, kind.usage, { version: oldest.version });
  assert.equal(
    pinned.version,
    oldest.version,
    "The version that was asked for is not the one that was used.",
  );
  await assertAccepts(key, pinned, "With a version pinned");
}

async function assertDistinctKeys(key: Key, versions: string[]): Promise<void> {
  const publicKeys = await Promise.all(versions.map((version) => key.publicKey({ version })));
  assert.equal(
    new Set(publicKeys.map(outside.fingerprint)).size,
    versions.length,
    "Two versions are one key.",
  );
}

async function noticed(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(kind);
  const before = await assertWorks(key, kind.usage, "Before rotation");
  const after = await fixture.cold(key, async (other) => {
    await other.rotate();
    return produce(other, kind.usage);
  });
  await assertAccepts(key, after, "After another process rotated it");
  await assertAccepts(key, before, "After another process rotated it");
}

async function disablesOne(fixture: Fixture, kind: Kind): Promise<string | undefined> {
  const key = await fixture.create(kind);
  const old = await assertWorks(key, kind.usage, "Before rotation");
  const { version } = old;
  await key.rotate();
  if (!(await ifSupported(key.update({ version, enabled: false })))) {
    await assertAccepts(key, old, "After the refused update");
    return "only a whole key can be disabled, and this is refused";
  }
  assert.equal((await key.info({ version })).state, "disabled");
  await refuses(produce(key, kind.usage, { version }), "KEY_DISABLED", "Use of the disabled version");
  await refuses(accepts(key, old, "result"), "KEY_DISABLED", "A result of the disabled version");
  if (kind.usage === "sign")
    assert(!(await accepts(key, old, "bytes")), "The disabled version still verifies.");
  await assertWorks(key, kind.usage, "With an older version disabled");
  await key.update({ version, enabled: true });
  await assertAccepts(key, old, "After it was enabled again");
  return undefined;
}

async function makesPrimary(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(kind);
  const { version } = await key.info();
  await key.rotate();
  const newer = await produce(key, kind.usage);
  await key.update({ primaryVersion: version });
  assert.equal((await key.info()).version, version);
  assert.equal((await assertWorks(key, kind.usage, "After the change")).version, version);
  await assertAccepts(key, newer, "With an older version primary");
}
