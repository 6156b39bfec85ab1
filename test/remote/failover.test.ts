import { verify } from "node:crypto";
import { Readable } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { openedWith } from "../../src/core/opened-with.js";
import { type ErrorCode, failover, KeyhingeError, openProvider } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { ecKey, modelService, rsaKey } from "../support/model-service.js";

const failing = (code: ErrorCode) => () => Promise.reject(new KeyhingeError(code, "Injected."));

async function pair(primaryKeys = [ecKey()], standbyKeys = primaryKeys) {
  const primary = modelService(primaryKeys);
  const standby = modelService(standbyKeys, { prefix: "standby-" });
  return { primary, standby, key: failover([await primary.open(), await standby.open()]) };
}

test("the first replica serves while it is up", async () => {
  const { key, standby } = await pair();
  expect(await key.verify("data", await key.sign("data"))).toBe(true);
  expect(standby.requests).not.toContain("sign");
});

test.each(["UNAVAILABLE", "THROTTLED", "TIMEOUT"] as const)(
  "%s moves on, also for a stream",
  async (code) => {
    const { key, primary } = await pair();
    const before = await key.sign("data");
    primary.before = failing(code);
    const { signature, version } = await key.sign(Readable.from([Buffer.from("da"), Buffer.from("ta")]));
    expect(verify("sha256", Buffer.from("data"), primary.versions[0].key, signature)).toBe(true);
    expect(version).toBe(before.version);

    primary.requests.length = 0;
    await key.signMany(["a", "b"], { version });
    expect(primary.requests).toEqual([]);
  },
);

test.each(["PERMISSION_DENIED", "KEY_DISABLED", "NOT_FOUND", "UNAUTHENTICATED"] as const)(
  "%s does not",
  async (code) => {
    const { key, primary, standby } = await pair();
    await key.sign("data");
    primary.before = failing(code);
    await failsWith(code, key.sign("data"));
    expect(standby.requests).not.toContain("sign");
  },
);

test("a replica that hangs leaves the other its share of the deadline", async () => {
  const { key, primary, standby } = await pair();
  await key.sign("data");
  primary.before = () => new Promise(() => {});
  await key.sign("data", { timeout: 2000 });
  expect(standby.requests).toContain("sign");
});

test("with all replicas down, the error names each", async () => {
  const { key, primary, standby } = await pair();
  primary.before = standby.before = failing("UNAVAILABLE");
  const { message } = await failsWith("UNAVAILABLE", key.sign("data"));
  expect(message).toContain(primary.uri);
  expect(message).toContain(standby.uri);
});

test("different keys are refused on the first call, before anything is signed", async () => {
  const { key, primary, standby } = await pair([ecKey()], [ecKey()]);
  await failsWith("INVALID_CONFIG", key.sign("data", { algorithm: "ES256" }));
  expect([...primary.requests, ...standby.requests]).not.toContain("sign");
});

test("a different key that was down at first is refused when its turn comes", async () => {
  const { key, primary, standby } = await pair([ecKey()], [ecKey()]);
  standby.before = failing("UNAVAILABLE");
  await key.sign("data");
  [primary.before, standby.before] = [standby.before, () => {}];
  await failsWith("INVALID_CONFIG", key.sign("data"));
  expect(standby.requests).not.toContain("sign");
});

test("a replica may be a rotation behind, and opens what the other encrypted", async () => {
  const { key, primary, standby } = await pair([rsaKey(0)]);
  const box = await key.encrypt("secret");
  primary.rotate(rsaKey(1));
  const signed = await key.sign("data");
  expect(await key.verify("data", signed)).toBe(true);
  primary.before = failing("UNAVAILABLE");
  expect(String(await key.decrypt(box))).toBe("secret");
  expect(String(await key.decrypt(box.ciphertext))).toBe("secret");
  expect(standby.requests).toContain("decrypt");
});

test.each(["aes-256", "hmac-256"] as const)("%s keys work across a rotation", async (type) => {
  const provider = await openProvider("memory:");
  await provider.create("secret", { type });
  const key = failover([provider.key("secret"), provider.key("secret")]);
  const made: any = await (type === "aes-256" ? key.encrypt("data", { aad: { a: "b" } }) : key.sign("data"));
  await provider.rotate("secret");
  const late = failover([provider.key("secret")]);
  for (const reader of [key, late]) {
    if (type === "aes-256")
      expect(String(await reader.decrypt(made.ciphertext, { aad: { a: "b" } }))).toBe("data");
    else
      expect([await reader.verify("data", made.signature), await reader.verify("other", made)]).toEqual([
        true,
        false,
      ]);
  }
});

test("a MAC is held to the version that the call names, and to no replica's name for it", async () => {
  const provider = await openProvider("memory:");
  await provider.create("secret", { type: "hmac-256" });
  const old = await provider.sign("secret", "data");
  await provider.rotate("secret");
  const key = failover([provider.key("secret")]);
  expect(await key.verify("data", old.signature, { version: 2 })).toBe(false);
  expect(await key.verify("data", old.signature, { version: 1 })).toBe(true);
  expect(await key.verify("data", { ...old, version: "77" })).toBe(true);
  expect(await key.verify("other", { ...old, version: "77" })).toBe(false);
});

test("what a standby lacks while the primary is down is an outage, not a wrong key", async () => {
  const { key, primary } = await pair([rsaKey(0), rsaKey(1)], [rsaKey(0)]);
  const [signed, box] = [await key.sign("data"), await key.encrypt("secret")];
  primary.before = failing("UNAVAILABLE");
  await failsWith("UNAVAILABLE", key.decrypt(box));
  await failsWith("UNAVAILABLE", key.decrypt(box.ciphertext));
  expect(await key.verify("data", await key.sign("data"))).toBe(true);
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => void vi.useRealTimers());
  vi.advanceTimersByTime(60 * 60_000);
  await failsWith("UNAVAILABLE", key.verify("data", signed));
  await failsWith("UNAVAILABLE", key.verify("data", signed.signature));

  // The primary is still resting, and is asked all the same.
  primary.before = () => {};
  expect(String(await key.decrypt(box.ciphertext))).toBe("secret");
  expect(await key.verify("data", signed)).toBe(true);
  expect(await key.verify("other", signed.signature)).toBe(false);
});

test("it keeps the algorithm and the network settings that its replicas were opened with", async () => {
  const service = modelService([rsaKey(0)]);
  const key = failover([await service.open({ proxy: false }, "?algorithm=PS256"), await service.open()]);
  expect((await key.sign("data")).algorithm).toBe("PS256");
  expect(key.provider.key(key.name).uri).toBe(`${service.uri}?algorithm=PS256`);
  expect(openedWith(key.provider).proxy).toBe(false);
});

test("it manages nothing, and closes its replicas", async () => {
  const { key, primary, standby } = await pair();
  await failsWith("UNSUPPORTED", key.rotate());
  await key.close();
  expect([primary.closed, standby.closed]).toEqual([1, 1]);
  expect(() => failover([])).toThrow("list of open keys");
});
