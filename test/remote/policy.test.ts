import { afterEach, beforeAll, beforeEach, describe, expect, test, vi } from "vitest";
import { withDeadline } from "../../src/core/deadline.js";
import { createProvider } from "../../src/core/provider.js";
import { KeyhingeError } from "../../src/index.js";
import { retryAfterOf } from "../../src/remote/failures.js";
import { mayHaveTakenEffect, pause, Remote } from "../../src/remote/remote.js";
import { TokenSource } from "../../src/remote/token-source.js";
import { failsWith } from "../support/errors.js";

const down = () => new KeyhingeError("UNAVAILABLE", "Down.");
const refused = () => new KeyhingeError("UNAVAILABLE", "Refused.", { cause: { code: "ECONNREFUSED" } });
const throttled = (retryAfter?: number) => new KeyhingeError("THROTTLED", "Slow down.", { retryAfter });

function setUp(options = {}) {
  const states: string[] = [];
  const remote = new Remote({
    options: { retry: { initialDelay: 1, maxDelay: 1 }, ...options },
    emit: (event: any) => states.push(event.state),
  });
  const request = (send: any, { policy = {}, ...call }: any = {}) =>
    withDeadline(call, (deadline) => remote.request(deadline, { endpoint: "one", ...policy }, send));
  return { request, states };
}

/** Fails with each error in turn, then succeeds. */
const failing = (...errors: Error[]) =>
  vi.fn(async () => (errors.length > 0 ? Promise.reject(errors.shift()) : "ok"));

beforeAll(() => import("cockatiel"));
afterEach(() => vi.useRealTimers());

describe("retries", () => {
  test("stop at the number of attempts, and at a caller's error", async () => {
    const send = failing(down(), throttled(), down(), down());
    await failsWith("UNAVAILABLE", setUp({ retry: { attempts: 3, maxDelay: 1 } }).request(send));
    expect(send).toHaveBeenCalledTimes(3);
    const mistaken = failing(new KeyhingeError("NOT_FOUND", "No."));
    await failsWith("NOT_FOUND", setUp().request(mistaken));
    expect(mistaken).toHaveBeenCalledTimes(1);
  });

  test("wait as long as Retry-After asks", async () => {
    const start = performance.now();
    expect(await setUp().request(failing(throttled(150)))).toBe("ok");
    expect(performance.now() - start).toBeGreaterThan(145);
  });

  test("give up at once if Retry-After is past the deadline", async () => {
    expect((await failsWith("THROTTLED", setUp().request(failing(throttled(3_600_000))))).retryAfter).toBe(
      3_600_000,
    );
  });

  test.each([
    [{ "retry-after": "2" }, 2000],
    [{ "retry-after": "2", "x-ms-retry-after-ms": "40" }, 40],
    [{ "retry-after": "Sun, 01 Jan 2006 00:00:05 GMT", date: "Sun, 01 Jan 2006 00:00:00 GMT" }, 5000],
    [{ "retry-after": "soon" }, undefined],
  ])("read %j", (headers, wait) => expect(retryAfterOf(headers)).toBe(wait));

  test("repeat a creation only if it was surely refused", async () => {
    const policy = { repeat: "if-refused" };
    expect(await setUp().request(failing(throttled(), refused()), { policy })).toBe("ok");
    const error = await failsWith("UNAVAILABLE", setUp().request(failing(down()), { policy }));
    expect([error.retryable, mayHaveTakenEffect(error)]).toEqual([false, true]);
  });

  test("never repeat a one-time code", async () => {
    await failsWith("THROTTLED", setUp().request(failing(throttled()), { policy: { repeat: "never" } }));
  });
});

describe("a rotation that fails", () => {
  /** It sends the change, and then reads the key. */
  function rotate(change: any, read: any = failing()) {
    const remote = new Remote({ options: { retry: false }, emit() {} });
    const backend: any = {
      uri: "service:",
      capabilities: { keyTypes: [] },
      keyUri: (name: string) => `service:${name}`,
      async rotate(_name: string, call: any) {
        await remote.request(call, { endpoint: "one", repeat: "if-refused" }, change);
        await remote.request(call, { endpoint: "one" }, read);
      },
    };
    return createProvider(backend, { defaults: {} }).rotate("key", { timeout: 200 });
  }

  test.each([
    ["TIMEOUT", "its reply never comes", () => rotate(() => new Promise(() => {}))],
    ["UNAVAILABLE", "its reply is lost", () => rotate(failing(down()))],
    ["THROTTLED", "the read after it fails", () => rotate(failing(), failing(throttled()))],
  ])("with %s is not retryable if %s", async (code, _, work) => {
    const { retryable, message } = await failsWith(code, work());
    expect(retryable).toBe(false);
    expect(message.match(/may have taken effect/g)).toHaveLength(1);
  });

  test("is retryable if it was refused", async () => {
    expect((await failsWith("THROTTLED", rotate(failing(throttled())))).retryable).toBe(true);
    expect((await failsWith("UNAVAILABLE", rotate(failing(refused())))).retryable).toBe(true);
  });
});

test("a call that fails gives back the slot of its other request, which hangs", async () => {
  const remote = new Remote({ options: { concurrency: 2, retry: false }, emit() {} });
  const both = (first: any, second: any) =>
    withDeadline({ timeout: 3000 }, (call) =>
      Promise.all([first, second].map((send) => remote.request(call, { endpoint: "one" }, send))),
    );
  for (const _ of [1, 2, 3])
    await failsWith(
      "UNAVAILABLE",
      both(() => new Promise(() => {}), failing(down())),
    );
  expect(await both(failing(), failing())).toEqual(["ok", "ok"]);
});

