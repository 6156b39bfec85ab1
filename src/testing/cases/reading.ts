import assert from "node:assert/strict";
import { algorithmsFor, defaultAlgorithm } from "../../core/algorithms.js";
import { type Key, openKey } from "../../index.js";
import { assertAccepts, collect, MESSAGE, produce, refuses, usageOf } from "../checks.js";
import type { Case, Fixture, Kind, Subject } from "../fixture.js";
import * as outside from "../outside.js";

/** Descriptions, URIs, certificates and listings. */
export function* readingCases(fixture: Fixture): Generator<Case> {
  for (const { label, kind, key } of fixture.subjects) {
    yield [`${label}: is described truly`, async () => described(await key(), kind)];
    if (!kind) yield [`${label}: has its own certificate first`, async () => certified(await key())];
  }
  if (fixture.target.persistent !== false)
    yield ["uri: opens the same key again", () => reopened(fixture, fixture.subjects[0] as Subject)];
  if (!fixture.has("list")) return;
  yield ["list: gives each key once, however it is paged", () => paged(fixture)];
  yield ["list: gives details when asked", () => detailed(fixture, fixture.subjects[0] as Subject)];
}

async function described(key: Key, kind: Kind | undefined): Promise<void> {
  const info = await key.info();
  assert.deepEqual([info.name, info.uri, info.state], [key.name, key.uri, "enabled"]);
  if (kind) assert.equal(info.type, kind.type);
  const unfit = info.algorithms.filter((algorithm) => !algorithmsFor(info.type).includes(algorithm));
  assert.deepEqual(unfit, [], `The key lists ${unfit.join(", ")}, which its type cannot do.`);
  if (info.createdAt) assert(Number.isFinite(info.createdAt.getTime()), "createdAt is no date.");

  const usage = kind?.usage ?? (await usageOf(key));
  const product = await produce(key, usage);
  assert.equal(product.algorithm, defaultAlgorithm(info.algorithms, usage));
  assert.equal(product.version, info.version, "The version that was used is not the one that info gives.");
  const versions = (await collect(key.versions())).map(({ version }) => version);
  assert(versions.includes(info.version), "versions lacks the current one.");
  assert.equal((await key.info({ version: info.version })).version, info.version);

  if (/^(aes|hmac|x?chacha)/.test(info.type))
    return refuses(key.publicKey(), "UNSUPPORTED", "publicKey of a secret key");
  const publicKey = await key.publicKey();
  assert.equal(publicKey.type, "public", "publicKey gives more than the public key.");
  assert.equal(outside.typeOf(publicKey), info.type);
  if (kind) assert.deepEqual(await key.certificates(), []);
}

async function certified(key: Key): Promise<string | undefined> {
  const [leaf] = await key.certificates();
  if (!leaf) return "the key has no certificate";
  assert.equal(outside.fingerprint(leaf.publicKey), outside.fingerprint(await key.publicKey()));
  if ((await usageOf(key)) !== "sign") return undefined;
  const { algorithm, signature, certificates: [signer = leaf] = [] } = await key.sign(MESSAGE);
  assert(
    outside.verifies(signer.publicKey, algorithm, MESSAGE, signature),
    "The signature does not verify under the first certificate that came with it.",
  );
  return undefined;
}

async function reopened({ target }: Fixture, subject: Subject): Promise<void> {
  const key = await subject.key();
  const product = await produce(key, await usageOf(key));
  const again = await openKey(key.uri, target.options);
  try {
    assert.equal(again.uri, key.uri);
    await assertAccepts(again, product, "Opened by its URI");
  } finally {
    await again.close();
  }
}

async function paged(fixture: Fixture): Promise<void> {
  const [kind] = fixture.kinds;
  const expected = (fixture.target.keys ?? []).map((name) => fixture.provider.key(name).uri);
  for (const role of kind ? ["", "other", "third"] : [])
    expected.push((await fixture.shared(kind as Kind, role)).uri);
  for (const pageSize of [undefined, 2]) {
    const listed = (await collect(fixture.provider.list({ pageSize }))).map(({ uri }) => uri);
    for (const uri of expected) {
      const times = listed.filter((entry) => entry === uri).length;
      assert.equal(times, 1, `With pageSize ${pageSize}, ${uri} is listed ${times} times.`);
    }
  }
}

async function detailed({ provider }: Fixture, subject: Subject): Promise<void> {
  const info = await (await subject.key()).info();
  for await (const { uri, type, version, state } of provider.list({ details: true })) {
    if (uri === info.uri)
      return assert.deepEqual([type, version, state], [info.type, info.version, info.state]);
  }
  assert.fail(`${info.uri} is not listed.`);
}
