import { createHash, verify } from "node:crypto";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { createReadStream } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { openProvider } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { memoryKey } from "../support/memory-keys.js";
import { ecKey, modelService, rsaKey } from "../support/model-service.js";
import { expectNoSecrets } from "../support/secrets.js";

describe("arguments", () => {
  test.each([
    ["a mistyped option", { algoritm: "ES256" }, "INVALID_ARGUMENT", 'Did you mean "algorithm"?'],
    ["an option of another call", { aad: "x" }, "INVALID_ARGUMENT", 'no option "aad"'],
    ["an unknown algorithm", { algorithm: "es256" }, "INVALID_ARGUMENT", 'Did you mean "ES256"?'],
    ["a cipher", { algorithm: "A256GCM" }, "UNSUPPORTED", "cannot sign"],
    ["a timeout of zero", { timeout: 0 }, "INVALID_ARGUMENT", "positive number"],
    ["an unknown encoding", { dsaEncoding: "raw" }, "INVALID_ARGUMENT", "ieee-p1363"],
  ])("sign refuses %s before any request", async (_what, options: any, code, words) => {
    const service = modelService([ecKey()]);
    const error = await failsWith(code, (await service.open()).sign("data", options));
    expect(error.message).toContain(`sign failed for ${service.uri}`);
    expect(error.message).toContain(words);
    expect(service.requests).toEqual([]);
  });

  test("a digest is not hashed again, and its length is checked", async () => {
    const service = modelService([rsaKey(0)]);
    const key = await service.open();
    const digest = createHash("sha384").update("data").digest();
    const { signature } = await key.sign({ digest }, { algorithm: "RS384" });
    expect(verify("sha384", Buffer.from("data"), rsaKey(0), signature)).toBe(true);
    await failsWith("INVALID_ARGUMENT", key.sign({ digest }));
  });

  test("aad is refused where it cannot be authenticated", async () => {
    const key = await modelService([rsaKey(0)]).open();
    await failsWith("UNSUPPORTED", key.encrypt("secret", { aad: "tenant" }));
  });

  test("what a backend lacks is refused with what it has", async () => {
    const key = await modelService([ecKey()]).open();
    expect(key.capabilities.operations).not.toContain("rotate");
    expect((await failsWith("UNSUPPORTED", key.rotate())).message).toContain("it has sign");
    await failsWith("UNSUPPORTED", key.update({ tags: { a: "b" } }));
  });

  test("a final deletion needs consent, and a URI that names one version cannot delete them all", async () => {
    const service = modelService([ecKey()]);
    await failsWith("INVALID_ARGUMENT", (await service.open()).delete());
    await failsWith("INVALID_ARGUMENT", (await service.open({}, "?version=1")).delete({ permanent: true }));
    expect(service.requests).toEqual([]);
    await (await service.open()).delete({ permanent: true });
    expect(service.requests).toEqual(["delete"]);
  });

  test("a result cannot choose another version than the one that the URI pins", async () => {
    const service = modelService([ecKey(), ecKey()]);
    const signed = await (await service.open()).sign("data");
    expect(await (await service.open({}, "?version=1")).verify("data", signed)).toBe(false);
  });
});

describe("streams", () => {
  test("a source that fills one buffer again and again is signed as it was read", async () => {
    const service = modelService([ecKey()]);
    const key = await service.open();
    for (const count of [3, 40]) {
      const buffer = Buffer.alloc(65536);
      const chunks = async function* () {
        for (let index = 0; index < count; index++) yield buffer.fill(index);
      };
      const whole = Buffer.concat(Array.from({ length: count }, (_, index) => Buffer.alloc(65536, index)));
      expect(verify("sha256", whole, service.versions[0].key, (await key.sign(chunks())).signature)).toBe(
        true,
      );
    }
  });

  test("reading a slow stream does not spend the deadline", async () => {
    const key = await modelService([ecKey()]).open();
    await key.sign("warm");
    const slow = async function* () {
      await delay(1200);
      yield Buffer.from("data");
    };
    expect(await key.verify("data", await key.sign(slow(), { timeout: 1000 }))).toBe(true);
  });

  test("a missing file is an error of the call, even while the key is still being read", async () => {
    const service = modelService([ecKey()]);
    service.before = () => delay(50);
    await failsWith("NOT_FOUND", (await service.open()).sign(createReadStream("no-such-file")));
  });
});

