import { createPublicKey, verify } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { newEcKey } from "../fakes/azure/cryptography.js";
import { LOGIN, PIN } from "../fakes/csc/index.js";
import { keyhinge, keyhingeOk } from "../support/cli.js";
import { tempFolder } from "../support/files.js";
import { cscForTest } from "./setup.js";

const FILES = ["a.txt", "b.txt", "c.txt", "d.txt"];

function folderOfFiles() {
  const cwd = tempFolder();
  for (const file of FILES) writeFileSync(join(cwd, file), file);
  return cwd;
}

test("sign with many files asks the person once, after a login by a key that the URI names", async () => {
  const clientKey = newEcKey("P-256");
  const { fake } = await cscForTest({
    expression: "PIN AND PUSH",
    clientPublicKey: createPublicKey(clientKey),
  });
  const cwd = folderOfFiles();
  writeFileSync(join(cwd, "client.pem"), clientKey.export({ type: "pkcs8", format: "pem" }), { mode: 0o600 });
  const uri = `${fake.keyUri("rsa")}&client-id=${encodeURIComponent(LOGIN.clientId)}&client-key=client.pem`;
  const { stderr } = await keyhingeOk(["sign", "--key", uri, ...FILES], {
    cwd,
    env: { KEYHINGE_PASSWORD: PIN },
  });

  expect(stderr.match(/Approve.*/g)).toEqual(["Approve 4 signatures by rsa on your other device."]);
  expect(fake.factors.received).toHaveLength(1);
  expect(fake.logins.accessTokens.size).toBe(0);
  const { publicKey } = fake.signing.credential("rsa").certificates[0]!;
  for (const file of FILES)
    expect(verify("sha256", Buffer.from(file), publicKey, readFileSync(join(cwd, `${file}.sig`)))).toBe(true);
});

test("a wrong PIN costs one try, however many files there are", async () => {
  const { fake } = await cscForTest({ multisign: 1 });
  const env = { ...fake.env, KEYHINGE_PASSWORD: "55501" };
  const { status, stderr } = await keyhinge(["sign", "--key", fake.envKeyUri("ec"), ...FILES], {
    cwd: folderOfFiles(),
    env,
  });
  expect([status, fake.factors.wrongTries, fake.logins.accessTokens.size]).toEqual([3, 1, 0]);
  expect(stderr).toContain("lock");
});
