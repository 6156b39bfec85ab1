import { randomBytes } from "node:crypto";
import { openProvider } from "keyhinge/vault";
import nodeVault from "node-vault";
import { compareSigning, startInChild } from "../remote-signing.mjs";

export default async function vault() {
  const { uri, options, address, close } = await startInChild("test/fakes/vault/index.ts", "startVaultFake");
  const provider = await openProvider(uri, options);
  // Its transport would otherwise send even loopback requests to a proxy of the environment.
  process.env.no_proxy = "127.0.0.1";
  const sdk = nodeVault({ endpoint: address, token: options.token });
  const message = randomBytes(256);
  const body = () => ({ input: message.toString("base64"), signature_algorithm: "pkcs1v15" });
  // The fake signs fastest with Ed25519, which leaves the clients' own cost most exposed.
  for (const type of ["ed25519", "rsa-2048"]) {
    await provider.create(type, { type });
    await compareSigning(`Vault ${type}`, provider.key(type), message, {
      name: "node-vault",
      async sign() {
        const { data } = await sdk.write(`transit/sign/${type}`, body());
        return Buffer.from(data.signature.split(":")[2], "base64");
      },
      async verify(bytes) {
        const signature = `vault:v1:${bytes.toString("base64")}`;
        return (await sdk.write(`transit/verify/${type}`, { ...body(), signature })).data.valid;
      },
    });
  }
  await provider.close();
  close();
}
