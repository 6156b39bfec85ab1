import { execFile } from "node:child_process";
import { verify } from "node:crypto";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { afterAll, afterEach, beforeAll, describe, expect, test } from "vitest";
import { type KeyProvider, openProvider } from "../../src/index.js";
import type { Fault, Faults, Seen } from "./faults.js";
import { root } from "./files.js";
import { expectNoSecrets } from "./secrets.js";

/** A running fake. `options` must survive JSON, since one test passes them to another process. */
interface Fake {
  uri: string;
  options: object;
  faults: Faults;
  close(): unknown;
}

/** What differs between remote backends. */
export interface RemoteSubject {
  start(): Promise<Fake>;
  /** The credentials in the fake's options, and any that it issues. None may ever be shown. */
  secrets: string[] | ((fake: any) => string[]);
  /** An existing key that signs with SHA-256, for a backend that cannot create one. */
  key?: string;
  /** The requests of one warm signature, where the protocol needs more than one. */
  requestsPerSign?: number;
  /** Requests that the protocol forbids repeating: they are throttled, but never reset, in the fault run. */
  unrepeatable?(request: Seen): boolean;
}

const MESSAGE = Buffer.from("a message that stays private: 6f1c2b");
const QUICK = { retry: { initialDelay: 1, maxDelay: 5, attempts: 15 }, timeout: 100_000 };
const times = <T>(count: number, run: (index: number) => Promise<T>) =>
  Promise.all(Array.from({ length: count }, (_, index) => run(index)));
const failure = (work: Promise<unknown>) =>
  work.then(
    () => expect.unreachable("the call succeeded"),
    (error) => error,
  );

