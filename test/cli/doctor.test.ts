import { spawnSync } from "node:child_process";
import { chmodSync, cpSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { createCertificate } from "../../src/formats/x509/index.js";
import { openKey } from "../../src/index.js";
import { startVaultFake } from "../fakes/vault/index.js";
import type { RunOptions } from "../support/cli.js";
import { root, tempFolder } from "../support/files.js";
import { workplace } from "./workplace.js";

const { run, ok, write, path, privateKey } = workplace();
const vault = await startVaultFake();
afterAll(() => vault.close());

/** The checks that are not fine, as `check: status` with their messages. */
async function diagnose(uri: string, options?: RunOptions) {
  const result = await run(["doctor", uri, "--json"], options);
  const { ok, checks } = result.json();
  expect(result.status).toBe(ok ? 0 : 3);
  const notable = checks.filter(({ status }: any) => status === "failed" || status === "warning");
  return Object.fromEntries(
    notable.map(({ check, status, message }: any) => [`${check}: ${status}`, message]),
  );
}
const saying = (text: string) => expect.stringContaining(text);

test("tries a signing key and an encrypting key", async () => {
  expect((await ok("doctor", { env: { KEYHINGE_KEY: "key.pem" } })).stdout).toMatch(
    /^ok +operation +signed with ES256 in \d+ ms, and verified$/m,
  );
  await ok("create aes --type aes-256");
  expect((await ok("doctor aes")).stdout).toMatch(/encrypted with A256GCM in \d+ ms, and decrypted/);
});

test("finds a bad URI, a missing or disabled key, and a wrong password", async () => {
  expect(await diagnose("file:key.pem?algoritm=ES256")).toEqual({
    "uri: failed": saying('Did you mean "algorithm"'),
  });
  expect(await diagnose("absent")).toEqual({ "key: failed": saying("Check the path") });
  await ok("create off");
  await ok("disable off");
  expect(await diagnose("off")).toEqual({ "key: failed": saying("keyhinge enable") });
  write(
    "locked.pem",
    privateKey.export({ type: "pkcs8", format: "pem", cipher: "aes-256-cbc", passphrase: "right" }),
  );
  expect(await diagnose("locked.pem", { env: { KEYHINGE_PASSWORD: "wrong" } })).toEqual({
    "credentials: failed": saying("password"),
  });
});

test("warns of a key file that anybody can read", async () => {
  cpSync(path("key.pem"), path("open.pem"));
  chmodSync(path("open.pem"), 0o644);
  expect(await diagnose("open.pem")).toEqual({ "key: warning": saying("chmod 600") });
});

test("finds a certificate that is another key's, has expired or is about to", async () => {
  const day = (count: number) => new Date(Date.now() + count * 86_400_000);
  const withCertificate = async (from: number, until: number) => {
    write(
      "c.pem",
      String(
        await createCertificate(await openKey(path("key.pem")), {
          subject: "CN=Release",
          notBefore: day(from),
          notAfter: day(until),
        }),
      ),
    );
    return diagnose("key.pem?certificate=c.pem");
  };
  expect(
    await diagnose(`key.pem?certificate=${join(root, "test/fixtures/certified-keys/p256.crt")}`),
  ).toEqual({ "certificate: failed": saying("another key") });
  expect(await withCertificate(-300, -1)).toEqual({ "certificate: failed": saying("expired") });
  expect(await withCertificate(-300, 10)).toEqual({ "certificate: warning": saying("expires in 10 days") });
  expect(await withCertificate(-1, 2)).toEqual({});
});

test("tells a service's refusal of the login from a missing key", async () => {
  const { env } = vault;
  const uri = vault.keyUri("release");
  expect(await diagnose(uri, { env })).toEqual({ "key: failed": expect.any(String) });
  await ok(["create", uri], { env });
  expect(await diagnose(uri, { env })).toEqual({});
  expect(await diagnose(uri, { env: { ...env, VAULT_TOKEN: "stale" } })).toEqual({
    "credentials: failed": saying("token"),
  });
});

test("gives the command that installs a missing SDK", () => {
  const copy = tempFolder();
  for (const name of ["cli", "cli.cjs"])
    cpSync(join(root, "dist", name), join(copy, name), { recursive: true });
  for (const name of ["cockatiel", "undici"])
    cpSync(join(root, "node_modules", name), join(copy, "node_modules", name), { recursive: true });
  const env = { ...process.env, ...vault.env, NODE_PATH: undefined };
  const { status, stdout } = spawnSync(
    process.execPath,
    [join(copy, "cli.cjs"), "doctor", vault.keyUri("a")],
    { env, encoding: "utf8" },
  );
  expect(stdout).toMatch(/^FAILED +dependency .*is not installed. Run: npm install node-vault/m);
  expect(status).toBe(3);
});
