import { hash, randomBytes } from "node:crypto";
import { KMS } from "@aws-sdk/client-kms";
import { openProvider } from "keyhinge/aws";
import { compareSigning, startInChild } from "../remote-signing.mjs";

export default async function aws() {
  const { uri, options, endpoint, region, close } = await startInChild(
    "test/fakes/aws/index.ts",
    "startAwsFake",
  );
  const provider = await openProvider(uri, options);
  const sdk = new KMS({ endpoint, region, credentials: { ...options.credentials } });
  const message = randomBytes(256);
  // The fake signs fastest with Ed25519, which leaves the clients' own cost most exposed.
  const requests = {
    ed25519: () => ({ KeyId: "alias/ed25519", SigningAlgorithm: "ED25519_SHA_512", Message: message }),
    "rsa-2048": () => ({
      KeyId: "alias/rsa-2048",
      SigningAlgorithm: "RSASSA_PKCS1_V1_5_SHA_256",
      MessageType: "DIGEST",
      Message: hash("sha256", message, "buffer"),
    }),
  };
  for (const [type, request] of Object.entries(requests)) {
    await provider.create(type, { type });
    await compareSigning(`AWS ${type}`, provider.key(type), message, {
      name: "@aws-sdk/client-kms",
      sign: async () => (await sdk.sign(request())).Signature,
      verify: async (Signature) => (await sdk.verify({ ...request(), Signature })).SignatureValid,
    });
  }
  await provider.close();
  sdk.destroy();
  close();
}
