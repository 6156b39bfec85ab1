import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { KeyhingeError, openProvider } from "../../src/index.js";
import { type ConformanceTarget, openConformanceSuite } from "../../src/testing/index.js";
import { expectDeparture } from "../support/conformance.js";
import { failsWith } from "../support/errors.js";
import { root, tempFolder } from "../support/files.js";
import { alteredBackend } from "./altered-backend.js";

const CHANGING = [
  "create",
  "import",
  "rotate",
  "update",
  "delete",
  "recover",
  "purge",
  "backup",
  "restore",
] as const;

async function runAll(target: ConformanceTarget) {
  const suite = await openConformanceSuite(target);
  for (const { run } of suite.cases) await run();
  return { names: suite.cases.map(({ name }) => name), leftovers: await suite.close() };
}

async function namesIn(uri: string, deleted: boolean) {
  const names = [];
  for await (const { name } of (await openProvider(uri)).list({ deleted })) names.push(name);
  return names;
}

test("changes only keys that it made, and leaves none behind", async () => {
  const changed = new Set<string>();
  const uri = alteredBackend((sound: any) =>
    Object.fromEntries(
      CHANGING.map((method) => [
        method,
        (key: any, ...rest: unknown[]) => {
          changed.add(key.name ?? key);
          return sound[method](key, ...rest);
        },
      ]),
    ),
  );
  const provider = await openProvider(uri);
  for (const name of ["release", "keyhinge-test-of-another-run"])
    await provider.create(name, { type: "ec-p256" });
  changed.clear();

  const { leftovers } = await runAll({ uri, keys: ["release"], keyTypes: ["ec-p256", "aes-256"] });
  expect(leftovers).toEqual([]);
  expect(changed.size).toBeGreaterThan(10);
  for (const name of changed) expect(name).toMatch(/^keyhinge-test-[0-9a-f]{12}-\d+$/);
  expect((await namesIn(uri, false)).sort()).toEqual(["keyhinge-test-of-another-run", "release"]);
  expect(await namesIn(uri, true)).toEqual([]);
});

test("deletes a key whose create made it and then failed", async () => {
  const uri = alteredBackend((sound) => ({
    create: (key, call) =>
      sound.create(key, call).then(() => Promise.reject(new KeyhingeError("TIMEOUT", "Lost."))),
  }));
  const suite = await openConformanceSuite({ uri });
  await failsWith("TIMEOUT", suite.cases[0].run());
  expect(await namesIn(uri, false)).toHaveLength(1);
  expect(await suite.close()).toEqual([]);
  expect(await namesIn(uri, false)).toEqual([]);
});

test("names the keys that it may not delete", async () => {
  const uri = alteredBackend(() => ({
    delete: () => Promise.reject(new KeyhingeError("PERMISSION_DENIED", "No.")),
  }));
  const suite = await openConformanceSuite({ uri, prefix: "mine-" });
  await suite.cases[0].run();
  expect(await suite.close()).toEqual([
    { uri: expect.stringContaining(`${uri}mine-`), reason: expect.stringContaining("No.") },
  ]);
});

test("examines a sign-only backend through the keys that it is given", async () => {
  const uri = alteredBackend((sound) => {
    const made = sound.create({ name: "given", type: "ec-p384", usage: "sign" }, {
      withoutDeadline: (work: any) => work(),
      signal: new AbortController().signal,
    } as never);
    return {
      ...Object.fromEntries([...CHANGING, "encrypt", "decrypt", "list"].map((method) => [method, undefined])),
      describe: (key, call) => made.then(() => sound.describe(key, call)),
      info: undefined,
    };
  });
  expect((await failsWith("INVALID_ARGUMENT", openConformanceSuite({ uri }))).message).toContain(
    "existing keys",
  );
  const { names } = await runAll({ uri, keys: ["given"], missingKey: "absent" });
  expect(names).toContain("key given: signs and verifies");
  expect(names).toContain("errors: a missing key is NOT_FOUND, and stays missing");
  expect(names.filter((name) => /rotat|encrypt|delete|list/.test(name))).toEqual([]);
});

test("stops at a wrong PIN", async () => {
  let tries = 0;
  const uri = alteredBackend(() => ({
    create: () => Promise.reject(new KeyhingeError("BAD_PASSWORD", `Try ${++tries}.`)),
  }));
  const suite = await openConformanceSuite({ uri });
  for (const { run } of suite.cases) await failsWith("BAD_PASSWORD", run());
  expect(tries).toBe(1);
});

test("a listed departure that passes is a failure", async () => {
  await expectDeparture(() => Promise.reject(new Error("departs")));
  await expect(expectDeparture(async () => {})).rejects.toThrow(/resolved/);
});

describe("npm run conformance", () => {
  const conformance = (...args: string[]) =>
    spawnSync(process.execPath, [join(root, "scripts/conformance.mjs"), ...args], { encoding: "utf8" });

  test("passes a folder, and leaves it empty", () => {
    const folder = tempFolder();
    const { status, stdout } = conformance(folder, "--type", "ed25519");
    expect(stdout).toMatch(/^ok +ed25519: rotation strands nothing$/m);
    expect(stdout).toMatch(/^\d\d passed, 0 failed\.$/m);
    expect([status, readdirSync(folder)]).toEqual([0, []]);
  });

  test("exits 1 if a case fails, 2 without a URI, and 3 if nothing ran", () => {
    const failed = conformance(tempFolder(), "--type", "none", "--key", "absent", "--only", "is described");
    expect([failed.status, failed.stdout]).toEqual([1, expect.stringMatching(/^FAILED +key absent/)]);
    expect(conformance().status).toBe(2);
    expect(conformance("memory:", "--only", "no such case").status).toBe(3);
    expect(conformance("memory:", "--type", "ec-p265").status).toBe(3);
  });
});
