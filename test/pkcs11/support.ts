import { expect, onTestFinished } from "vitest";
import { keyObjects, startPkcs11Fake } from "../fakes/pkcs11/index.js";
import { certifiedKeys } from "../support/certified-keys.js";

/** A fake for one test, by default with the key `ec`. The test fails if it would have crashed a real module. */
export function fakeToken(token: object = {}, device: object = {}) {
  const fake = startPkcs11Fake({ objects: keyObjects(certifiedKeys.p256.key, "ec", "01"), ...token }, device);
  onTestFinished(async () => {
    await fake.close();
    expect(fake.device.crashes).toEqual([]);
  });
  return fake;
}

/** Starts the same call many times, and gives how many ended in each way. */
export async function outcomesOf(count: number, call: (index: number) => Promise<unknown>) {
  const outcomes: Record<string, number> = {};
  for (const result of await Promise.allSettled(Array.from({ length: count }, (_, index) => call(index)))) {
    const outcome = result.status === "fulfilled" ? "ok" : result.reason.code;
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
  }
  return outcomes;
}

export async function collect<T>(items: AsyncIterable<T>) {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}
