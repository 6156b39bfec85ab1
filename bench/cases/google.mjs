import { spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { pathToFileURL } from "node:url";
import { KeyManagementServiceClient } from "@google-cloud/kms";
import { googleAuthLibrary, grpc } from "google-gax";
import { openProvider } from "keyhinge";
import { compile, rates, report } from "../measure.mjs";

/** The fake has a process of its own, so that its work is not counted as either client's. */
async function startFake() {
  const script = `
    import { startGoogleFake } from ${JSON.stringify(pathToFileURL(await compile("test/fakes/google/index.ts")))};
    const { uri, options, ring, port } = await startGoogleFake();
    process.on("disconnect", process.exit).send({ uri, options, ring, port });`;
  const stdio = ["ignore", "inherit", "inherit", "ipc"];
  const child = spawn(process.execPath, ["--input-type=module", "-e", script], { stdio });
  return { ...(await once(child, "message"))[0], close: () => child.disconnect() };
}

export default async function googleKms() {
  const fake = await startFake();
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
    for (const inFlight of [1, 16]) {
      const result = await rates(() => provider.sign(type, data), bare, { inFlight });
      report(`Google: warm ${type} sign, ${inFlight} in flight`, result, { against, atLeast: 0.9 });
    }
  }

  // The only verification that the service has is of a MAC.
  await provider.create("mac", { type: "hmac-256" });
  const { signature: mac } = await provider.sign("mac", data);
  const signed = await provider.sign("rsa-2048", data);
  const result = await rates(
    () => provider.verify("rsa-2048", data, signed),
    () => sdk.macVerify({ name: versionOf("mac"), data, mac }, authorized()),
  );
  report("Google: local rsa-2048 verify", result, { against: `${against} macVerify` });
  await Promise.all([provider.close(), sdk.close()]);
  fake.close();
}
