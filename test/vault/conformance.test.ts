import { afterAll } from "vitest";
import { startVaultFake } from "../fakes/vault/index.js";
import { describeConformance } from "../support/conformance.js";
import { remoteContract } from "../support/remote-contract.js";

const [vault, openbao] = [await startVaultFake(), await startVaultFake({ openbao: true })];
afterAll(() => Promise.all([vault.close(), openbao.close()]));

describeConformance("Vault's fake", {
  uri: vault.uri,
  options: vault.options,
  keyTypes: ["rsa-2048", "ec-p256", "ec-p384", "ec-p521", "ed25519", "aes-256", "hmac-256"],
});
describeConformance("OpenBao's fake", { uri: openbao.uri, options: openbao.options, keyTypes: ["ec-p256"] });

remoteContract("Vault", { start: startVaultFake, secrets: (fake) => [fake.options.token] });