describe("the life of a call", () => {
  test("a backend that never answers times out", async () => {
    const service = modelService([ecKey()]);
    service.before = () => new Promise(() => {});
    expect((await failsWith("TIMEOUT", (await service.open({ timeout: 20 })).sign("data"))).retryable).toBe(
      true,
    );
  });

  test("one signal serves many calls without a listener for each", async () => {
    const service = modelService([ecKey()]);
    service.before = () => new Promise(() => {});
    const key = await service.open();
    const controller = new AbortController();
    const calls = Array.from({ length: 50 }, () =>
      failsWith("ABORTED", key.sign("data", { signal: controller.signal })),
    );
    expect((await import("node:events")).getEventListeners(controller.signal, "abort")).toHaveLength(1);
    controller.abort();
    await Promise.all(calls);
  });

  test("close waits for calls in flight, refuses new ones, and closes the backend once", async () => {
    const service = modelService([ecKey()]);
    service.before = () => delay(20).then(() => expect(service.closed).toBe(0));
    const key = await service.open();
    const signing = key.sign("data");
    const closing = key.close();
    await failsWith("CLOSED", key.sign("data"));
    await Promise.all([closing, key[Symbol.asyncDispose]()]);
    expect((await signing).version).toBe("1");
    expect(service.closed).toBe(1);
  });

  test("events reach onEvent and the channel, and a failing listener fails nothing", async () => {
    const service = modelService([ecKey()]);
    const heard: unknown[] = [];
    const listen = (event: unknown) => heard.push(event);
    const key = await service.open({
      onEvent(event) {
        listen(event);
        throw new Error("listener");
      },
    });
    subscribe("keyhinge:operation", listen);
    await key.sign("data");
    await failsWith("NOT_FOUND", key.sign("data", { version: 9 }));
    unsubscribe("keyhinge:operation", listen);
    const ok = { type: "operation", key: service.uri, operation: "sign", version: "1", outcome: "ok" };
    const failed = { operation: "sign", outcome: "NOT_FOUND", duration: expect.any(Number) };
    expect(heard).toMatchObject([ok, ok, failed, failed]);
  });

  test("a vendor's error loses the request that it holds", async () => {
    const service = modelService([ecKey()]);
    const config = { headers: { authorization: "planted-token" }, data: Buffer.from("planted-data") };
    const inner = new SyntaxError('Unexpected token in "planted-token"');
    service.before = () =>
      Promise.reject(Object.assign(new Error("socket hang up", { cause: inner }), { config, code: "X" }));
    const error = await failsWith("UNAVAILABLE", (await service.open()).sign("data"));
    expect(error.cause).toMatchObject({ message: "socket hang up", code: "X" });
    expectNoSecrets(error, ["planted-token", "planted-data"]);
  });
});

test("bytes that went through JSON or hex are named by their field", async () => {
  const keys = await openProvider("memory:");
  await keys.create("signer", { type: "ec-p256" });
  await keys.create("sealer", { type: "aes-256" });
  const stored = async (result: Promise<unknown>) => JSON.parse(JSON.stringify(await result));
  await expect(keys.verify("signer", "a", await stored(keys.sign("signer", "a")))).rejects.toThrow(
    "The field signature must be a Uint8Array, not Object.",
  );
  await expect(keys.decrypt("sealer", await stored(keys.encrypt("sealer", "a")))).rejects.toThrow(
    "The field ciphertext must be a Uint8Array",
  );
  await expect(keys.sign("signer", { digest: "ab".repeat(32) })).rejects.toThrow(
    "The field digest must be a Uint8Array, not String.",
  );
});

test.each(["ec-p256", "rsa-2048"])("a loop of local %s signatures lets timers run", async (type) => {
  const key = await memoryKey(type);
  const signed = await key.sign("data");
  for (const call of [() => key.sign("data"), () => key.verify("data", signed)]) {
    const signal = AbortSignal.timeout(1);
    for (let count = 0; count < 100_000 && !signal.aborted; count++) await call();
    expect(signal.aborted).toBe(true);
  }
});

test.each([
  () => new Headers({ authorization: "Bearer planted-token\nmore" }),
  () => Buffer.alloc(1, "planted-token", "hex"),
])("a cause that quotes its input loses its message: %s", async (fault) => {
  expect(fault).toThrow("planted-token");
  const service = modelService([ecKey()]);
  service.before = fault;
  expectNoSecrets(await failsWith("UNAVAILABLE", (await service.open()).sign("data")), ["planted-token"]);
});
