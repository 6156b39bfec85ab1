import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { ALGORITHMS } from "../../core/algorithms.js";
import type { Aad, EncryptionAlgorithm, Key } from "../../index.js";
import { algorithmsOf, flipped, refuses, SECRET, sameBytes } from "../checks.js";
import { eachAlgorithm } from "../each-algorithm.js";
import type { Case, Fixture } from "../fixture.js";
import * as outside from "../outside.js";

/** A larger limit is probed only from above, to keep the suite quick. */
const MAX_TRIED_BYTES = 1024 * 1024;

/** Encryption and key wrap. */
export function* encryptionCases(fixture: Fixture): Generator<Case> {
  yield* eachAlgorithm(fixture, "encrypt", "encrypts and wraps", roundTrips);
  for (const { label, kind, key: open } of fixture.samples("encrypt")) {
    const encrypting = (
      title: string,
      check: (key: Key, algorithm: EncryptionAlgorithm) => Promise<void>,
    ): Case => [
      `${label}: ${title}`,
      async () => {
        const key = await open();
        if (!kind && (await algorithmsOf(key, "encrypt")).length === 0) return "the key does not encrypt";
        return check(key, (await key.resolve({ usage: "encrypt" })).algorithm as EncryptionAlgorithm);
      },
    ];
    yield encrypting("a tampered ciphertext fails", tampering);
    yield encrypting("binds aad or refuses it", additionalData);
    yield encrypting("encrypts an empty plaintext or refuses it", emptyPlaintext);
    yield encrypting("encrypts up to its limit and no further", limit);
    if (!kind) continue;
    yield encrypting("another key's ciphertext fails", async (key) => {
      const foreign = await (await fixture.shared(kind, "other")).encrypt(SECRET);
      for (const ciphertext of [foreign, foreign.ciphertext])
        await refuses(key.decrypt(ciphertext), "DECRYPTION_FAILED", "Another key's ciphertext");
    });
  }
}

async function roundTrips(key: Key, algorithm: EncryptionAlgorithm): Promise<void> {
  const { scheme, asymmetric } = ALGORITHMS[algorithm];
  const wrapped = await key.wrap(SECRET, { algorithm });
  assert.equal(wrapped.algorithm, algorithm);
  assert(wrapped.version, "The ciphertext names no version.");
  assert(!Buffer.from(wrapped.ciphertext).includes(SECRET), "The ciphertext holds the plaintext.");
  sameBytes(await key.unwrap(wrapped), SECRET, "unwrap");
  sameBytes(await key.unwrap(wrapped.ciphertext, { algorithm }), SECRET, "unwrap of bare bytes");
  if (scheme === "key-wrap") {
    assert.equal(wrapped.ciphertext.length, SECRET.length + 8);
    const tampered = { ...wrapped, ciphertext: flipped(wrapped.ciphertext) };
    return refuses(key.unwrap(tampered), "DECRYPTION_FAILED", "A tampered wrapped key");
  }

  const binary = Buffer.of(0, 255, 10, 128, 0);
  const [first, second] = [
    await key.encrypt(binary, { algorithm }),
    await key.encrypt(binary, { algorithm }),
  ];
  assert.notDeepEqual(first.ciphertext, second.ciphertext, "The same plaintext gives the same ciphertext.");
  sameBytes(await key.decrypt(first), binary, "decrypt");
  sameBytes(await key.decrypt(second.ciphertext, { algorithm }), binary, "decrypt of bare bytes");

  const publicKey = asymmetric && (await key.publicKey());
  // A service with its own framing has been given node:crypto's block inside that, just above.
  if (publicKey && first.ciphertext.length === outside.blockBytes(publicKey)) {
    const block = outside.encryptTo(publicKey, algorithm, SECRET);
    sameBytes(await key.decrypt(block, { algorithm }), SECRET, "decrypt of node:crypto's ciphertext");
  }
}

