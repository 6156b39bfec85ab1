import fc from "fast-check";
import { afterAll, afterEach, describe, expect, test, vi } from "vitest";
import { KeyhingeError } from "../../src/index.js";
import { collect } from "../../src/testing/checks.js";
import { startVaultFake } from "../fakes/vault/index.js";
import { failsWith } from "../support/errors.js";
import { openForTest } from "../support/opened.js";
import { expectNoSecrets } from "../support/secrets.js";

const fake = await startVaultFake();
afterAll(fake.close);
afterEach(() => {
  vi.useRealTimers();
  fake.faults.clear();
  fake.hooks.intercept = undefined;
});
const open = (options = {}) =>
  openForTest(fake.uri, {
    ...fake.options,
    retry: { attempts: 2, initialDelay: 0 },
    breaker: false,
    ...options,
  });
const add = (name: string, type: string) =>
  fake.transit.handle("POST", `keys/${name}`, new URLSearchParams(), { type });
add("release", "ecdsa-p256");
add("orders", "aes256-gcm96");

describe("errors", () => {
  test.each([
    [500, "1 error occurred:\n\t* a refusal that is new to us\n\n", "INVALID_ARGUMENT", 1],
    [500, "internal error", "UNAVAILABLE", 2],
    [500, "1 error occurred:\n\t* failed to read from storage: connection refused\n\n", "UNAVAILABLE", 2],
    [500, "local node not active but active cluster node not found", "UNAVAILABLE", 2],
    [412, "required index state not present", "UNAVAILABLE", 2],
    [429, "rate limit quota exceeded", "THROTTLED", 2],
    [413, "http: request body too large", "LIMIT_EXCEEDED", 1],
  ])("%i %j is %s after %i requests", async (status, words, code, requests) => {
    fake.hooks.intercept = () => ({ status, body: { errors: [words] } });
    await failsWith(code, (await open()).sign("release", "x", { algorithm: "ES256" }));
    expect(fake.faults.count()).toBe(requests);
  });

  test("Retry-After is seen, though node-vault drops it", async () => {
    fake.hooks.intercept = () => ({ status: 429, headers: { "retry-after": "120" }, body: { errors: [] } });
    expect((await failsWith("THROTTLED", (await open()).info("release"))).retryAfter).toBe(120_000);
  });

  test("a server that repeats the request does not get it into the error", async () => {
    const vault = await open();
    await vault.encrypt("orders", "warm");
    fake.hooks.intercept = ({ headers, body }) => ({
      status: 400,
      body: { errors: [JSON.stringify([body, headers])] },
    });
    expectNoSecrets(await failsWith("INVALID_ARGUMENT", vault.encrypt("orders", "a private message")), [
      fake.options.token,
      "a private message",
    ]);
  });

  test("a page in place of JSON is never a result", async () => {
    const vault = await open();
    fake.hooks.intercept = () => ({ status: 200, body: "<html>Sign in</html>" });
    await failsWith("INTEGRITY", vault.info("release"));
    await failsWith("INTEGRITY", vault.sign("release", "x", { algorithm: "ES256" }));
    await failsWith("INTEGRITY", vault.decrypt("orders", "vault:v1:AAAA", { algorithm: "A256GCM" }));
    await failsWith("INTEGRITY", collect(vault.list()));
  });

  test("one failed item fails a batch", async () => {
    fake.hooks.intercept = () => ({
      status: 200,
      body: { data: { batch_results: [{ error: "refusing to use soft-deleted key" }] } },
    });
    await failsWith("NOT_FOUND", (await open()).signMany("release", ["x"], { algorithm: "ES256" }));
  });
});

describe("ciphertext", () => {
  test("opens however a shell or an editor saved it", async () => {
    const vault = await open();
    const text = String((await vault.encrypt("orders", "secret")).ciphertext);
    for (const saved of [
      `${text}\n`,
      `\ufeff${text}\r\n`,
      `  ${text}`,
      Buffer.from(`\ufeff${text}\r\n`, "utf16le"),
    ])
      expect(String(await vault.decrypt("orders", saved))).toBe("secret");
  });

  test("never opens once changed", async () => {
    const vault = await open();
    const good = Buffer.from((await vault.encrypt("orders", "secret")).ciphertext);
    const property = fc.asyncProperty(
      fc.nat(good.length - 1),
      fc.integer({ min: 1, max: 255 }),
      async (at, mask) => {
        const bad = Buffer.from(good);
        bad[at]! ^= mask;
        await failsWith("DECRYPTION_FAILED", vault.decrypt("orders", bad));
      },
    );
    await fc.assert(property, { seed: 4, numRuns: 150 });
  });

  test("what is no backup is refused before it is sent", async () => {
    const vault = await open();
    const property = fc.asyncProperty(
      fc.oneof(
        fc.string(),
        fc.json().map((json) => Buffer.from(json).toString("base64")),
      ),
      async (text) => {
        await expect(vault.restore("restored", Buffer.from(text))).rejects.toBeInstanceOf(KeyhingeError);
      },
    );
    await fc.assert(property, { seed: 4 });
    expect(fake.faults.count()).toBe(0);
  });
});

