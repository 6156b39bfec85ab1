import { hasCode } from "../core/errors.js";
import { KEY_TYPES } from "../core/key-types.js";
import { quote, suggest } from "../core/text.js";
import { KeyhingeError, openProvider } from "../index.js";
import { callCases } from "./cases/calls.js";
import { encryptionCases } from "./cases/encryption.js";
import { errorCases } from "./cases/errors.js";
import { importCases } from "./cases/importing.js";
import { lifecycleCases } from "./cases/lifecycle.js";
import { readingCases } from "./cases/reading.js";
import { rotationCases } from "./cases/rotation.js";
import { settingsCases } from "./cases/settings.js";
import { signingCases } from "./cases/signing.js";
import { Fixture } from "./fixture.js";
import type { ConformanceSuite, ConformanceTarget } from "./types.js";

const GROUPS = [
  signingCases,
  encryptionCases,
  readingCases,
  importCases,
  rotationCases,
  settingsCases,
  lifecycleCases,
  errorCases,
  callCases,
];

/**
 * Opens a provider and selects the cases for its capabilities. No request is made until a case runs.
 *
 * @example
 * const suite = await openConformanceSuite({ uri: "mykms://test" });
 * for (const { name, run } of suite.cases) test(name, async () => void (await run()));
 * after(async () => assert.deepEqual(await suite.close(), []));
 */
export async function openConformanceSuite(target: ConformanceTarget): Promise<ConformanceSuite> {
  const unknown = target.keyTypes?.find((type) => !KEY_TYPES.includes(type));
  if (unknown !== undefined)
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `There is no key type ${quote(unknown)}. ${suggest(unknown, KEY_TYPES)}`,
    );
  const fixture = new Fixture(target, await openProvider(target.uri, target.options));
  if (fixture.subjects.length === 0) {
    await fixture.close();
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `The suite can make no key in ${fixture.provider.uri}. Give it the names of existing keys.`,
    );
  }
  let wrongPassword: KeyhingeError | undefined;
  const cases = GROUPS.flatMap((group) => [...group(fixture)]).map(([name, check]) => ({
    name,
    async run(): Promise<string | undefined> {
      // Cases open further providers, and each would spend one of a token's few tries.
      if (wrongPassword) throw wrongPassword;
      try {
        return (await check()) ?? undefined;
      } catch (error) {
        if (hasCode(error, "BAD_PASSWORD")) wrongPassword = error;
        throw error;
      }
    },
  }));
  return { cases, close: () => fixture.close() };
}
