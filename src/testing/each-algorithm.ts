import assert from "node:assert/strict";
import { algorithmsFor } from "../core/algorithms.js";
import type { Algorithm, Key, KeyUsage } from "../index.js";
import { algorithmsOf, ifSupported, MESSAGE, refuses, SECRET } from "./checks.js";
import type { Case, Fixture, Kind } from "./fixture.js";

/**
 * A case for each algorithm of each family and curve, one for each further RSA size, and one for each given
 * key. An algorithm that the key does not list must be refused.
 */
export function* eachAlgorithm<Name extends Algorithm>(
  fixture: Fixture,
  usage: KeyUsage,
  title: string,
  check: (key: Key, algorithm: Name) => Promise<void>,
): Generator<Case> {
  if (!fixture.has(usage)) return;
  for (const { label, kind, key: open } of fixture.subjects) {
    if (kind && kind.usage !== usage) continue;
    if (!kind || (kind.type.startsWith("rsa") && !fixture.families.includes(kind))) {
      yield [
        `${label}: ${title}`,
        async () => {
          const key = await open();
          const algorithms = await algorithmsOf(key, usage);
          assert(!kind || algorithms.length > 0, `The key lists no algorithm to ${usage} with.`);
          for (const algorithm of algorithms) await check(key, algorithm as Name);
          return algorithms.length > 0 ? algorithms.join(", ") : `the key does not ${usage}`;
        },
      ];
      continue;
    }
    const possible = algorithmsFor(kind.type, usage);
    for (const algorithm of possible) {
      yield [
        `${kind.type} ${algorithm}: ${title}`,
        async () => {
          const key = (await keyFor(fixture, kind, algorithm)) ?? (await open());
          if ((await algorithmsOf(key, usage)).includes(algorithm)) return check(key, algorithm as Name);
          assert(possible.length > 1, `The key does not list ${algorithm}, its only algorithm.`);
          const options = { algorithm: algorithm as never };
          const use = (cold: Key): Promise<unknown> =>
            usage === "sign" ? cold.sign(MESSAGE, options) : cold.wrap(SECRET, options);
          await refuses(fixture.cold(key, use), "UNSUPPORTED", `${algorithm}, which the key does not list,`);
          return "not offered, and refused";
        },
      ];
    }
  }
}

/** Where a key's algorithm is fixed when it is made, each needs its own key, and some a larger one. */
async function keyFor(fixture: Fixture, kind: Kind, algorithm: Algorithm): Promise<Key | undefined> {
  if (!fixture.capabilities.settings.includes("algorithm")) return undefined;
  const usual = await fixture.shared(kind);
  if ((await usual.info()).algorithms.includes(algorithm)) return usual;
  const sizes = kind.type.startsWith("rsa")
    ? fixture.kinds.filter(({ type }) => type.startsWith("rsa"))
    : [kind];
  for (const type of new Set(sizes.map((size) => size.type))) {
    const key = await ifSupported(fixture.create({ ...kind, type }, { algorithm }));
    if (!key) continue;
    assert(
      (await key.info()).algorithms.includes(algorithm),
      `A key made for ${algorithm} does not list it.`,
    );
    return key;
  }
  return undefined;
}