/** What every remote backend must show, counted at its server. */
export function remoteContract(title: string, subject: RemoteSubject) {
  describe(`${title} under the remote policy`, () => {
    let fake: Fake;
    let name: string;
    const opened: KeyProvider[] = [];
    const open = async (options: object = {}) => {
      opened.push(await openProvider(fake.uri, { ...fake.options, ...QUICK, ...options }));
      return opened.at(-1)!;
    };
    const warm = async (options: object = {}) => {
      const provider = await open(options);
      const signed = await provider.sign(name, MESSAGE, { timeout: QUICK.timeout });
      await provider.verify(name, MESSAGE, signed, { timeout: QUICK.timeout });
      fake.faults.clear();
      return { provider, signed };
    };

    beforeAll(async () => {
      fake = await subject.start();
      name = subject.key ?? (await (await open()).create("contract", { type: "ec-p256" })).name;
    });
    afterEach(async () => {
      fake.faults.clear();
      await Promise.all(opened.splice(0).map((provider) => provider.close()));
    });
    afterAll(() => fake.close());

    test("opening makes no request", async () => {
      fake.faults.clear();
      (await open()).key(name);
      expect(fake.faults.count()).toBe(0);
    });

    test("a warm sign makes no request but its own, and says so in its event", async () => {
      const events: any[] = [];
      const { provider } = await warm({ onEvent: (event) => events.push(event) });
      const { version } = await provider.sign(name, MESSAGE);
      const attempts = subject.requestsPerSign ?? 1;
      expect(fake.faults.count()).toBe(attempts);
      expect(events.at(-1)).toMatchObject({ operation: "sign", outcome: "ok", version, attempts });
    });

    test("1,000 warm verify calls make no request", async () => {
      const { provider, signed } = await warm();
      expect(new Set(await times(1000, () => provider.verify(name, MESSAGE, signed)))).toEqual(
        new Set([true]),
      );
      expect(fake.faults.count()).toBe(0);
    });

    test("1,000 cold verify calls at once make the requests of one", async () => {
      const { signed } = await warm();
      await (await open()).verify(name, MESSAGE, signed);
      const forOne = fake.faults.count();
      expect(forOne).toBeGreaterThan(0);
      const provider = await open();
      expect(new Set(await times(1000, () => provider.verify(name, MESSAGE, signed)))).toEqual(
        new Set([true]),
      );
      expect(fake.faults.count()).toBe(2 * forOne);
    });

    test("with 30% of replies throttled, reset or 503, 1,000 signatures are all valid", async () => {
      const { provider } = await warm();
      const publicKey = await provider.publicKey(name);
      fake.faults.randomly(0.3, ["throttle", "reset", "unavailable"]);
      const { plan } = fake.faults;
      fake.faults.plan = (request) => {
        const fault = plan(request);
        return fault && subject.unrepeatable?.(request) ? "throttle" : fault;
      };
      const results = await times(1000, (index) => provider.sign(name, `message ${index}`));
      const valid = results.filter(({ signature }, index) =>
        verify("sha256", Buffer.from(`message ${index}`), publicKey, signature),
      );
      expect(valid).toHaveLength(1000);
      expect(fake.faults.count()).toBeGreaterThan(1300);
    });

    test("the vendor's own retries are off", async () => {
      const { provider } = await warm({ retry: false });
      for (const [fault, code] of [
        ["throttle", "THROTTLED"],
        ["unavailable", "UNAVAILABLE"],
        ["reset", "UNAVAILABLE"],
      ] as const) {
        fake.faults.clear();
        fake.faults.plan = () => fault;
        expect(await failure(provider.sign(name, MESSAGE))).toMatchObject({ code });
        expect(fake.faults.count()).toBe(1);
      }
    });

    test.each<Fault>(["hang", "stall"])(
      "a server that does %s gives TIMEOUT, cold or warm",
      async (fault) => {
        const providers = [(await warm()).provider, await open()];
        fake.faults.plan = () => fault;
        for (const provider of providers) {
          expect(await failure(provider.sign(name, MESSAGE, { timeout: 200 }))).toMatchObject({
            code: "TIMEOUT",
          });
        }
        fake.faults.clear();
        for (const provider of providers) await provider.sign(name, MESSAGE);
      },
    );

    test("a signal ends a call in flight", async () => {
      const { provider } = await warm();
      const controller = new AbortController();
      fake.faults.plan = () => {
        controller.abort();
        return "hang";
      };
      const { signal } = controller;
      expect(await failure(provider.sign(name, MESSAGE, { signal }))).toMatchObject({ code: "ABORTED" });
    });

    test("no more requests are in flight than concurrency allows", async () => {
      const { provider } = await warm({ concurrency: 3 });
      fake.faults.plan = () => "hang";
      const controller = new AbortController();
      const calls = times(20, () => failure(provider.sign(name, MESSAGE, { signal: controller.signal })));
      await expect.poll(() => fake.faults.count(), { timeout: 30_000 }).toBeGreaterThanOrEqual(3);
      await new Promise((resolve) => setTimeout(resolve, 200));
      expect(fake.faults.count()).toBe(3);
      controller.abort();
      await calls;
    });

    test("an outage opens the breaker, and a caller's errors do not", async () => {
      const states: string[] = [];
      const { provider } = await warm({
        retry: false,
        breaker: { minimumRequests: 5, threshold: 0.2, cooldown: 60_000 },
        onEvent: (event) => event.type === "breaker" && states.push(event.state),
      });
      for (let round = 0; round < 10; round++) await failure(provider.sign(`${name}-absent`, MESSAGE));
      expect(states).toEqual([]);
      fake.faults.plan = () => "unavailable";
      for (let round = 0; round < 30; round++) await failure(provider.sign(name, MESSAGE));
      expect(states).toEqual(["open"]);
      fake.faults.clear();
      expect(await failure(provider.sign(name, MESSAGE))).toMatchObject({ code: "UNAVAILABLE" });
      expect(fake.faults.count()).toBe(0);
    });

    test.skipIf(subject.key)("create and rotate never happen twice because a reply was lost", async () => {
      const provider = await open();
      for (const work of [() => provider.create("lost", { type: "ec-p256" }), () => provider.rotate(name)]) {
        fake.faults.clear();
        fake.faults.once("lose-reply", (request) => request.creates);
        await work().catch((error) => expect(error).toMatchObject({ code: "UNAVAILABLE", retryable: false }));
        expect(fake.faults.requests.filter((request) => request.creates)).toHaveLength(1);
      }
      expect(await provider.verify(name, MESSAGE, await provider.sign(name, MESSAGE))).toBe(true);
    });

    test("no error, event or provider shows a credential or the caller's data", async () => {
      const shown: unknown[] = [];
      const provider = await open({ retry: false, breaker: false, onEvent: (event) => shown.push(event) });
      const calls = [(key: string, options: object) => provider.sign(key, MESSAGE, options)];
      if (!subject.key) {
        await provider.create("private", { type: "aes-256" });
        calls.push(
          (key, options) => provider.encrypt(key === name ? "private" : key, MESSAGE, options) as never,
          (key, options) => provider.decrypt(key === name ? "private" : key, MESSAGE, options) as never,
        );
      }
      const attempt = async (key: string, options = {}) => {
        for (const call of calls) await call(key, options).catch((error) => shown.push(error));
      };
      await attempt(name);
      await attempt(`${name}-absent`);
      for (const fault of ["throttle", "unavailable", "reset", "hang", "stall"] as const) {
        fake.faults.plan = () => fault;
        await attempt(name, fault === "hang" || fault === "stall" ? { timeout: 100 } : {});
      }
      const codes = new Set(shown.map((entry: any) => entry.code));
      expect([...codes]).toEqual(expect.arrayContaining(["THROTTLED", "UNAVAILABLE", "TIMEOUT"]));
      const secrets = typeof subject.secrets === "function" ? subject.secrets(fake) : subject.secrets;
      expect(secrets).not.toEqual([]);
      expectNoSecrets([shown, provider, provider.key(name)], [...secrets, MESSAGE.toString()]);
    });

    test("a script that forgets close() exits, also after a timeout", async () => {
      const script = `
        import { openProvider } from ${JSON.stringify(pathToFileURL(join(root, "dist/index.js")))};
        const { uri, options, name } = JSON.parse(process.env.SUBJECT);
        const provider = await openProvider(uri, { ...options, timeout: 60_000 });
        await provider.sign(name, "first");
        await new Promise((resolve) => { process.stdin.on("end", resolve).resume(); console.log("signed"); });
        console.log(await provider.sign(name, "second", { timeout: 200 }).catch((error) => error.code));`;
      const env = { ...process.env, SUBJECT: JSON.stringify({ uri: fake.uri, options: fake.options, name }) };
      const run = promisify(execFile)(process.execPath, ["--input-type=module", "-e", script], {
        env,
        timeout: 50_000,
      });
      run.child.stdout!.once("data", () => {
        fake.faults.plan = () => "hang";
        run.child.stdin!.end();
      });
      expect((await run).stdout).toBe("signed\nTIMEOUT\n");
    });
  });
}
