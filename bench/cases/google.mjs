import { createHash, randomBytes } from "node:crypto";
import { KeyManagementServiceClient } from "@google-cloud/kms";
import { googleAuthLibrary, grpc } from "google-gax";
import { openProvider } from "keyhinge";
import { rates, report } from "../measure.mjs";
import { compareSign, startInChild } from "../remote-signing.mjs";

export default async function googleKms() {
  const fake = await startInChild("test/fakes/google/index.ts", "startGoogleFake");
  const provider = await openProvider(fake.uri, fake.options);
  const sdk = new KeyManagementServiceClient({
    apiEndpoint: "127.0.0.1",
    port: fake.port,
    sslCreds: grpc.credentials.createInsecure(),
    authClient: new googleAuthLibrary.PassThroughClient(),
  });
  // The baseline does the least that works: a ready header, and no checksums.
  const authorized = () => ({
    otherArgs: { headers: { authorization: `Bearer ${fake.options.accessToken}` } },
  });
  const versionOf = (key) => `${fake.ring}/cryptoKeys/${key}/cryptoKeyVersions/1`;
  const data = randomBytes(256);
  const digest = () => ({ sha256: createHash("sha256").update(data).digest() });
  const against = "@google-cloud/kms";

  // The fake signs fastest with Ed25519, which leaves the clients' own cost most exposed.
  for (const [type, input] of Object.entries({
    ed25519: () => ({ data }),
    "rsa-2048": () => ({ digest: digest() }),
  })) {
    await provider.create(type, { type });
    const bare = () => sdk.asymmetricSign({ name: versionOf(type), ...input() }, authorized());
    await compareSign(`Google ${type}`, () => provider.sign(type, data), bare, against);
  }

  // The only verification that the service has is of a MAC.
  await provider.create("mac", { type: "hmac-256" });
  const { signature: mac } = await provider.sign("mac", data);
  const signed = await provider.sign("rsa-2048", data);
  const result = await rates(
    () => provider.verify("rsa-2048", data, signed),
    () => sdk.macVerify({ name: versionOf("mac"), data, mac }, authorized()),
  );
  report("Google rsa-2048: local verify", result, { against: `${against} macVerify` });
  await Promise.all([provider.close(), sdk.close()]);
  fake.close();
}
