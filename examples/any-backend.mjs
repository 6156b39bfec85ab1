// node any-backend.mjs PROVIDER_URI: one program for files, Vault, AWS, Azure and Google.
// Credentials are the backend's own ambient ones, or a bearer token in ACCESS_TOKEN.
// It makes two keys and deletes them.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { openProvider } from "keyhinge";

const keys = await openProvider(process.argv[2], { accessToken: process.env.ACCESS_TOKEN });
const [signer, sealer] = ["signer", "sealer"].map((role) =>
  keys.key(`example-${role}-${randomBytes(4).toString("hex")}`),
);
const made = [];

try {
  made.push(await signer.create({ type: "ec-p256" }));
  made.push(await sealer.create({ type: "rsa-2048", usage: "encrypt" }));

  const { signature, algorithm } = await signer.sign("release 1.0");
  const box = await sealer.encrypt("a secret");
  const dataKey = randomBytes(32);
  const wrapped = await sealer.wrap(dataKey);
  console.log(`signed with ${algorithm}, encrypted and wrapped with ${box.algorithm}`);

  await signer.rotate();
  await sealer.rotate();
  assert.equal(await signer.verify("release 1.0", signature), true);
  assert.equal(await signer.verify("release 6.6", signature), false);
  assert.equal(String(await sealer.decrypt(box.ciphertext)), "a secret");
  assert.ok(dataKey.equals(await sealer.unwrap(wrapped.ciphertext)));
  console.log("rotated; the earlier signature and ciphertexts still open");

  let listed = 0;
  for await (const { name } of keys.list()) if (made.some((key) => key.name === name)) listed++;
  console.log(`listed ${listed} of our ${made.length} keys`);
} finally {
  for (const { name } of made)
    await keys.delete(name, { permanent: !keys.capabilities.operations.includes("recover") });
  await keys.close();
}
