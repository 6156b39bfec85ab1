import { afterAll } from "vitest";
import { startAwsFake } from "../fakes/aws/index.js";
import { describeConformance } from "../support/conformance.js";
import { remoteContract } from "../support/remote-contract.js";

const { uri, options, close } = await startAwsFake();
afterAll(close);

describeConformance("AWS KMS's fake", {
  uri,
  options,
  keyTypes: ["rsa-2048", "ec-p256", "ec-p384", "ec-p521", "ec-secp256k1", "ed25519", "aes-256", "hmac-256"],
});

const { secretAccessKey, sessionToken } = options.credentials;
remoteContract("AWS KMS", { start: startAwsFake, secrets: [secretAccessKey, sessionToken] });
