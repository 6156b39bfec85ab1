import { afterEach, beforeEach } from "vitest";
import { startAwsFake } from "../fakes/aws/index.js";
import { openForTest } from "../support/opened.js";

/** A fresh fake for each test. */
export function useAwsFake() {
  const fake = {} as Awaited<ReturnType<typeof startAwsFake>>;
  const warnings: string[] = [];
  beforeEach(async () => {
    Object.assign(fake, await startAwsFake());
    warnings.length = 0;
  });
  afterEach(() => fake.close());
  const onEvent = (event) => event.type === "warning" && warnings.push(event.message);
  return {
    fake,
    warnings,
    open: (options = {}) =>
      openForTest(fake.uri, {
        ...fake.options,
        retry: { attempts: 3, initialDelay: 0 },
        breaker: false,
        onEvent,
        ...options,
      }),
    /** Narrows the identity's policy to these operations, and starts counting afresh. */
    allowOnly(...operations: string[]) {
      fake.hooks.allows = ({ operation }) => operations.includes(operation);
      fake.faults.clear();
    },
    /** The operations asked for since the last look. */
    asked: () => fake.faults.requests.splice(0).map(({ operation }) => operation),
    /** The state of every key, oldest first. */
    states: () => [...fake.kms.keys.values()].map(({ metadata }) => metadata.KeyState),
  };
}
