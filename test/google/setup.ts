import { afterAll, afterEach } from "vitest";
import { openProvider } from "../../providers/google/index.js";
import { startGoogleFake } from "../fakes/google/index.js";

/** A fake for one test file, and providers on it that are closed after each test. */
export async function googleForTests(settings?: Parameters<typeof startGoogleFake>[0]) {
  const fake = await startGoogleFake(settings);
  const opened: { close(): Promise<void> }[] = [];
  let count = 0;

  /** `credentials` replaces the fake's own, which may do everything. */
  async function open(options: object = {}, credentials: object = fake.options, uri = fake.uri) {
    const retry = { initialDelay: 1, maxDelay: 5 };
    const provider = await openProvider(uri, { retry, timeout: 100_000, ...credentials, ...options });
    opened.push(provider);
    return provider;
  }

  afterEach(async () => {
    fake.faults.clear();
    Object.assign(fake.tamper, { request: undefined, reply: undefined, throttleDetails: undefined });
    await Promise.all(opened.splice(0).map((provider) => provider.close()));
  });
  afterAll(() => fake.close());

  return {
    fake,
    open,
    /** A provider whose identity has only these permissions. */
    openAs: (...permissions: string[]) => open({}, { accessToken: fake.identities.token(permissions) }),
    /** A new key, after which the count of requests starts again. */
    async newKey(settings: any, options?: object) {
      const key = (await open(options)).key(`key-${++count}`);
      await key.create(settings);
      fake.faults.clear();
      return key;
    },
    /** The methods called so far. */
    called: () => fake.faults.requests.map(({ operation }) => operation),
    /** The service's own records of a key's versions, oldest first. */
    versionsOf: (name: string) => fake.store.all(`${fake.ring}/cryptoKeys/${name}/cryptoKeyVersions`),
  };
}

export async function collect<T>(items: AsyncIterable<T>) {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}