describe("changes", () => {
  test("a create or rotate whose reply is lost is found to have worked", async () => {
    const vault = await open();
    fake.faults.plan = ({ creates }) => (creates ? "lose-reply" : undefined);
    expect((await vault.create("lost", { type: "ed25519" })).version).toBe("1");
    expect((await vault.rotate("lost")).version).toBe("2");
    fake.faults.plan = ({ creates }) => (creates ? "reset" : undefined);
    expect((await failsWith("UNAVAILABLE", vault.rotate("lost"))).retryable).toBe(false);
  });

  test("of two creations at once, one is told that the name is taken", async () => {
    const vault = await open();
    const results = await Promise.allSettled(
      [1, 2].map(() => vault.create("contested", { type: "aes-256" })),
    );
    expect(results).toMatchObject([{ status: "fulfilled" }, { reason: { code: "ALREADY_EXISTS" } }]);
  });

  test("a name that was taken after the look is noticed where the server warns of it", async () => {
    fake.hooks.intercept = ({ method }) => {
      if (method !== "POST") return undefined;
      add("raced", "aes256-gcm96");
      return { status: 200, body: { data: {}, warnings: ["key raced already existed"] } };
    };
    await failsWith("ALREADY_EXISTS", (await open()).create("raced", { type: "aes-256" }));
  });

  test("imports of one name go one after another, since at once the second could add a version", async () => {
    const vault = await open();
    const add = () => vault.import("twice", Buffer.alloc(32, 1), { type: "aes-256" });
    const results = await Promise.allSettled([add(), add()]);
    expect(results).toMatchObject([{ status: "fulfilled" }, { reason: { code: "ALREADY_EXISTS" } }]);
    expect(fake.faults.requests[1]!.operation).toBe("POST transit/keys/twice/import");
  });

  test("openbao:// against a server without soft deletion deletes nothing", async () => {
    const vault = await openForTest(fake.uri.replace("hashivault", "openbao"), fake.options);
    expect((await failsWith("UNSUPPORTED", vault.delete("release"))).message).toContain("hashivault://");
    expect((await vault.info("release")).state).toBe("enabled");
  });

  test("a server that does not page is listed once, even if its names just fill a page", async () => {
    const names = [...fake.transit.keys.keys()].sort();
    const listed = await collect((await open()).list({ pageSize: names.length }));
    expect(listed.map(({ name }) => name)).toEqual(names);
  });

  test("a key with 1,000 versions is listed and used with one request each", async () => {
    add("old", "aes256-gcm96");
    const { versions } = fake.transit.keys.get("old")!;
    while (versions.length < 1000) versions.push(versions[0]!);
    const vault = await open();
    expect(await collect(vault.versions("old"))).toHaveLength(1000);
    expect(await vault.decrypt("old", await vault.encrypt("old", "x"))).toEqual(Buffer.from("x"));
    expect(fake.faults.count()).toBe(4);
  });
});

describe("a token that was given", () => {
  test("is renewed once the provider has been in use for a while, and is never revoked", async () => {
    const token = fake.issueToken();
    const vault = await open({ token });
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"], shouldAdvanceTime: true });
    await vault.info("release");
    expect(fake.faults.count()).toBe(1);
    vi.advanceTimersByTime(30_000);
    vi.useRealTimers();
    await expect.poll(() => fake.faults.count("POST auth/token/renew-self"), { timeout: 30_000 }).toBe(1);
    await vault.close();
    expect(fake.tokens.has(token)).toBe(true);
  });

  test("is asked for again when it has ended", async () => {
    let token = fake.issueToken();
    const vault = await open({ token: () => token });
    await vault.info("release");
    fake.tokens.delete(token);
    await failsWith("UNAUTHENTICATED", vault.info("release"));
    token = fake.issueToken();
    await vault.info("release");
  });
});
