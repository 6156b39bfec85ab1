import { createHash, randomBytes } from "node:crypto";
import { CryptographyClient } from "@azure/keyvault-keys";
import { openProvider } from "keyhinge";
import { compareSigning, startInChild } from "../remote-signing.mjs";

export default async function azure() {
  const fake = await startInChild("test/fakes/azure/index.ts", "startAzureFake");
  const provider = await openProvider(fake.uri, fake.options);
  const { version } = await provider.create("bench", { type: "rsa-2048" });
  const token = { token: fake.options.accessToken, expiresOnTimestamp: Date.now() + 3_600_000 };
  const sdk = new CryptographyClient(
    `${fake.endpoint}/keys/bench/${version}`,
    { getToken: async () => token },
    { allowInsecureConnection: true, disableChallengeResourceVerification: true },
  );
  const message = randomBytes(256);
  const digest = () => createHash("sha256").update(message).digest();
  await compareSigning("Azure rsa-2048", provider.key("bench"), message, {
    name: "@azure/keyvault-keys",
    sign: async () => (await sdk.sign("RS256", digest())).result,
    verify: async (signature) => (await sdk.verify("RS256", digest(), signature)).result,
  });
  await provider.close();
  fake.close();
}
