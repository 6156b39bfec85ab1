// node --test examples/receipts.test.mjs: the code that uses a KMS in production, tested on local keys.
import assert from "node:assert/strict";
import { test } from "node:test";
import { openProvider } from "keyhinge";
import { receiptsSignedBy } from "./receipts.mjs";

async function newKey() {
  const key = (await openProvider("memory:")).key("receipts");
  await key.create({ type: "ec-p256" });
  return key;
}

test("a receipt outlives a rotation", async () => {
  const key = await newKey();
  const receipts = receiptsSignedBy(key);
  const receipt = await receipts.issue({ order: 1042 });
  await key.rotate();
  assert.deepEqual(await receipts.check(receipt), { order: 1042 });
});

test("another key's receipt is refused", async () => {
  const forged = await receiptsSignedBy(await newKey()).issue({ order: 1042 });
  assert.equal(await receiptsSignedBy(await newKey()).check(forged), undefined);
});
