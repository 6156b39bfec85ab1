import { afterAll } from "vitest";
import { startCscFake } from "../fakes/csc/index.js";
import { describeConformance } from "../support/conformance.js";
import { remoteContract } from "../support/remote-contract.js";

const fakes = {
  "2.0 at SCAL 2": await startCscFake(),
  "1.0.4 at SCAL 1, with raw ECDSA": await startCscFake({ version: 1, scal: 1, multisign: 3, ecdsa: "raw" }),
};
afterAll(() => Promise.all(Object.values(fakes).map((fake) => fake.close())));

for (const [title, { uri, options, signing }] of Object.entries(fakes)) {
  const keys = [...signing.credentials.keys()];
  describeConformance(`CSC ${title}, on the fake`, { uri, options, keys, missingKey: "absent" });
}

// Signatures that need a PIN go one at a time, so the bound on concurrency shows only without one.
remoteContract("CSC", {
  start: () => startCscFake({ auth: "none" }),
  secrets: (fake) => fake.secrets(),
  key: "rsa",
  requestsPerSign: 2,
  unrepeatable: ({ operation }) => ["credentials/authorize", "signatures/signHash"].includes(operation),
});
