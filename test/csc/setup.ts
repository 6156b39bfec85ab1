import { afterEach } from "vitest";
import { openKey } from "../../src/index.js";
import { startCscFake } from "../fakes/csc/index.js";

const running: { close(): Promise<unknown> }[] = [];
afterEach(async () => {
  for (const each of running.splice(0).reverse()) await each.close();
});

/** A fake for one test, and a way to open its credential `ec`. `login` replaces Basic login and the PIN. */
export async function cscForTest(settings?: Parameters<typeof startCscFake>[0]) {
  const fake = await startCscFake(settings);
  running.push(fake);
  const warnings: string[] = [];
  const onEvent = (event: any) => event.type === "warning" && warnings.push(event.message);
  async function open(options: object = {}, login: object = fake.options, query = "") {
    const usual = { retry: { initialDelay: 1, maxDelay: 5 }, timeout: 100_000, onEvent };
    const key = await openKey(fake.keyUri("ec") + query, { ...usual, ...login, ...options });
    running.push(key);
    return key;
  }
  return { fake, open, warnings };
}

/** A browser, as `onBrowserLogin`. It follows the fake's redirect back to the loopback address. */
export function browser() {
  const pages: URL[] = [];
  const onBrowserLogin = async ({ url }: { url: string }) => {
    pages.push(new URL(url));
    const reply = await fetch(url);
    if (!reply.ok) throw new Error(await reply.text());
  };
  return { pages, onBrowserLogin };
}

/** Matches the requests of one method, for `faults.once`. */
export const method = (name: string) => (request: { operation: string }) => request.operation === name;
