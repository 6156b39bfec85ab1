import { afterAll } from "vitest";
import { startGoogleFake } from "../fakes/google/index.js";
import { describeConformance } from "../support/conformance.js";
import { remoteContract } from "../support/remote-contract.js";

const fake = await startGoogleFake();
afterAll(() => fake.close());

describeConformance("Google Cloud KMS, on the fake", fake);

remoteContract("Google Cloud KMS", {
  start: startGoogleFake,
  secrets: ({ options }) => [options.accessToken],
});
