// Requests are counted, not timed: they are what grows with a service's keys and versions.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { mapConcurrently } from "../../src/core/concurrency.js";
import { type KeyProvider, openProvider } from "../../src/index.js";
import { collect } from "../../src/testing/checks.js";
import { startAwsFake } from "../fakes/aws/index.js";
import { startAzureFake } from "../fakes/azure/index.js";
import { startGoogleFake } from "../fakes/google/index.js";
import { startVaultFake } from "../fakes/vault/index.js";

const KEYS = 10_000;
const VERSIONS = 1000;
/** Azure's pages are the smallest. */
const KEYS_ON_A_PAGE = 25;

describe.each([
  ["AWS", startAwsFake],
  ["Azure", startAzureFake],
  ["Google", () => startGoogleFake({ generationDelay: 0, pageSize: 1000 })],
  ["Vault", startVaultFake],
])("%s", { timeout: 600_000 }, (_, start) => {
  let fake: any;
  let keys: KeyProvider;
  async function within<T>(requests: number, work: () => Promise<T>) {
    fake.faults.clear();
    const result = await work();
    expect(fake.faults.count()).toBeLessThanOrEqual(requests);
    return result;
  }
  beforeAll(async () => {
    fake = await start();
    keys = await openProvider(fake.uri, fake.options);
  });
  afterAll(async () => {
    await keys.close();
    await fake.close();
  });

  test("with 1,000 versions, listing is in proportion, and using the key costs no more", async () => {
    const key = keys.key("old");
    await key.create({ type: "ec-p256" });
    const first = await key.sign("data");
    for (let count = 1; count < VERSIONS; count++) await key.rotate();
    // On AWS a version is a key, with a description and tags to read.
    const versions = await within(2 * VERSIONS, () => collect(key.versions()));
    expect(new Set(versions.map(({ version }) => version)).size).toBe(VERSIONS);
    await within(3, () => key.sign("data"));
    await within(1, () => key.sign("data"));
    expect(await within(1.2 * VERSIONS, () => key.verify("data", first))).toBe(true);
  });

  test("10,000 keys are listed a page at a time", async () => {
    const names = Array.from({ length: KEYS }, (_, index) => `key-${index}`);
    await mapConcurrently(names, 32, (name) => keys.create(name, { type: "ec-p256" }));
    const listed = await within((1.1 * KEYS) / KEYS_ON_A_PAGE, () => collect(keys.list()));
    expect(
      listed
        .map(({ name }) => name)
        .filter((name) => name.startsWith("key-"))
        .sort(),
    ).toEqual(names.sort());
  });
});
