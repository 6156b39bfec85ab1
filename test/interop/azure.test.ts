// There is no outside server for either service, so outside tools judge what comes through the fakes.
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { signAuthenticode } from "../../src/formats/authenticode/index.js";
import { signCms } from "../../src/formats/cms/index.js";
import { opened, vault } from "../azure/helpers.js";
import { startArtifactSigningFake } from "../fakes/artifact-signing/index.js";
import { tempFolder } from "../support/files.js";
import { toolsMissing } from "./support/tools.js";

/** Writes the files into a new folder, and gives a way to run a command line there. */
function folderWith(files: Record<string, string | Uint8Array>) {
  const cwd = tempFolder();
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
  const run = (line: string) => {
    const [tool, ...args] = line.split(" ");
    return execFileSync(tool, args, { cwd, stdio: "pipe" });
  };
  return { cwd, run };
}
const pem = async (key) => (await key.publicKey()).export({ type: "spki", format: "pem" });

describe.skipIf(toolsMissing("openssl"))("Key Vault and OpenSSL", () => {
  test.each([
    ["rsa-2048", "RS512", "-sha512"],
    ["rsa-2048", "PS384", "-sha384 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest"],
    ["ec-p256", "ES256", "-sha256"],
    ["ec-p384", "ES384", "-sha384"],
    ["ec-p521", "ES512", "-sha512"],
    ["ec-secp256k1", "ES256K", "-sha256"],
  ] as const)("it verifies %s %s", async (type, algorithm, flags) => {
    const key = (await vault()).admin.key("k");
    await key.create({ type });
    const { signature } = await key.sign("message", { algorithm });
    const { run } = folderWith({ message: "message", signature, "key.pem": await pem(key) });
    expect(`${run(`openssl dgst ${flags} -verify key.pem -signature signature message`)}`).toContain(
      "Verified OK",
    );
  });

  test.each([
    ["RSA-OAEP-256", "oaep -pkeyopt rsa_oaep_md:sha256"],
    ["RSA-OAEP", "oaep"],
    ["RSA1_5", "pkcs1"],
  ] as const)("its %s ciphertext decrypts", async (algorithm, mode) => {
    const key = (await vault()).admin.key("k");
    await key.create({ type: "rsa-2048", usage: "encrypt" });
    const { run } = folderWith({ secret: "secret", "key.pem": await pem(key) });
    const ciphertext = run(
      `openssl pkeyutl -encrypt -pubin -inkey key.pem -in secret -pkeyopt rsa_padding_mode:${mode}`,
    );
    expect(`${await key.decrypt(ciphertext, { algorithm })}`).toBe("secret");
  });
});

describe.skipIf(toolsMissing("openssl", "osslsigncode"))(
  "Artifact Signing, renewed between preparing and signing",
  () => {
    async function renewing() {
      const fake = await startArtifactSigningFake();
      onTestFinished(fake.close);
      const key = (await opened(fake.uri, fake.options)).key(fake.profile);
      fake.faults.plan = ({ operation }) =>
        void (operation === "submit" && fake.faults.count("submit") === 1 && fake.renew());
      return { fake, key };
    }

    test("OpenSSL verifies the CMS signature, which holds the new certificate", async () => {
      const { fake, key } = await renewing();
      const { signature } = await signCms(key, "content");
      expect(fake.faults.count("submit")).toBe(2);
      const { cwd, run } = folderWith({ content: "content", signature, "root.pem": `${fake.root}` });
      run(
        "openssl cms -verify -binary -inform DER -in signature -content content -CAfile root.pem -purpose any -signer signer.pem",
      );
      expect(readFileSync(join(cwd, "signer.pem"), "utf8")).toBe(`${fake.service.current.chain[0]}`);
    });

    test("osslsigncode verifies the Authenticode signature", async () => {
      const { fake, key } = await renewing();
      const { cwd, run } = folderWith({ "script.ps1": "Write-Host hello\r\n", "root.pem": `${fake.root}` });
      await signAuthenticode(key, join(cwd, "script.ps1"));
      expect(fake.faults.count("submit")).toBe(2);
      const report = `${run("osslsigncode verify -CAfile root.pem -in script.ps1")}`;
      expect(report).toContain("Signature verification: ok");
      expect(report).toContain(fake.service.current.chain[0].serialNumber);
    });
  },
);
