import assert from "node:assert/strict";
import type { Key, Operation } from "../../index.js";
import { assertWorks, MESSAGE, produce, refuses, SECRET, usageOf } from "../checks.js";
import type { Case, Fixture, Subject } from "../fixture.js";

/** A well-formed call of each operation that a backend may lack, other than those that make a key. */
const CALLS = {
  sign: (key) => key.sign(MESSAGE),
  encrypt: (key) => key.encrypt(SECRET),
  decrypt: (key) => key.decrypt(MESSAGE),
  rotate: (key) => key.rotate(),
  delete: (key) => key.delete({ permanent: true }),
  recover: (key) => key.recover(),
  purge: (key) => key.purge(),
  backup: (key) => key.backup(),
} satisfies Partial<Record<Operation, (key: Key) => Promise<unknown>>>;

const READ_ONLY: readonly string[] = ["sign", "encrypt", "decrypt"];

/** The same cause gives the same code. */
export function* errorCases(fixture: Fixture): Generator<Case> {
  const subject = fixture.subjects[0] as Subject;
  const { missingKey } = fixture.target;
  if (subject.kind || missingKey)
    yield ["errors: a missing key is NOT_FOUND, and stays missing", () => missing(fixture)];
  yield [
    "errors: a missing version is refused",
    async () => {
      const key = await subject.key();
      const usage = await usageOf(key);
      const { version } = await key.info();
      // Of the same form as a real one, so that it gets as far as the service.
      const absent = /^\d{1,6}$/.test(version)
        ? "999999"
        : version.replace(/.$/, (last) => (last === "0" ? "1" : "0"));
      await refuses(key.info({ version: absent }), "NOT_FOUND", "info of a missing version");
      await refuses(produce(key, usage, { version: absent }), "NOT_FOUND", "Use of a missing version");
    },
  ];
  for (const { label, kind, key } of fixture.samples("sign").filter(({ kind }) => kind?.type !== "rsa-2048"))
    yield [
      `${label}: refuses another type's algorithm`,
      async () => wrongAlgorithm(fixture, await key(), !!kind),
    ];
  yield [
    "errors: what is not declared is UNSUPPORTED",
    async () => {
      const key = await subject.key();
      const lacking = Object.entries(CALLS).filter(([operation]) => !fixture.has(operation as Operation));
      for (const [operation, call] of lacking) await refuses(call(key), "UNSUPPORTED", operation);
      return lacking.length === 0 ? "everything is declared" : undefined;
    },
  ];
}

async function missing(fixture: Fixture): Promise<void> {
  const ours = fixture.kinds.length > 0;
  const key = ours ? fixture.unused() : fixture.provider.key(fixture.target.missingKey ?? "");
  await refuses(key.info(), "NOT_FOUND", "info");
  // With an algorithm given the key is not read first, and some services then make it.
  if (fixture.has("sign"))
    await refuses(key.sign(MESSAGE, { algorithm: "RS256" }), "NOT_FOUND", "sign with RS256");
  if (fixture.has("encrypt") && fixture.kinds.some(({ type }) => type === "aes-256"))
    await refuses(key.encrypt(SECRET, { algorithm: "A256GCM" }), "NOT_FOUND", "encrypt with A256GCM");
  for (const [operation, call] of Object.entries(CALLS)) {
    if (fixture.has(operation as Operation) && (ours || READ_ONLY.includes(operation)))
      await refuses(call(key), "NOT_FOUND", operation);
  }
  await refuses(key.info(), "NOT_FOUND", "info after those calls");
  await key
    .info()
    .catch(({ message }: Error) => assert(message.includes(key.uri), "The error does not name the key."));
}

async function wrongAlgorithm(fixture: Fixture, key: Key, signsOnly: boolean): Promise<void> {
  const { type } = await key.info();
  const algorithm = type.startsWith("rsa") ? "ES256" : "RS256";
  const sign = (cold: Key): Promise<unknown> => cold.sign(MESSAGE, { algorithm });
  await refuses(fixture.cold(key, sign), "UNSUPPORTED", `${algorithm} with a key of type ${type}`);
  if (signsOnly) await refuses(key.encrypt(SECRET), "UNSUPPORTED", `encrypt with a key of type ${type}`);
  await assertWorks(key, await usageOf(key), "After those refusals");
}
