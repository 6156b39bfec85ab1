import { expect, onTestFinished } from "vitest";
import { openProvider } from "../../src/index.js";
import { startAzureFake } from "../fakes/azure/index.js";

export async function collect<Item>(items: AsyncIterable<Item>) {
  const all: Item[] = [];
  for await (const item of items) all.push(item);
  return all;
}

export const failure = (work: Promise<unknown>) =>
  work.then(
    () => expect.unreachable("the call succeeded"),
    (error) => error,
  );

/** Opens a provider until the test ends. */
export async function opened(uri: string, options: object) {
  const provider = await openProvider(uri, { retry: { initialDelay: 1 }, ...options });
  onTestFinished(() => provider.close());
  return provider;
}

/** A fake until the test ends, a provider that may do everything, and a way to open one that may do less. */
export async function vault(options: Parameters<typeof startAzureFake>[0] = {}) {
  const fake = await startAzureFake(options);
  onTestFinished(fake.close);
  return {
    fake,
    admin: await opened(fake.uri, fake.options),
    as: (...permissions: string[]) => opened(fake.uri, { accessToken: fake.grant(permissions) }),
    /** The operations that the service sees during `work`. */
    async during(work: () => Promise<unknown>) {
      const before = fake.faults.count();
      await work();
      return fake.faults.requests.slice(before).map(({ operation }) => operation);
    },
  };
}
