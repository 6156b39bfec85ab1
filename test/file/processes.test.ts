import { once } from "node:events";
import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { type KeyProvider, openProvider } from "../../src/index.js";
import { tempFolder } from "../support/files.js";
import { all, inAnotherProcess } from "./helpers.js";

/** Starts `count` processes, and lets them run `script` once all are ready. */
async function race(folder: string, count: number, script: (index: number) => string) {
  const gate = 'console.log("ready"); await new Promise((go) => process.stdin.on("end", go).resume());';
  const runs = Array.from({ length: count }, (_, index) => inAnotherProcess(folder, gate + script(index)));
  await Promise.all(runs.map(({ child }) => once(child.stdout, "data")));
  for (const { child } of runs) child.stdin.end();
  const results = await Promise.all(runs.map(({ done }) => done));
  expect(results.map(({ status }) => status)).toEqual(Array(count).fill(0));
  return results.map(({ lines }) => lines.slice(1));
}

test("eight processes that rotate and update at once lose no change, and a ninth sees them", async () => {
  const folder = tempFolder();
  const provider = await openProvider(folder);
  await provider.create("key", { type: "aes-256" });
  await provider.encrypt("key", "warms the cache");
  const results = await race(
    folder,
    8,
    (index) => `
    const { version } = await provider.rotate("key");
    console.log(Buffer.from((await provider.encrypt("key", "${index}", { version })).ciphertext).toString("hex"));
    console.log(version);
    await provider.update("key", { version, expiresAt: new Date(${2e12 + index}) });`,
  );

  expect(results.map(([, version]) => version).sort()).toEqual(["2", "3", "4", "5", "6", "7", "8", "9"]);
  expect((await provider.info("key")).version).toBe("9");
  for (const [index, [ciphertext = "", version]] of results.entries()) {
    expect(String(await provider.decrypt("key", Buffer.from(ciphertext, "hex")))).toBe(`${index}`);
    expect((await provider.info("key", { version })).expiresAt).toEqual(new Date(2e12 + index));
  }
  expect(readdirSync(join(folder, "key"))).toHaveLength(10);
});

test("of eight processes that create one name, one succeeds", async () => {
  const folder = tempFolder();
  const results = await race(
    folder,
    8,
    () => `
    for (const name of ["key", "key.pem"])
      console.log(await provider.create(name, { type: "ed25519" }).then(() => "made", (error) => error.code));`,
  );
  for (const column of [0, 1])
    expect(results.map((lines) => lines[column]).sort()).toEqual([
      ...Array(7).fill("ALREADY_EXISTS"),
      "made",
    ]);
  expect(readdirSync(folder)).toEqual(["key", "key.pem"]);
});

test("a change is seen by a busy reader as soon as it has returned", async () => {
  const folder = tempFolder();
  const [writer, reader] = [await openProvider(folder), await openProvider(folder)];
  await writer.create("key", { type: "hmac-256" });
  for (let round = 0; round < 30; round++) {
    let rotated;
    const rotating = writer.rotate("key").then((info) => (rotated = info));
    while (!rotated) await reader.sign("key", "a").then(() => new Promise(setImmediate));
    expect((await reader.sign("key", "a")).version).toBe((await rotating).version);
  }
});

/** Stops or kills the process just before its nth change to the file system, counting from 1. */
const interruptAt = (step: number | "rename", action: string) => `
  import fs from "node:fs/promises";
  import { readFileSync, writeSync } from "node:fs";
  import { syncBuiltinESMExports } from "node:module";
  const handle = await fs.open(process.execPath);
  await handle.close();
  let steps = 0, interrupted = false;
  const watch = (owner, names) => names.forEach((name) => {
    const original = owner[name];
    owner[name] = function (...args) {
      if (!interrupted && [++steps, name].includes(${JSON.stringify(step)})) { interrupted = true; ${action}; }
      return original.apply(this, args);
    };
  });
  watch(fs, ["link", "rename", "rm", "rmdir", "mkdtemp"]);
  watch(Object.getPrototypeOf(handle), ["writeFile"]);
  syncBuiltinESMExports();`;

test("a writer that stalls past the others' patience does not undo their change", async () => {
  const folder = tempFolder();
  const provider = await openProvider(folder);
  await provider.create("key", { type: "ed25519" });
  const stall = interruptAt("rename", 'writeSync(1, "stalled\\n"); readFileSync(0)');
  const { child, done } = inAnotherProcess(
    folder,
    'await provider.update("key", { tags: { slow: "yes" } })',
    stall,
  );
  await once(child.stdout, "data");
  await provider.rotate("key");
  child.stdin.end();
  expect((await done).status).toBe(0);
  expect(await provider.info("key")).toMatchObject({ version: "2", tags: { slow: "yes" } });
});

describe("kill -9 before each step", () => {
  type Check = (provider: KeyProvider, box: Uint8Array) => Promise<void>;
  const stillOpens: Check = async (provider, box) => {
    expect(String(await provider.decrypt("key", box))).toBe("secret");
  };
  const cases: Record<string, [script: string, Check]> = {
    rotate: [
      'provider.rotate("key")',
      async (provider, box) => {
        await stillOpens(provider, box);
        for (const { version } of await all(provider.versions("key")))
          await provider.encrypt("key", "a", { version });
        const { version } = await provider.rotate("key");
        expect((await provider.encrypt("key", "a")).version).toBe(version);
      },
    ],
    create: [
      'provider.create("new", { type: "aes-256" })',
      async (provider) => {
        const names = (await all(provider.list())).map(({ name }) => name);
        if (names.length === 1) await provider.create("new", { type: "aes-256" });
        await provider.encrypt("new", "a");
      },
    ],
    "delete and purge": [
      'provider.delete("key", { permanent: true })',
      async (provider, box) => {
        const [deleted] = await all(provider.list({ deleted: true }));
        if (deleted?.state === "deleted") await provider.recover("key");
        if (deleted?.state === "destroyed") await provider.purge("key");
        if ((await all(provider.list())).length > 0) await stillOpens(provider, box);
        else await provider.create("key", { type: "aes-256" });
      },
    ],
  };

  test.concurrent.for(Object.entries(cases))(
    "of %s leaves a state that works",
    async ([, [script, check]], { expect }) => {
      const original = tempFolder();
      const provider = await openProvider(original);
      await provider.create("key", { type: "aes-256" });
      const { ciphertext } = await provider.encrypt("key", "secret");
      let step = 0;
      for (let finished = false; !finished; ) {
        const folder = tempFolder();
        cpSync(original, folder, { recursive: true });
        const kill = interruptAt(++step, 'process.kill(process.pid, "SIGKILL")');
        finished = (await inAnotherProcess(folder, `await ${script}`, kill).done).status === 0;
        await check(await openProvider(folder), ciphertext);
        expect(step, "the operation ends").toBeLessThan(20);
      }
      expect(step, "it was killed several times").toBeGreaterThan(5);
    },
  );
});
