// Work is counted, not timed. `npm run bench` has the times.
import * as crypto from "node:crypto";
import * as fs from "node:fs";
import * as promises from "node:fs/promises";
import { join } from "node:path";
import { beforeEach, expect, test, vi } from "vitest";
import { readBounded } from "../../src/core/files.js";
import { openProvider } from "../../src/index.js";
import { tempFolder } from "../support/files.js";
import { all } from "./helpers.js";

vi.mock("node:fs/promises", { spy: true });
vi.mock("../../src/core/files.js", { spy: true });
vi.mock("node:crypto", async (original) => {
  const real = await original<typeof crypto>();
  return { ...real, pbkdf2: vi.fn(real.pbkdf2) };
});
beforeEach(() => void vi.clearAllMocks());

const calls = (spy: any) => vi.mocked(spy).mock.calls.length;

test("a listing reads the folder once and each key once, whatever the page size", async () => {
  const folder = tempFolder();
  const provider = await openProvider(folder);
  await provider.create("key", { type: "ed25519" });
  for (let index = 1; index < 300; index++)
    fs.cpSync(join(folder, "key"), join(folder, `key-${index}`), { recursive: true });
  vi.clearAllMocks();
  expect(new Set((await all(provider.list({ pageSize: 1 }))).map(({ name }) => name)).size).toBe(300);
  expect([calls(promises.readdir), calls(readBounded)]).toEqual([1, 300]);
});

test.each(["ed25519", "hmac-256"] as const)(
  "a %s key signs from one file, and one derivation opens all its versions",
  async (type) => {
    const folder = tempFolder();
    const open = () => openProvider(folder, { password: "password" });
    const first = await open();
    await first.create("key", { type });
    const { signature } = await first.sign("key", "a");
    const second = await open();
    for (let count = 0; count < 20; count++) await second.rotate("key");
    expect(calls(crypto.pbkdf2)).toBe(2);

    const provider = await open();
    const versionsRead = () =>
      vi.mocked(readBounded).mock.calls.filter(([path]) => /\d\.(pem|jwk)$/.test(`${path}`));
    vi.clearAllMocks();
    for (let count = 0; count < 100; count++) await provider.sign("key", "a");
    expect(await all(provider.versions("key"))).toHaveLength(21);
    expect(versionsRead()).toHaveLength(1);
    expect(await provider.verify("key", "a", signature)).toBe(true);
    await first.update("key", { tags: { changed: "yes" } });
    expect(await provider.verify("key", "a", signature)).toBe(true);
    expect([versionsRead().length, calls(crypto.pbkdf2)]).toEqual([21, 1]);
  },
);