async function tampering(key: Key): Promise<void> {
  const box = await key.encrypt(SECRET);
  const good = box.ciphertext;
  const bad = {
    "with a middle byte changed": flipped(good),
    // Not the very last: in a service's base64 text that may be padding, or bits that mean nothing.
    "with a late byte changed": flipped(good, good.length - 6),
    "cut short": good.subarray(0, -8),
    "of three bytes": good.subarray(0, 3),
    "of no bytes": Buffer.alloc(0),
  };
  for (const [how, ciphertext] of Object.entries(bad))
    await refuses(key.decrypt({ ...box, ciphertext }), "DECRYPTION_FAILED", `A ciphertext ${how}`);
  sameBytes(await key.decrypt(box), SECRET, "decrypt after those failures");
}

async function additionalData(key: Key, algorithm: EncryptionAlgorithm): Promise<void> {
  if (ALGORITHMS[algorithm].scheme !== "aead")
    return refuses(key.encrypt(SECRET, { aad: "tenant-7" }), "UNSUPPORTED", `aad under ${algorithm}`);
  const forms: [given: Aad, same: Aad, other: Aad][] = [
    ["tenant-é", Buffer.from("tenant-é"), "tenant-e"],
    [Buffer.of(0, 255, 254), Buffer.of(0, 255, 254), Buffer.of(0, 254, 254)],
    [
      { tenant: "7", table: "orders" },
      { table: "orders", tenant: "7" },
      { tenant: "8", table: "orders" },
    ],
  ];
  for (const [aad, same, other] of forms) {
    const box = await key.encrypt(SECRET, { aad });
    sameBytes(await key.decrypt(box, { aad: same }), SECRET, "decrypt with the right aad");
    await refuses(key.decrypt(box, { aad: other }), "DECRYPTION_FAILED", "decrypt with the wrong aad");
    await refuses(key.decrypt(box), "DECRYPTION_FAILED", "decrypt without the aad");
  }
  const unbound = await key.encrypt(SECRET);
  await refuses(
    key.decrypt(unbound, { aad: "x" }),
    "DECRYPTION_FAILED",
    "decrypt with aad that was never bound",
  );
  const wrapped = await key.wrap(SECRET, { aad: "x" });
  sameBytes(await key.unwrap(wrapped, { aad: "x" }), SECRET, "unwrap with the right aad");
  await refuses(key.unwrap(wrapped, { aad: "y" }), "DECRYPTION_FAILED", "unwrap with the wrong aad");
}

async function emptyPlaintext(key: Key, algorithm: EncryptionAlgorithm): Promise<void> {
  const empty = Buffer.alloc(0);
  const { scheme, asymmetric } = ALGORITHMS[algorithm];
  if (scheme === "key-wrap") return refuses(key.encrypt(empty), "INVALID_ARGUMENT", "Wrapping nothing");
  if (!asymmetric && key.capabilities.limits.minPlaintextBytes > 0)
    return refuses(key.encrypt(empty), "UNSUPPORTED", "An empty plaintext");
  sameBytes(await key.decrypt(await key.encrypt(empty)), empty, "decrypt of an empty plaintext");
}

async function limit(key: Key, algorithm: EncryptionAlgorithm): Promise<void> {
  const { scheme, asymmetric } = ALGORITHMS[algorithm];
  const most = asymmetric
    ? outside.blockCapacity(await key.publicKey(), algorithm)
    : key.capabilities.limits.maxPlaintextBytes;
  const longest = randomBytes(Math.min(most, MAX_TRIED_BYTES));
  sameBytes(await key.decrypt(await key.encrypt(longest)), longest, `decrypt of ${longest.length} bytes`);
  if (!Number.isFinite(most)) return;
  const tooLong = Buffer.alloc(most + (scheme === "key-wrap" ? 8 : 1));
  await refuses(key.encrypt(tooLong), "LIMIT_EXCEEDED", `A plaintext of ${tooLong.length} bytes`);
}
