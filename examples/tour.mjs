// npm start: the main job from end to end, on key files in a temporary folder.
import { randomBytes } from "node:crypto";
import { createReadStream } from "node:fs";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { openKey, openProvider } from "keyhinge";

const pfx = join(import.meta.dirname, "sample/throwaway.pfx");
const folder = await mkdtemp(join(tmpdir(), "keyhinge-tour-"));
const step = (title) => console.log(`\n${title}`);
const say = (text) => console.log(`  ${text}`);
process.chdir(folder);

try {
  step("Create keys in a folder");
  const keys = await openProvider("file:keys");
  for (const [name, options] of [
    ["release", { type: "ec-p256" }],
    ["orders", { type: "aes-256" }],
    ["escrow", { type: "rsa-2048", usage: "encrypt" }],
  ]) {
    const { type, version } = await keys.create(name, options);
    say(`${name}: ${type}, version ${version}`);
  }

  step("Sign and verify a file");
  await writeFile("app.bin", randomBytes(100_000));
  const signed = await keys.sign("release", createReadStream("app.bin"));
  say(`signed app.bin with ${signed.algorithm}, version ${signed.version}`);
  say(`the file verifies: ${await keys.verify("release", createReadStream("app.bin"), signed)}`);
  say(`other data verifies: ${await keys.verify("release", "other data", signed)}`);

  step("Encrypt, bound to a tenant");
  const box = await keys.encrypt("orders", "order 1042", { aad: "tenant-7" });
  say(`${box.algorithm} gave ${box.ciphertext.length} bytes`);
  say(
    `tenant-8 gets: ${await keys.decrypt("orders", box, { aad: "tenant-8" }).catch((error) => error.code)}`,
  );

  step("Wrap a data key");
  const dataKey = randomBytes(32);
  const wrapped = await keys.wrap("escrow", dataKey);
  say(
    `${wrapped.algorithm} unwraps to the same key: ${dataKey.equals(await keys.unwrap("escrow", wrapped))}`,
  );

  step("Rotate, and open what came before from its bare bytes");
  for (const name of ["release", "orders"])
    say(`${name} is now version ${(await keys.rotate(name)).version}`);
  say(
    `the old signature verifies: ${await keys.verify("release", createReadStream("app.bin"), signed.signature)}`,
  );
  say(`the old ciphertext reads: ${await keys.decrypt("orders", box.ciphertext, { aad: "tenant-7" })}`);

  step("List");
  for await (const { name, type, version } of keys.list({ details: true }))
    say(`${name}: ${type}, version ${version}`);
  await keys.close();

  step("Open a password-protected PFX");
  process.env.PFX_PASSWORD = "correct horse";
  const certified = await openKey(pfx, { password: process.env.PFX_PASSWORD });
  for (const { subject } of await certified.certificates())
    say(`certificate: ${subject.replaceAll("\n", ", ")}`);
  await certified.close();

  step("Switch key by configuration alone");
  const prod = { keys: { release: `${pfx}?password-env=PFX_PASSWORD` } };
  await writeFile(
    "keyhinge.json",
    JSON.stringify({ keys: { release: "file:keys/release" }, profiles: { prod } }),
  );
  // The tour must not reach a key that this shell has configured.
  process.env.KEYHINGE_CONFIG = process.env.KEYHINGE_KEY_RELEASE = "";
  for (const profile of ["", "prod"]) {
    process.env.KEYHINGE_PROFILE = profile;
    const key = await openKey("config:release");
    const { algorithm } = await key.sign(createReadStream("app.bin"));
    say(`with KEYHINGE_PROFILE="${profile}", config:release is ${key.name} and signs with ${algorithm}`);
    await key.close();
  }
} finally {
  process.chdir(tmpdir());
  await rm(folder, { recursive: true });
}
