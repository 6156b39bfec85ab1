import { execFile } from "node:child_process";
import { verify } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { metrics, trace } from "@opentelemetry/api";
import { expect, test, vi } from "vitest";
import { instrumentKeyhinge } from "../../examples/opentelemetry.mjs";
import { openKey, openProvider } from "../../src/index.js";
import { root, tempFolder } from "../support/files.js";

const examples = join(root, "examples");
const node = async (args: string[], env = {}, cwd = examples) =>
  (await promisify(execFile)(process.execPath, args, { cwd, env: { ...process.env, ...env } })).stdout;

test("the tour does every step, whatever the shell has configured", async () => {
  const output = await node(["tour.mjs"], { KEYHINGE_KEY_RELEASE: "file:absent", KEYHINGE_PROFILE: "other" });
  for (const line of [
    "the file verifies: true",
    "other data verifies: false",
    "tenant-8 gets: DECRYPTION_FAILED",
    "unwraps to the same key: true",
    "the old signature verifies: true",
    "the old ciphertext reads: order 1042",
    "release: ec-p256, version 2",
    "certificate: ",
    "is release and signs with ES256",
    "is throwaway.pfx and signs with RS256",
  ])
    expect(output).toContain(line);
});

test("an application is tested on local keys", async () => {
  expect(await node(["--test", "--test-reporter=tap", "receipts.test.mjs"])).toContain("# pass 2");
});

test("a pipeline step changes key by configuration", async () => {
  const folder = tempFolder();
  const file = join(folder, "app.tar.gz");
  writeFileSync(file, "release");
  const other = await openKey(join(folder, "other"));
  await other.create({ type: "ec-p256" });
  const pfx = await openKey(join(examples, "sample/throwaway.pfx"), { password: "correct horse" });
  for (const [key, env] of [
    [pfx, { RELEASE_PASSWORD: "correct horse" }],
    [other, { KEYHINGE_KEY_RELEASE: other.uri }],
  ] as const) {
    await node(["sign-release.mjs", file], env, join(examples, "pipeline"));
    expect(verify("sha256", readFileSync(file), await key.publicKey(), readFileSync(`${file}.sig`))).toBe(
      true,
    );
  }
});

test("a backend written from keyhinge/backend alone passes the suite", async () => {
  expect(await node(["custom-backend.mjs"])).toContain("ok      ec-p256: rotation strands nothing");
});

test("events become spans and metrics", async () => {
  const span = { setStatus: vi.fn(), end: vi.fn() };
  const [startSpan, record] = [vi.fn(() => span), vi.fn()];
  trace.setGlobalTracerProvider({ getTracer: () => ({ startSpan }) } as any);
  metrics.setGlobalMeterProvider({
    getMeter: () => ({ createHistogram: () => ({ record }), createCounter() {} }),
  } as any);
  instrumentKeyhinge();
  await (await openProvider("memory:")).sign("absent", "data").catch(() => {});
  const attributes = expect.objectContaining({ "keyhinge.outcome": "NOT_FOUND" });
  expect(startSpan).toHaveBeenCalledWith("keyhinge sign", expect.objectContaining({ attributes }));
  expect(span.setStatus).toHaveBeenCalledWith({ code: 2, message: "NOT_FOUND" });
  expect(record).toHaveBeenCalledWith(expect.any(Number), attributes);
});
