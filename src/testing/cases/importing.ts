// An imported key is one whose secret the suite knows, so that node:crypto can check MACs and ciphers too.
import assert from "node:assert/strict";
import type { KeyObject } from "node:crypto";
import type { EncryptionAlgorithm, Key, SignatureAlgorithm } from "../../index.js";
import { algorithmsOf, assertAccepts, assertWorks, MESSAGE, refuses, SECRET, sameBytes } from "../checks.js";
import type { Case, Fixture, Kind } from "../fixture.js";
import * as outside from "../outside.js";

const GCM_OVERHEAD = 12 + 16;

/** `import`. */
export function* importCases(fixture: Fixture): Generator<Case> {
  const [first] = fixture.families;
  if (!first || !fixture.has("import")) return;
  for (const kind of fixture.families)
    yield [`${kind.label}: an imported key agrees with node:crypto`, () => agrees(fixture, kind)];
  yield [
    "import: never replaces a key",
    async () => {
      const { type, usage } = first;
      const key = await fixture.create(first);
      const before = await assertWorks(key, usage, "Before the import");
      await refuses(
        key.import(await outside.generate(type), { type, usage }),
        "ALREADY_EXISTS",
        "import over a key",
      );
      assert.equal((await key.info()).version, before.version, "The refused import added a version.");
      await fixture.cold(key, (cold) => assertAccepts(cold, before, "After the refused import"));
    },
  ];
}

async function agrees(fixture: Fixture, { type, usage }: Kind): Promise<string | undefined> {
  const material = await outside.generate(type);
  const key = fixture.unused();
  const info = await key.import(material, { type, usage });
  assert.deepEqual([info.type, info.state], [type, "enabled"]);
  if (material.type === "private")
    assert.equal(
      outside.fingerprint(await key.publicKey()),
      outside.fingerprint(material),
      "It is another key.",
    );
  await assertWorks(key, usage, "After the import");
  const unread: string[] = [];
  for (const algorithm of await algorithmsOf(key, usage)) {
    if (usage === "sign") await signaturesAgree(key, material, algorithm as SignatureAlgorithm);
    else if (!(await ciphersAgree(key, material, algorithm as EncryptionAlgorithm))) unread.push(algorithm);
  }
  return unread.length > 0 ? `node:crypto does not read this backend's ${unread.join(", ")}` : undefined;
}

async function signaturesAgree(key: Key, material: KeyObject, algorithm: SignatureAlgorithm): Promise<void> {
  const theirs = outside.sign(material, algorithm, MESSAGE);
  assert(
    await key.verify(MESSAGE, theirs, { algorithm }),
    `node:crypto's ${algorithm} signature is refused.`,
  );
  if (/^(PS|ES)/.test(algorithm)) return;
  sameBytes(
    (await key.sign(MESSAGE, { algorithm })).signature,
    theirs,
    `${algorithm}, which is deterministic,`,
  );
}

/** False if the ciphertext is in a service's own format, which its length shows, or Node will not open it. */
async function ciphersAgree(key: Key, material: KeyObject, algorithm: EncryptionAlgorithm): Promise<boolean> {
  const { ciphertext } = await key.wrap(SECRET, { algorithm });
  const standardBytes =
    material.type === "private"
      ? outside.blockBytes(material)
      : SECRET.length + (algorithm === "A256KW" ? 8 : GCM_OVERHEAD);
  if (algorithm === "RSA1_5" || ciphertext.length !== standardBytes) return false;
  sameBytes(
    outside.decrypt(material, algorithm, ciphertext),
    SECRET,
    `node:crypto's reading of ${algorithm}`,
  );
  return true;
}
