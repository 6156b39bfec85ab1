import { sign, verify } from "node:crypto";
import { afterEach, describe, expect, test, vi } from "vitest";
import { KeyhingeError } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { ecKey, modelService, rsaKey } from "../support/model-service.js";

afterEach(() => vi.useRealTimers());

describe("least privilege", () => {
  test("with an algorithm, sign reads nothing", async () => {
    const service = modelService([ecKey()]);
    const { signature } = await (await service.open({}, "?algorithm=ES256")).sign("data");
    expect(service.requests).toEqual(["sign"]);
    expect(verify("sha256", Buffer.from("data"), service.versions[0].key, signature)).toBe(true);
  });

  test("without one, a refused read names the permission and the way round it", async () => {
    const service = modelService([ecKey()]);
    service.denied = ["describe"];
    const key = await service.open();
    expect((await failsWith("PERMISSION_DENIED", key.sign("data"))).message).toMatch(
      /Grant describe.*pass algorithm/,
    );
    service.denied = [];
    expect((await key.sign("data")).algorithm).toBe("ES256");
  });

  test("a service that needs a version is given one, or says to pass it", async () => {
    const service = modelService([ecKey(), ecKey()], { traits: { needsVersion: () => true } });
    service.denied = ["describe"];
    const key = await service.open();
    const error = await failsWith("PERMISSION_DENIED", key.sign("data", { algorithm: "ES256" }));
    expect(error.message).toContain("pass version");
    expect((await key.sign("data", { algorithm: "ES256", version: 1 })).version).toBe("1");
  });

  test("RSA encryption and verification stay in the process", async () => {
    const service = modelService([rsaKey(0)]);
    const key = await service.open();
    const signed = await key.sign("data");
    const box = await key.encrypt("secret");
    expect(await key.verify("data", signed)).toBe(true);
    expect(service.requests).toEqual(["describe", "sign"]);
    expect(Buffer.from(await key.decrypt(box)).toString()).toBe("secret");
  });
});

