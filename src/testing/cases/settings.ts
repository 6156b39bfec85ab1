import assert from "node:assert/strict";
import type { KeyChanges, KeySettings } from "../../index.js";
import { assertAccepts, assertWorks, produce, refuses } from "../checks.js";
import type { Case, Fixture, Kind } from "../fixture.js";

const DAY = 86_400;

/** In whole seconds, which is all that some services keep. */
const inDays = (days: number): Date => new Date((Math.floor(Date.now() / 1000) + days * DAY) * 1000);

/** Tags, dates and the rotation period: kept if declared, and refused if not. */
export function* settingsCases(fixture: Fixture): Generator<Case> {
  const [first] = fixture.kinds;
  if (!first) return;
  const samples = {
    tags: [{ team: "release", stage: "test" }, { team: "orders" }],
    notBefore: [inDays(-2), inDays(-1)],
    expiresAt: [inDays(400), inDays(500)],
    rotationPeriod: [90 * DAY, 180 * DAY],
  } satisfies { [Name in keyof KeySettings]: KeySettings[Name][] };
  for (const [name, [initial, changed]] of Object.entries(samples)) {
    // Some services rotate only AES keys on a schedule.
    const kind = (name === "rotationPeriod" && fixture.kinds.find(({ type }) => type === "aes-256")) || first;
    yield [
      `${name}: is kept or refused, never dropped`,
      () => keptOrRefused(fixture, kind, name as keyof typeof samples, initial, changed),
    ];
  }
  if (fixture.capabilities.changes.includes("notBefore"))
    yield ["notBefore: stops new work, and leaves the old readable", () => notYetValid(fixture, first)];
}

async function keptOrRefused(
  fixture: Fixture,
  kind: Kind,
  name: "tags" | "notBefore" | "expiresAt" | "rotationPeriod",
  initial: unknown,
  changed: unknown,
): Promise<string | undefined> {
  const { settings, changes } = fixture.capabilities;
  const [settable, changeable] = [settings.includes(name), changes.includes(name)];
  if (!settable)
    await refuses(fixture.create(kind, { [name]: initial }), "UNSUPPORTED", `create with ${name}`);
  if (!settable && !changeable) return "not offered, and refused";

  const key = await fixture.create(kind, settable ? { [name]: initial } : {});
  const stored = async (): Promise<unknown> => (await fixture.cold(key, (cold) => cold.info()))[name];
  if (settable) assert.deepEqual(await stored(), initial);
  const update = (value: unknown): Promise<unknown> => key.update({ [name]: value } as KeyChanges);
  if (!changeable) {
    await refuses(update(changed), "UNSUPPORTED", `update of ${name}`);
    return undefined;
  }
  await update(changed);
  assert.deepEqual(await stored(), changed);
  if (name === "tags" && fixture.has("rotate")) {
    await key.rotate();
    assert.deepEqual(await stored(), changed, "Rotation lost the tags.");
  }
  await update(name === "tags" ? {} : null);
  assert.deepEqual(await stored(), name === "tags" ? {} : undefined);
  return undefined;
}

async function notYetValid(fixture: Fixture, kind: Kind): Promise<void> {
  const key = await fixture.create(kind);
  const before = await assertWorks(key, kind.usage, "Before the change");
  await key.update({ notBefore: inDays(1) });
  await refuses(produce(key, kind.usage), "KEY_DISABLED", "Use before notBefore");
  await assertAccepts(key, before, "Before notBefore");
}
