import { spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { pathToFileURL } from "node:url";
import { CryptographyClient } from "@azure/keyvault-keys";
import { openKey } from "keyhinge/azure";
import { compile, rates, report } from "../measure.mjs";

/** The fake has a process of its own, so that its work does not hide the difference between the clients. */
async function startVault() {
  const script = `
    import { startAzureFake } from ${JSON.stringify(pathToFileURL(await compile("test/fakes/azure/index.ts")))};
    const { keyUri, endpoint, options } = await startAzureFake();
    process.on("disconnect", () => process.exit()).send({ uri: keyUri("bench"), endpoint, options });`;
  const stdio = ["ignore", "inherit", "inherit", "ipc"];
  const child = spawn(process.execPath, ["--input-type=module", "-e", script], { stdio });
  const [vault] = await once(child, "message");
  return { ...vault, close: () => child.disconnect() };
}

export default async function azure() {
  const vault = await startVault();
  const key = await openKey(vault.uri, vault.options);
  const { version } = await key.create({ type: "rsa-2048" });
  const token = { token: vault.options.accessToken, expiresOnTimestamp: Date.now() + 3_600_000 };
  const sdk = new CryptographyClient(
    `${vault.endpoint}/keys/bench/${version}`,
    { getToken: async () => token },
    { allowInsecureConnection: true, disableChallengeResourceVerification: true },
  );
  const message = randomBytes(256);
  const digest = () => createHash("sha256").update(message).digest();
  const signed = await key.sign(message);
  const verdicts = [
    await key.verify(message, signed),
    (await sdk.verify("RS256", digest(), signed.signature)).result,
  ];
  if (verdicts.includes(false)) throw new Error("The signature does not verify.");

  const signers = [() => key.sign(message), () => sdk.sign("RS256", digest())];
  // Both sides go on getting faster over their first few thousand requests, as V8 compiles them.
  for (let round = 0; round < 3000; round++) for (const sign of signers) await sign();
  for (const inFlight of [1, 16]) {
    const signing = await rates(...signers, { inFlight, rounds: 15 });
    report(`Azure sign RS256, ${inFlight} in flight`, signing, { against: "bare SDK", atLeast: 0.9 });
  }
  const verifying = await rates(
    () => key.verify(message, signed),
    () => sdk.verify("RS256", digest(), signed.signature),
  );
  report("Azure verify RS256", verifying, { against: "SDK's remote verify" });
  await key.close();
  vault.close();
}
