// The fixtures were written once, by the first release of each format, and are never regenerated.
import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { KeyhingeError, openKey, openProvider } from "../../src/index.js";
import { mutationsOf } from "../keydata/mutations.js";
import { PASSWORD } from "../keydata/samples.js";
import { root, tempFolder } from "../support/files.js";
import { all } from "./helpers.js";

const fixtures = join(root, "test/fixtures");

describe.each([
  ["plain", undefined],
  ["encrypted", PASSWORD],
])("the %s files of format 1", (kind, password) => {
  const results = JSON.parse(readFileSync(join(fixtures, "key-folder-v1/results.json"), "utf8"))[kind];
  const [signature, ciphertext, mac] = ["signature", "ciphertext", "mac"].map((name) =>
    Buffer.from(results[name], "base64"),
  );
  const backupOf = (name: string) => readFileSync(join(fixtures, `backup-v1/${kind}-${name}.json`));

  async function expectOldResults(provider: any) {
    expect(await provider.info("release")).toMatchObject({
      version: "2",
      type: "ec-p256",
      tags: { team: "build" },
    });
    expect(await all(provider.versions("release"))).toMatchObject([
      { version: "3", state: "disabled" },
      { version: "2", state: "enabled" },
      { version: "1", state: "enabled", expiresAt: new Date("2120-01-01T00:00:00Z") },
    ]);
    expect(await provider.verify("release", "message", signature)).toBe(true);
    expect(await provider.certificates("release", { version: 1 })).toHaveLength(3);
    expect(String(await provider.decrypt("orders", ciphertext, { aad: { tenant: "7" } }))).toBe("secret");
    expect((await provider.rotate("release")).version).toBe("4");
  }

  test("open as a folder", async () => {
    const folder = tempFolder();
    cpSync(join(fixtures, "key-folder-v1", kind), folder, { recursive: true });
    const provider = await openProvider(folder, { password });
    await expectOldResults(provider);
    await provider.recover("retired");
    expect((await provider.sign("retired", "message")).signature).toEqual(mac);
  });

  test("restore from a backup", async () => {
    const provider = await openProvider(tempFolder(), { password });
    for (const name of ["release", "orders"]) await provider.restore(name, backupOf(name));
    await expectOldResults(provider);
  });
});

test("a damaged backup is refused, or restores the same key", async () => {
  const backup = readFileSync(join(fixtures, "backup-v1/plain-orders.json"));
  const { ciphertext } = JSON.parse(readFileSync(join(fixtures, "key-folder-v1/results.json"), "utf8")).plain;
  const property = fc.asyncProperty(mutationsOf(backup), async (mutated) => {
    const key = await openKey("memory:orders");
    const failure = await key.restore(mutated).then(
      () => undefined,
      (error) => error,
    );
    if (!failure)
      return void (await key.decrypt(Buffer.from(ciphertext, "base64"), { aad: { tenant: "7" } }));
    expect(failure).toBeInstanceOf(KeyhingeError);
    expect(["INVALID_KEY_DATA", "UNSUPPORTED"]).toContain(failure.code);
  });
  await fc.assert(property, { seed: 1, numRuns: 300, endOnFailure: true });
});
