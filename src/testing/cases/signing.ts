import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import type { Key, SignatureAlgorithm } from "../../index.js";
import { algorithmsOf, assertSigned, flipped, ifSupported, MESSAGE, refuses } from "../checks.js";
import { eachAlgorithm } from "../each-algorithm.js";
import type { Case, Fixture, Subject } from "../fixture.js";
import * as outside from "../outside.js";

/** Past the size up to which the core keeps a stream whole, and past every service's message limit. */
const LONG_BYTES = 1024 * 1024 + 1;

/** Signatures and MACs. */
export function* signingCases(fixture: Fixture): Generator<Case> {
  yield* eachAlgorithm(fixture, "sign", "signs and verifies", signsAndVerifies);
  for (const subject of fixture.samples("sign")) {
    const signing = (
      title: string,
      check: (key: Key, algorithm: SignatureAlgorithm) => Promise<unknown>,
    ): Case => [
      `${subject.label}: ${title}`,
      async () => {
        const key = await subject.key();
        if (!subject.kind && (await algorithmsOf(key, "sign")).length === 0) return "the key does not sign";
        return (await check(key, (await key.resolve()).algorithm as SignatureAlgorithm)) as
          | string
          | undefined;
      },
    ];
    yield signing("another key's signature is false", (key, algorithm) =>
      wrongKey(fixture, subject, key, algorithm),
    );
    yield signing("a tampered or malformed signature is false", tampering);
    yield signing("signs an empty message", emptyMessage);
    yield signing("signs long messages and streams", longMessages);
    yield signing("refuses a digest that does not fit", unfitDigest);
    yield signing("signs a batch in order", batch);
  }
}

async function signsAndVerifies(key: Key, algorithm: SignatureAlgorithm): Promise<void> {
  const signed = await key.sign(MESSAGE, { algorithm });
  assert.equal(signed.algorithm, algorithm);
  await assertSigned(key, MESSAGE, signed);
  assert(await key.verify(MESSAGE, signed.signature, { algorithm }), "The bare signature does not verify.");
  assert(!(await key.verify(flipped(MESSAGE), signed)), "The signature verifies for another message.");
  if (algorithm.startsWith("HS")) assert.equal(signed.signature.length * 8, Number(algorithm.slice(2)));

  const digest = outside.digestFor(algorithm, MESSAGE);
  if (digest) {
    await assertSigned(key, MESSAGE, await key.sign({ digest }, { algorithm }));
    assert(await key.verify({ digest }, signed), "The signature does not verify for the message's digest.");
  }
  if (algorithm.startsWith("ES")) {
    const raw = await key.sign(MESSAGE, { algorithm, dsaEncoding: "ieee-p1363" });
    assert.equal(raw.dsaEncoding, "ieee-p1363");
    await assertSigned(key, MESSAGE, raw);
  }
}

async function wrongKey(
  fixture: Fixture,
  { kind }: Subject,
  key: Key,
  algorithm: SignatureAlgorithm,
): Promise<void> {
  const foreign = kind
    ? await (await fixture.shared(kind, "other")).sign(MESSAGE, { algorithm })
    : { signature: outside.sign(await outside.generate((await key.info()).type), algorithm, MESSAGE) };
  for (const signature of [foreign, foreign.signature])
    assert.equal(await key.verify(MESSAGE, signature), false, "Another key's signature verifies.");
}

async function tampering(key: Key): Promise<void> {
  const signed = await key.sign(MESSAGE);
  const good = signed.signature;
  const bad = {
    "with its first byte changed": flipped(good, 0),
    "with a middle byte changed": flipped(good),
    "with its last byte changed": flipped(good, good.length - 1),
    "cut short": good.subarray(0, -1),
    "cut in half": good.subarray(0, good.length >> 1),
    "with a byte added": Buffer.concat([good, Buffer.of(0)]),
    "of zeros": Buffer.alloc(good.length),
    "of no bytes": Buffer.alloc(0),
  };
  for (const [how, signature] of Object.entries(bad))
    assert.equal(await key.verify(MESSAGE, { ...signed, signature }), false, `A signature ${how} verifies.`);
}

async function emptyMessage(key: Key, algorithm: SignatureAlgorithm): Promise<string | undefined> {
  const empty = Buffer.alloc(0);
  const mayRefuse = key.capabilities.limits.minPlaintextBytes > 0 && !outside.digestFor(algorithm, empty);
  const signed = await (mayRefuse ? ifSupported(key.sign(empty)) : key.sign(empty));
  if (!signed) return "the service takes no empty input, and it is refused";
  await assertSigned(key, empty, signed);
  assert(!(await key.verify(Buffer.of(0), signed)), "It also verifies for a message of one byte.");
  return undefined;
}

async function* inChunks(bytes: Uint8Array): AsyncGenerator<Uint8Array> {
  for (let start = 0; start < bytes.length; start += 65_537) yield bytes.subarray(start, start + 65_537);
}

async function longMessages(key: Key, algorithm: SignatureAlgorithm): Promise<void> {
  const { maxMessageBytes } = key.capabilities.limits;
  const anySize = outside.digestFor(algorithm, MESSAGE) !== undefined;
  const long = randomBytes(anySize ? LONG_BYTES : Math.min(LONG_BYTES, maxMessageBytes));
  await assertSigned(key, long, await key.sign(long));
  const streamed = await key.sign(inChunks(long));
  await assertSigned(key, long, streamed);
  assert(await key.verify(inChunks(long), streamed), "The signature does not verify for a stream.");
  assert(!(await key.verify(flipped(long, long.length - 1), streamed)), "The message's end is not signed.");
  if (algorithm === "Ed25519" && Number.isFinite(maxMessageBytes))
    await refuses(key.sign(Buffer.alloc(maxMessageBytes + 1)), "LIMIT_EXCEEDED", "A message over the limit");
}

async function unfitDigest(key: Key, algorithm: SignatureAlgorithm): Promise<void> {
  const digest = outside.digestFor(algorithm, MESSAGE);
  if (digest) await refuses(key.sign({ digest: digest.subarray(1) }), "INVALID_ARGUMENT", "A short digest");
  else await refuses(key.sign({ digest: Buffer.alloc(32) }), "UNSUPPORTED", `A digest under ${algorithm}`);
}

async function batch(key: Key): Promise<void> {
  const messages = [0, 1, 2, 3, 4].map((at) => flipped(MESSAGE, at));
  const results = await key.signMany(messages);
  assert.equal(results.length, messages.length);
  for (const [index, signed] of results.entries()) await assertSigned(key, messages[index] as Buffer, signed);
  assert.deepEqual(await key.signMany([]), []);
}
