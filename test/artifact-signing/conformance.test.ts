import { afterAll } from "vitest";
import { startArtifactSigningFake } from "../fakes/artifact-signing/index.js";
import { describeConformance } from "../support/conformance.js";
import { remoteContract } from "../support/remote-contract.js";

for (const curve of [undefined, "P-384"]) {
  const { uri, options, profile, close } = await startArtifactSigningFake({ curve });
  afterAll(close);
  describeConformance(`Artifact Signing with ${curve ?? "RSA"}`, { uri, options, keys: [profile] });
}

remoteContract("Artifact Signing", {
  start: startArtifactSigningFake,
  secrets: (fake) => [fake.options.accessToken],
  key: "release",
  requestsPerSign: 2,
  unrepeatable: ({ operation }) => operation === "submit",
});
