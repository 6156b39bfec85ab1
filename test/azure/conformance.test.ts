import { afterAll } from "vitest";
import { startAzureFake } from "../fakes/azure/index.js";
import { describeConformance } from "../support/conformance.js";
import { remoteContract } from "../support/remote-contract.js";

const vault = await startAzureFake();
const hsm = await startAzureFake({ hsm: true });
afterAll(() => Promise.all([vault.close(), hsm.close()]));
vault.store.addCertificate("certified");

describeConformance("Azure Key Vault", { uri: vault.uri, options: vault.options, keys: ["certified"] });
describeConformance("Azure Managed HSM", {
  uri: hsm.uri,
  options: hsm.options,
  keyTypes: ["ec-p256", "rsa-2048", "aes-256", "hmac-256"],
});

remoteContract("Azure", {
  start: () => startAzureFake({ hsm: true }),
  secrets: (fake) => [fake.options.accessToken],
});
