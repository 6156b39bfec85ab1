import { generateKeyPairSync } from "node:crypto";
import { describeConformance } from "../support/conformance.js";
import { tempFolder } from "../support/files.js";

const quickTypes = ["rsa-2048", "ec-p256", "ed25519", "aes-256", "hmac-256"] as const;
const password = "correct horse";

describeConformance("memory:", { uri: "memory:", persistent: false });
describeConformance("memory: with a password", {
  uri: "memory:",
  options: { password },
  persistent: false,
  keyTypes: ["ec-p256", "aes-256"],
});
describeConformance("file:", { uri: tempFolder(), keyTypes: quickTypes });
describeConformance("file: with a password", {
  uri: tempFolder(),
  options: { password },
  keyTypes: quickTypes.slice(1),
});

const pem = { type: "pkcs8", format: "pem" } as const;
process.env.KEYHINGE_TEST_RSA = String(
  generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export(pem),
);
process.env.KEYHINGE_TEST_EC = String(
  generateKeyPairSync("ec", { namedCurve: "P-384" }).privateKey.export(pem),
);
describeConformance("env:", { uri: "env:", keys: ["KEYHINGE_TEST_RSA", "KEYHINGE_TEST_EC"] });