describe("the cache", () => {
  test("a failed fetch is not kept", async () => {
    const service = modelService([ecKey()]);
    const key = await service.open();
    service.before = () => Promise.reject(new KeyhingeError("UNAVAILABLE", "Down."));
    await Promise.all([1, 2, 3].map(() => failsWith("UNAVAILABLE", key.publicKey())));
    expect(service.requests).toHaveLength(1);
    service.before = () => {};
    expect((await key.publicKey()).type).toBe("public");
  });

  test("when the caller who began a fetch gives up, the others still get their answer", async () => {
    const service = modelService([ecKey()]);
    const key = await service.open();
    const controller = new AbortController();
    service.before = () => (service.requests.length === 1 ? new Promise(() => {}) : undefined);
    const [first, second] = [key.publicKey({ signal: controller.signal }), key.publicKey()];
    controller.abort();
    await failsWith("ABORTED", first);
    expect((await second).type).toBe("public");
  });

  test("a rotation by another process is noticed, from the result or from bare bytes", async () => {
    const service = modelService([rsaKey(0)]);
    const [ours, theirs] = [await service.open(), await service.open({ cacheTtl: 0 })];
    const old = await ours.encrypt("old");
    expect(await ours.verify("data", Buffer.alloc(256))).toBe(false);
    service.rotate(rsaKey(1));
    expect(await ours.verify("data", (await theirs.sign("data")).signature)).toBe(true);
    service.rotate(rsaKey(2));
    expect(await ours.verify("data", await theirs.sign("data"))).toBe(true);
    expect(String(await ours.decrypt((await theirs.encrypt("new")).ciphertext))).toBe("new");
    expect(String(await ours.decrypt(old.ciphertext))).toBe("old");
  });

  test.each([
    ["is asked again if its answer was from before the rotation", 2],
    ["is enough if it shows the rotation", 1],
  ])("a listing that is already under way %s", async (_, listingsNeeded) => {
    const service = modelService([ecKey()]);
    const key = await service.open();
    await key.publicKeys();
    const next = ecKey();
    let listings = 0;
    let answer = () => {};
    service.before = async (operation) => {
      if (operation !== "versions") return;
      if (++listings === 1) await new Promise<void>((resolve) => (answer = resolve));
      if (listings === listingsNeeded) service.rotate(next);
    };
    const earlier = key.publicKeys({ refresh: true });
    await vi.waitFor(() => expect(listings).toBe(1));
    const later = Array.from({ length: 20 }, () => key.publicKeys({ refresh: true }));
    await new Promise(setImmediate);
    answer();
    await earlier;
    for (const versions of await Promise.all(later)) expect(versions).toHaveLength(2);
    expect(await key.verify("data", sign("sha256", Buffer.from("data"), next))).toBe(true);
    expect(listings).toBe(listingsNeeded);
  });

  test("bad signatures cannot flood the service", async () => {
    const service = modelService([ecKey(), ecKey()]);
    const key = await service.open();
    const { signature } = await key.sign("data");
    vi.useFakeTimers({ toFake: ["performance"] });
    for (let round = 0; round < 200; round++) {
      vi.advanceTimersByTime(1);
      expect(await key.verify("other", signature)).toBe(false);
    }
    expect(service.requests.length).toBeLessThan(10);
  });

  test("made-up versions in signatures cannot flood the service", async () => {
    const service = modelService([ecKey(), ecKey()]);
    const key = await service.open();
    const signed = await key.sign("data");
    vi.useFakeTimers({ toFake: ["performance"] });
    for (let round = 0; round < 200; round++) {
      vi.advanceTimersByTime(1);
      expect(await key.verify("other", { ...signed, version: String(100 + round) })).toBe(false);
    }
    expect(service.requests.length).toBeLessThan(20);
  });

  test("a version disabled elsewhere verifies nothing once the cache has expired", async () => {
    vi.useFakeTimers({ toFake: ["performance"] });
    const service = modelService([ecKey(), ecKey()]);
    const key = await service.open();
    const signed = await key.sign("data", { version: 1 });
    expect(await key.verify("data", signed.signature)).toBe(true);
    service.versions[0].state = "disabled";
    vi.advanceTimersByTime(5 * 60_000 + 1);
    expect(await key.verify("data", signed.signature)).toBe(false);
    await failsWith("KEY_DISABLED", key.verify("data", signed));
  });

  test("our own change clears it at once", async () => {
    const key = await modelService([ecKey()]).open();
    const signed = await key.sign("data");
    expect(await key.verify("data", signed)).toBe(true);
    await key.update({ enabled: false });
    await failsWith("KEY_DISABLED", key.verify("data", signed));
  });

  test("the search for a version stops at the limit, and says so", async () => {
    const service = modelService([rsaKey(0), ...Array(100).fill(rsaKey(1))]);
    const key = await service.open();
    const box = await key.encrypt("secret", { version: 1 });
    expect((await failsWith("DECRYPTION_FAILED", key.decrypt(box.ciphertext))).message).toContain(
      "newest 100",
    );
    expect(String(await key.decrypt(box))).toBe("secret");
  });

  test("an outage during the search is an outage, not a wrong signature", async () => {
    const service = modelService([ecKey(), ecKey()]);
    const { signature } = await (await service.open()).sign("data", { version: 1 });
    service.before = (operation) =>
      operation === "versions" && Promise.reject(new KeyhingeError("UNAVAILABLE", "Down."));
    await failsWith("UNAVAILABLE", (await service.open()).verify("data", signature));
  });

  test("an outage is still an outage once the second looks are spent", async () => {
    vi.useFakeTimers({ toFake: ["performance"] });
    const service = modelService([ecKey()]);
    const key = await service.open();
    await key.publicKeys();
    service.rotate();
    const { signature } = await (await service.open()).sign("data");
    service.before = () => Promise.reject(new KeyhingeError("UNAVAILABLE", "Down."));
    service.requests.length = 0;
    for (let round = 0; round < 10; round++) {
      vi.advanceTimersByTime(1);
      await failsWith("UNAVAILABLE", key.verify("data", signature));
    }
    expect(service.requests).toHaveLength(3);
    service.before = () => {};
    vi.advanceTimersByTime(5000);
    expect([await key.verify("data", signature), await key.verify("other", signature)]).toEqual([
      true,
      false,
    ]);
  });

  test("older versions verify though the disabled current one shows no algorithms", async () => {
    const service = modelService([ecKey(), ecKey()]);
    const { signature } = await (await service.open()).sign("data", { version: 1 });
    Object.assign(service.versions[1], {
      state: "disabled",
      facts: { algorithms: [], publicKey: undefined },
    });
    const key = await service.open();
    expect([await key.verify("data", signature), await key.verify("other", signature)]).toEqual([
      true,
      false,
    ]);
  });

  test("a false that did not try every version comes with a warning", async () => {
    const service = modelService([ecKey(), ecKey()]);
    const warnings: string[] = [];
    const key = await service.open({
      onEvent: (event: any) => event.message && warnings.push(event.message),
    });
    const { signature } = await key.sign("data", { version: 1 });
    service.denied = ["versions"];
    expect(await key.verify("data", signature)).toBe(false);
    expect(warnings).toEqual([expect.stringMatching(/may not list them: pass version/)]);
  });

  test("an expired key works as soon as another process has rotated it", async () => {
    const service = modelService([ecKey()]);
    service.versions[0].facts = { expiresAt: new Date(0) };
    const key = await service.open();
    await failsWith("KEY_DISABLED", key.sign("data"));
    service.rotate();
    expect((await key.sign("data")).version).toBe("2");
  });

  test("a version that info has shown as disabled verifies nothing", async () => {
    const service = modelService([ecKey()]);
    const signed = await (await service.open()).sign("data");
    const key = await service.open();
    expect(await key.verify("data", signed)).toBe(true);
    service.versions[0].state = "disabled";
    expect((await key.info()).state).toBe("disabled");
    await failsWith("KEY_DISABLED", key.verify("data", signed));
  });

  test("a read that hangs within a batch does not hold up later calls", async () => {
    const service = modelService([ecKey()], { traits: { needsVersion: () => true } });
    const key = await service.open();
    await key.sign("data");
    service.versions[0].state = "disabled";
    service.rotate();
    service.before = (operation) => operation === "describe" && new Promise(() => {});
    await failsWith("TIMEOUT", key.signMany(["data"], { timeout: 50 }));
    service.before = () => {};
    expect((await key.sign("data", { timeout: 3000 })).version).toBe("2");
  });
});
