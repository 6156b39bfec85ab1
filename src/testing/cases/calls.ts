import assert from "node:assert/strict";
import { hasCode } from "../../core/errors.js";
import type { Key } from "../../index.js";
import {
  assertAccepts,
  assertSigned,
  assertWorks,
  collect,
  flipped,
  MESSAGE,
  produce,
  refuses,
  SECRET,
  sameBytes,
  usageOf,
} from "../checks.js";
import type { Case, Fixture, Subject } from "../fixture.js";

const AT_ONCE = 16;

/** Calls that overlap, are given up, or come too late. */
export function* callCases(fixture: Fixture): Generator<Case> {
  const subject = fixture.subjects[0] as Subject;
  yield [
    "calls: many at once each get their own answer",
    async () => fixture.cold(await subject.key(), overlapping),
  ];
  yield [
    "calls: an aborted one is ABORTED, and harms no other",
    async () => fixture.cold(await subject.key(), aborted),
  ];
  yield ["close: waits for calls in flight, and later ones are CLOSED", () => closing(fixture, subject)];
}

async function overlapping(key: Key): Promise<void> {
  const usage = await usageOf(key);
  const one = async (index: number): Promise<void> => {
    const data = flipped(SECRET, index);
    if (usage === "sign") await assertSigned(key, data, await key.sign(data));
    else sameBytes(await key.decrypt(await key.encrypt(data)), data, "decrypt");
  };
  await Promise.all(Array.from({ length: AT_ONCE }, (_, index) => one(index)));
}

async function aborted(key: Key): Promise<void> {
  const usage = await usageOf(key);
  await refuses(
    produce(key, usage, { signal: AbortSignal.abort() }),
    "ABORTED",
    "A call that was aborted before",
  );

  const controller = new AbortController();
  const givenUp = produce(key, usage, { signal: controller.signal }).catch((error: unknown) => error);
  const kept = produce(key, usage);
  setImmediate(() => controller.abort());
  const [outcome, product] = await Promise.all([givenUp, kept]);
  assert(!(outcome instanceof Error) || hasCode(outcome, "ABORTED"), `An aborted call gave: ${outcome}`);
  await assertAccepts(key, product, "Beside an aborted call");

  if (usage === "sign") {
    const midway = new AbortController();
    const stream = async function* (): AsyncGenerator<Uint8Array> {
      yield MESSAGE;
      midway.abort();
      yield MESSAGE;
    };
    await refuses(
      key.sign(stream(), { signal: midway.signal }),
      "ABORTED",
      "A call aborted within its stream",
    );
  }
  await assertWorks(key, usage, "After aborted calls");
}

async function closing(fixture: Fixture, subject: Subject): Promise<void> {
  const original = await subject.key();
  const usage = await usageOf(original);
  const provider = await fixture.open();
  const key = provider.key(original.name);
  const persistent = fixture.target.persistent !== false;
  try {
    if (!persistent && subject.kind) await key.create({ type: subject.kind.type, usage });
    const inFlight = Promise.all([produce(key, usage), produce(key, usage)]);
    const [products] = await Promise.all([inFlight, provider.close()]);
    // The first provider is still open, and closing another must not have taken anything from it.
    for (const product of persistent ? products : []) await assertAccepts(original, product, "After a close");
    await assertWorks(original, usage, "After another provider closed");
    await refuses(produce(key, usage), "CLOSED", "Use after close");
    await refuses(collect(key.versions()), "CLOSED", "versions after close");
  } finally {
    await provider.close();
  }
}
