// Run in a process of its own, which a crash would end: does to the real module what is known to crash it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { renameSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import pkcs11js from "pkcs11js";
import { openKey } from "../../../dist/index.js";

const [scenario, uri, module, tokens] = process.argv.slice(2);
const open = (options) => openKey(uri, { password: process.env.KEYHINGE_PASSWORD, ...options });
const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

/** Signs and checks. Any failure but those in `allowed` ends the process. */
async function signs(key, options, allowed = []) {
  const message = `message ${Math.random()}`;
  try {
    const signed = await key.sign(Buffer.from(message), options);
    assert(await key.verify(message, signed));
  } catch (error) {
    if (!allowed.includes(error.code)) throw error;
  }
}

/** Another user of the module, who does not ask for locks. */
function foreignUser() {
  const cryptoki = new pkcs11js.PKCS11(module);
  return { cryptoki, slot: () => cryptoki.C_GetSlotList(true)[0] };
}

const scenarios = {
  async "abort, time out and close under load"() {
    for (let round = 0; round < 15; round++) {
      const key = await open();
      await times(16, () => signs(key));
      const abort = new AbortController();
      const options = [{ signal: abort.signal }, { timeout: 1 + (round % 5) }];
      const calls = times(40, (index) => signs(key, options[index % 2], ["ABORTED", "TIMEOUT", "CLOSED"]));
      await sleep(round % 4);
      abort.abort();
      globalThis.gc();
      await Promise.all([key.close(), calls]);
    }
  },

  async "open and close one provider while another works"() {
    const steady = await open();
    let done = false;
    const work = times(8, async () => {
      while (!done) await signs(steady);
    });
    for (let round = 0; round < 15; round++) {
      const passing = await open();
      await times(4, () => signs(passing));
      await passing.close();
      globalThis.gc();
    }
    // Looking for a token that is not there initializes the module again.
    const absent = await openKey(uri.replace("token=", "token=absent"));
    await assert.rejects(absent.sign("data"), { code: "NOT_FOUND" });
    done = true;
    await Promise.all([work, absent.close()]);
    await steady.close();
  },

  async "share the module with worker threads"() {
    const key = await open();
    const program = `import(${JSON.stringify(import.meta.resolve("../../../dist/index.js"))}).then(async ({ openKey }) => {
      const key = await openKey(${JSON.stringify(uri)}, { password: process.env.KEYHINGE_PASSWORD });
      await Promise.all(Array.from({ length: 60 }, () => key.sign("data")));
      await key.close();
    })`;
    const workers = times(2, () => once(new Worker(program, { eval: true, execArgv: [] }), "exit"));
    await times(100, () => signs(key));
    await key.close();
    assert.deepEqual(await workers, [[0], [0]]);
  },

  async "follow other code that initialized it without locks, and finalizes it"() {
    const { cryptoki } = foreignUser();
    cryptoki.C_Initialize();
    const key = await open();
    await signs(key);
    const calls = times(100, () => signs(key));
    await sleep(5);
    cryptoki.C_Finalize();
    await calls;
    await key.close();
  },

  async "lose sessions, the login and the token"() {
    const key = await open();
    const { cryptoki, slot } = foreignUser();
    const mishaps = [
      () => cryptoki.C_CloseAllSessions(slot()),
      () => cryptoki.C_Logout(cryptoki.C_OpenSession(slot(), pkcs11js.CKF_SERIAL_SESSION)),
      () => cryptoki.C_Finalize(),
      async () => {
        cryptoki.C_Finalize();
        renameSync(tokens, `${tokens}-out`);
        await assert.rejects(key.sign("data"), { code: "UNAVAILABLE" });
        renameSync(`${tokens}-out`, tokens);
      },
    ];
    for (const mishap of mishaps) {
      await times(16, () => signs(key));
      await mishap();
    }
    await times(16, () => signs(key));
    await key.close();
  },

  async "end without closing, with calls in flight"() {
    const key = await open();
    await signs(key);
    times(50, () => signs(key, { timeout: 2 }, ["TIMEOUT"]));
  },

  async "exit in the middle of calls"() {
    const key = await open();
    await signs(key);
    times(50, () => signs(key));
    await sleep(2);
    process.exit(0);
  },
};

await scenarios[scenario]();
