// The command line is bundled apart from the library, so each SDK is tried through it.
import { execFileSync } from "node:child_process";
import { verify } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { startAwsFake } from "../fakes/aws/index.js";
import { PIN, startCscFake } from "../fakes/csc/index.js";
import { startGoogleFake } from "../fakes/google/index.js";
import { startVaultFake } from "../fakes/vault/index.js";
import { root } from "../support/files.js";
import { workplace } from "./workplace.js";

test.each([
  ["AWS KMS", startAwsFake],
  ["Google Cloud KMS", startGoogleFake],
  ["Vault", startVaultFake],
])("creates and signs with %s, changing only the URI", async (_, start) => {
  const fake: any = await start();
  onTestFinished(() => fake.close());
  const { ok, read } = workplace();
  const uri = (fake.envKeyUri ?? fake.keyUri)("release");
  const env = { ...fake.env, KEYHINGE_KEY: uri };
  await ok(["create", uri], { env });
  await ok("sign app", { env });
  const { stdout } = await ok(["public-key", uri], { env });
  expect(verify("sha256", read("app"), stdout, read("app.sig"))).toBe(true);
});

test("every package that the bundle or a backend names can be loaded by require", () => {
  const bundle = ["first", "services", "rest"]
    .map((name) => readFileSync(join(root, `dist/cli/${name}.js`), "latin1"))
    .join();
  const named = [...bundle.matchAll(/\brequire\("([^":]+)"\)/g)].map(([, name]) => name);
  expect(named).toContain("undici");
  const packages = [...new Set([...named, "@azure/identity", "@azure/keyvault-keys"])];
  execFileSync(
    process.execPath,
    ["-e", "for (const name of process.argv.slice(1)) require(name)", ...packages],
    { cwd: root },
  );
});

describe("a service where a person approves", () => {
  async function setUp(auth: any, pin: string | undefined = PIN) {
    const fake = await startCscFake({ auth, multisign: 50 });
    onTestFinished(async () => void (await fake.close()));
    const place = workplace();
    const files = Array.from({ length: 20 }, (_, index) => `f${index}`);
    for (const file of files) place.write(file, file);
    const env = { ...fake.env, KEYHINGE_KEY: fake.envKeyUri("ec"), KEYHINGE_PASSWORD: pin };
    return { ...place, files, env, approvals: () => fake.faults.count("credentials/authorize") };
  }

  test("asks once for many files, of which one may be missing", async () => {
    const { run, ok, files, env, approvals } = await setUp("approval");
    const { status, stderr } = await run(["sign", "-q", "absent", ...files], { env });
    expect(stderr).toMatch(/^Approve 20 signatures by ec on your other device\.$/m);
    expect([status, approvals()]).toEqual([3, 1]);
    await ok(["verify", ...files], { env });
  });

  test("asks once in a format too", async () => {
    const { ok, files, env, approvals } = await setUp("pin");
    await ok(["sign", "--format", "cms", ...files], { env });
    expect(approvals()).toBe(1);
    await ok(["verify", "--format", "cms", ...files], { env });
  });

  test("sends a wrong PIN once", async () => {
    const { run, files, env, approvals } = await setUp("pin", "000");
    const result = await run(["sign", "--json", ...files], { env });
    expect(result.json().map(({ error }: any) => error.code)).toEqual(files.map(() => "BAD_PASSWORD"));
    expect(approvals()).toBe(1);
    expect(result.stderr.match(/The same failure/g)).toHaveLength(19);
  });

  test("with no terminal, fails rather than waits for a one-time code", async () => {
    const { run, env, approvals } = await setUp("pin+otp");
    expect(await run("sign app", { env })).toMatchObject({
      status: 3,
      stderr: expect.stringContaining("terminal"),
    });
    expect(approvals()).toBe(0);
  });
});
