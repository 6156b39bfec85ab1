// One file, so that each emulator starts once.
import { afterAll, describe, test } from "vitest";
import { exception } from "../../fakes/aws/index.js";
import { describeConformance } from "../../support/conformance.js";
import { remoteContract } from "../../support/remote-contract.js";
import { DEPARTURES } from "../departures.js";
import { localStackMissing, miniStackMissing, startLocalStack, startMiniStack } from "../support/aws.js";
import { startRelay } from "../support/relay.js";
import { againstBareSdk } from "./bare-sdk.js";

for (const [name, missing, start] of [
  ["LocalStack", localStackMissing, startLocalStack],
  ["MiniStack", miniStackMissing, startMiniStack],
] as const) {
  if (missing()) {
    test.skip(name);
    continue;
  }
  const server = await start();
  afterAll(server.close);
  // Some departures are answered with 500, which would be retried for seconds and then open the breaker.
  const options = { ...server.options, retry: false, breaker: false } as const;
  describeConformance(name, { uri: server.uri, options }, DEPARTURES[name]);
  describe(`${name} and the bare SDK`, () => againstBareSdk(server));

  // The requests are the same for both, and this one answers thousands much sooner.
  if (name !== "MiniStack") continue;
  remoteContract(`${name}, through a relay that counts and spoils requests,`, {
    async start() {
      const { url, faults, close } = await startRelay(server.endpoint, {
        see({ headers }) {
          const operation = String(headers["x-amz-target"]).replace("TrentService.", "");
          return { operation, creates: operation === "CreateKey" };
        },
        throttled: exception("Throttling"),
        unavailable: exception("DependencyTimeout", "", 503),
      });
      const credentials = { accessKeyId: "test", secretAccessKey: "a-planted-secret-key" };
      return { uri: server.uri.replace(server.endpoint, url), options: { credentials }, faults, close };
    },
    secrets: ["a-planted-secret-key"],
  });
}