test("calls that end in the queue are not sent, and do not hold up those behind them", async () => {
  const { request } = setUp({ concurrency: 1 });
  const [ahead, queued] = [new AbortController(), new AbortController()];
  const send = failing();
  const hang = vi.fn(() => new Promise(() => {}));
  const first = failsWith("ABORTED", request(hang, { signal: ahead.signal }));
  await vi.waitFor(() => expect(hang).toHaveBeenCalled());
  const second = failsWith("ABORTED", request(send, { signal: queued.signal }));
  const third = request(send);
  queued.abort();
  ahead.abort();
  expect((await Promise.all([first, second, third]))[2]).toBe("ok");
  expect(send).toHaveBeenCalledTimes(1);
});

describe("the breaker", () => {
  const options = {
    retry: false,
    breaker: { minimumRequests: 4, threshold: 0.5, window: 10_000, cooldown: 1000 },
  };
  const fail = async (request: any, count: number, error = down) => {
    for (let round = 0; round < count; round++) await request(failing(error())).catch(() => {});
  };
  beforeEach(() => void vi.useFakeTimers({ toFake: ["Date"] }));

  test("opens, tries one call, opens again, and closes on success", async () => {
    const { request, states } = setUp(options);
    await fail(request, 4);
    const held = failing();
    expect((await failsWith("UNAVAILABLE", request(held))).retryAfter).toBe(1000);
    expect(await request(failing(), { policy: { endpoint: "another" } })).toBe("ok");

    vi.advanceTimersByTime(1000);
    await Promise.all([
      failsWith("UNAVAILABLE", request(failing(down()))),
      failsWith("UNAVAILABLE", request(held)),
    ]);
    expect(held).not.toHaveBeenCalled();

    vi.advanceTimersByTime(1000);
    expect(await Promise.all([request(failing()), request(failing())])).toEqual(["ok", "ok"]);
    await fail(request, 1);
    expect(states).toEqual(["open", "half-open", "open", "half-open", "closed"]);
  });

  test("closes if the trial's caller gives up, so that one caller cannot shut out the others", async () => {
    const { request, states } = setUp(options);
    await fail(request, 4);
    vi.advanceTimersByTime(1000);
    const controller = new AbortController();
    const giveUp = () => new Promise(() => controller.abort());
    await failsWith("ABORTED", request(giveUp, { signal: controller.signal }));
    expect(await request(failing())).toBe("ok");
    expect(states).toEqual(["open", "half-open", "closed"]);
  });

  test("forgets failures that have left the window", async () => {
    const { request, states } = setUp(options);
    await fail(request, 3);
    vi.advanceTimersByTime(10_000);
    await fail(request, 3);
    expect(states).toEqual([]);
  });

  test("ignores throttling, and errors that waiting cannot mend", async () => {
    const { request, states } = setUp(options);
    await fail(request, 10, throttled);
    await fail(request, 10, () => new KeyhingeError("UNAVAILABLE", "500, for good.", { retryable: false }));
    expect(states).toEqual([]);
  });

  test("counts a server that never answers", async () => {
    const { request, states } = setUp(options);
    await request(failing());
    await Promise.all(
      [1, 2, 3].map(() =>
        failsWith(
          "TIMEOUT",
          request(() => new Promise(() => {}), { timeout: 800 }),
        ),
      ),
    );
    await vi.waitFor(() => expect(states).toEqual(["open"]));
  });
});

describe("tokens", () => {
  function source() {
    vi.useFakeTimers({ toFake: ["Date"] });
    let issued = 0;
    const obtain = vi.fn(async () => ({ value: `token-${++issued}`, expiresAt: Date.now() + 60_000 }));
    const tokens = new TokenSource(obtain);
    const get = () => withDeadline({}, async (call) => (await tokens.get(call)).value);
    return { obtain, get, use: (work: any) => withDeadline({}, (call) => tokens.use(call, work)) };
  }

  test("are fetched once for all, and renewed early", async () => {
    const { get } = source();
    expect(await Promise.all([get(), get(), get()])).toEqual(Array(3).fill("token-1"));
    vi.advanceTimersByTime(39_000);
    expect(await get()).toBe("token-1");
    vi.advanceTimersByTime(2000);
    expect(await get()).toBe("token-2");
  });

  test("outlast an outage of their issuer, until they end", async () => {
    const { get, obtain } = source();
    await get();
    obtain.mockRejectedValue(down());
    vi.advanceTimersByTime(41_000);
    expect([await get(), await get()]).toEqual(["token-1", "token-1"]);
    expect(obtain).toHaveBeenCalledTimes(2);
    vi.advanceTimersByTime(20_000);
    await failsWith("UNAVAILABLE", get());
  });

  test("are not renewed by every call while their issuer hangs", async () => {
    vi.useFakeTimers({ toFake: ["Date"] });
    const tokens = new TokenSource(async (call, previous) => {
      if (previous) await pause(call, 60_000);
      return { value: "first", expiresAt: Date.now() + 60_000 };
    });
    const get = () => withDeadline({ timeout: 50 }, async (call) => (await tokens.get(call)).value);
    await get();
    vi.advanceTimersByTime(41_000);
    await failsWith("TIMEOUT", get());
    await new Promise(setImmediate);
    expect(await get()).toBe("first");
  });

  test("are replaced once when many calls are refused", async () => {
    const { use, obtain } = source();
    const work = async ({ value }) =>
      value === "token-1" ? Promise.reject(new KeyhingeError("UNAUTHENTICATED", "No.")) : value;
    expect(await Promise.all([use(work), use(work), use(work)])).toEqual(Array(3).fill("token-2"));
    await failsWith(
      "UNAUTHENTICATED",
      use(() => work({ value: "token-1" })),
    );
    expect(obtain).toHaveBeenCalledTimes(3);
  });
});
