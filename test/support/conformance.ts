import { afterAll, describe, expect, test } from "vitest";
import { type ConformanceTarget, openConformanceSuite } from "../../src/testing/index.js";

/** The cases that a server is known to fail, by name, each with the reason. */
export type Departures = Record<string, string>;

/** Passes only if the case fails. */
export async function expectDeparture(run: () => Promise<unknown>) {
  await expect(run(), "it passes now, so take it out of the departures").rejects.toThrow();
}

/**
 * Runs the conformance suite. The provider is opened while tests are collected, so start a fake or server
 * with a top-level await, not in `beforeAll`. A listed departure that passes, or names no case, fails.
 */
export function describeConformance(title: string, target: ConformanceTarget, departures: Departures = {}) {
  describe(title, async () => {
    const suite = await openConformanceSuite(target);
    afterAll(async () => expect(await suite.close(), "keys that could not be deleted").toEqual([]));

    const names = suite.cases.map(({ name }) => name);
    const unknown = Object.keys(departures).filter((name) => !names.includes(name));
    if (unknown.length > 0) throw new Error(`These departures name no case: ${unknown.join("; ")}`);

    for (const { name, run } of suite.cases) {
      const reason = departures[name];
      if (reason === undefined) test(name, async () => void (await run()));
      else test(`${name} [departs: ${reason}]`, () => expectDeparture(run));
    }
  });
}
