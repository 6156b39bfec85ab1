import { afterAll, test } from "vitest";
import { describeConformance } from "../../support/conformance.js";
import { DEPARTURES } from "../departures.js";
import { localStackMissing, miniStackMissing, startLocalStack, startMiniStack } from "../support/aws.js";

for (const [name, missing, start] of [
  ["LocalStack", localStackMissing, startLocalStack],
  ["MiniStack", miniStackMissing, startMiniStack],
] as const) {
  if (missing()) test.skip(name);
  else {
    const { uri, options, close } = await start();
    afterAll(close);
    // Some departures are answered with 500, which would be retried for seconds and then open the breaker.
    describeConformance(
      name,
      { uri, options: { ...options, retry: false, breaker: false } },
      DEPARTURES[name],
    );
  }
}
