// Secrets planted in each backend's credentials and in the plaintext never reach the command line's output.
import { expect, onTestFinished, test } from "vitest";
import { startArtifactSigningFake } from "../fakes/artifact-signing/index.js";
import { startAwsFake } from "../fakes/aws/index.js";
import { startAzureFake } from "../fakes/azure/index.js";
import { PIN, startCscFake } from "../fakes/csc/index.js";
import { startGoogleFake } from "../fakes/google/index.js";
import { startVaultFake } from "../fakes/vault/index.js";
import { expectNoSecrets } from "../support/secrets.js";
import { workplace } from "./workplace.js";

const PLAINTEXT = "plaintext-91c7e0aa";
const PASSWORD = "password-4be2d17f";
const WRONG = "wrong-credential-70d3a5";
const SECRET_VARIABLE = /TOKEN|SECRET|PASSWORD/;

/** Runs commands that must fail, and keeps all that they print. */
function failures() {
  const place = workplace();
  place.write("secret", PLAINTEXT);
  const printed: string[] = [];
  const codes = new Set<string>();
  async function fail(args: string[], env: Record<string, string>) {
    const { status, stdout, stderr } = await place.run([...args, "--json"], { env });
    expect(status, stderr).toBeGreaterThan(1);
    printed.push(stdout, stderr);
    for (const [, code] of stdout.matchAll(/"code": "(\w+)"/g)) codes.add(code);
  }
  return { ...place, printed, codes, fail };
}

test.each([
  ["AWS KMS", startAwsFake, undefined],
  ["Azure Key Vault", () => startAzureFake({ hsm: true }), undefined],
  ["Google Cloud KMS", startGoogleFake, undefined],
  ["Vault", startVaultFake, undefined],
  ["Artifact Signing", startArtifactSigningFake, (fake) => fake.profile],
  ["CSC", startCscFake, () => "ec"],
])("%s", async (_, start, signer) => {
  const fake: any = await start();
  onTestFinished(async () => void (await fake.close()));
  const { ok, fail, printed, codes } = failures();
  // Without a credential of the fake's, an SDK would go looking for ambient ones.
  expect(Object.keys(fake.env).join()).toMatch(SECRET_VARIABLE);
  const uriOf = fake.envKeyUri ?? fake.keyUri;
  const env = { ...fake.env, KEYHINGE_PASSWORD: PIN, KEYHINGE_KEY: uriOf(signer?.(fake) ?? "sealer") };
  const names = Object.keys(env).filter((name) => SECRET_VARIABLE.test(name));
  const use = signer ? ["sign", "secret"] : ["encrypt", "--raw", "secret"];
  if (!signer) {
    await ok(["create", env.KEYHINGE_KEY, "--type", "aes-256"], { env });
    await fail(["decrypt", "--raw", "secret"], env);
  }
  await fail(use, {
    ...env,
    ...Object.fromEntries(
      Object.keys(fake.env)
        .filter((name) => /TOKEN|KEY|PASSWORD/.test(name))
        .map((name) => [name, WRONG]),
    ),
  });
  await fail(use, { ...env, KEYHINGE_KEY: uriOf("absent") });
  for (const fault of ["throttle", "reset", "stall"]) {
    fake.faults.plan = () => fault;
    await fail([...use, "--timeout", "300ms"], env);
  }
  expect([...codes]).toEqual(expect.arrayContaining(["UNAUTHENTICATED", "TIMEOUT"]));
  expectNoSecrets(printed, [PLAINTEXT, WRONG, ...names.map((name) => env[name])]);
});

test("key files, tokens and mistaken arguments", async () => {
  const { ok, fail, read, printed, codes } = failures();
  const pem = read("key.pem").toString();
  const env = { KEYHINGE_PASSWORD: PASSWORD, BROKEN: pem.replace(/\n-----END/, "!$&") };
  await ok("create sealed --type aes-256", { env });
  await fail(["encrypt", "--raw", "--key", "sealed", "secret"], { KEYHINGE_PASSWORD: WRONG });
  for (const args of [
    ["decrypt", "--raw", "--key", "sealed", "secret"],
    ["decrypt", "--key", "sealed", "secret"],
    ["sign", "--key", "secret", "app"],
    ["sign", "--key", "env:BROKEN", "app"],
    ["sign", `--key=${pem}`, "app"],
    ["sign", "--key", "key.pem", `--password=${PASSWORD}`, "app"],
    ["sign", "--key", `key.pem?password=${PASSWORD}`, "app"],
    ["sign", "--key", `pkcs11:token=t;object=k?module-path=absent.so&pin-value=${PASSWORD}`, "app"],
    ["doctor", `hashivault://k?address=http://user:${PASSWORD}@127.0.0.1:1&tken=${PASSWORD}`],
  ])
    await fail(args, env);
  expect([...codes]).toEqual(
    expect.arrayContaining([
      "BAD_PASSWORD",
      "DECRYPTION_FAILED",
      "INVALID_KEY_DATA",
      "INVALID_CONFIG",
      "USAGE",
    ]),
  );
  expectNoSecrets(printed, [PLAINTEXT, PASSWORD, WRONG, pem.split("\n")[1].slice(-16), pem.split("\n")[2]]);
});
