import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { openProvider } from "../../../src/index.js";
import { failsWith } from "../../support/errors.js";
import { outcomesOf } from "../../support/outcomes.js";
import { SOFTHSM_MODULE, startSoftHsm } from "../support/softhsm.js";
import { missing } from "./tools.js";

describe.skipIf(missing)("SoftHSM under load", () => {
  let hsm: ReturnType<typeof startSoftHsm>;
  beforeAll(() => {
    hsm = startSoftHsm();
    hsm.pkcs11Tool("--keypairgen", "--key-type", "rsa:2048", "--usage-sign", "--label", "busy");
  });
  afterAll(() => hsm.close());

  test.each([
    ["abort, time out and close under load", ""],
    ["abort, time out and close under load", "&isolate=true"],
    ["open and close one provider while another works", ""],
    ["share the module with worker threads", ""],
    ["follow other code that initialized it without locks, and finalizes it", ""],
    ["lose sessions, the login and the token", ""],
    ["end without closing, with calls in flight", ""],
    ["end without closing, with calls in flight", "&isolate=true"],
    ["exit in the middle of calls", ""],
    ["exit in the middle of calls", "&isolate=true"],
  ])("a process can %s %s", (scenario, query) => {
    const args = [
      join(import.meta.dirname, "load.mjs"),
      scenario,
      hsm.keyUri("busy", query),
      SOFTHSM_MODULE,
      hsm.tokens,
    ];
    const { status, signal, stderr } = spawnSync(process.execPath, ["--expose-gc", ...args], {
      env: { ...process.env, ...hsm.env },
      encoding: "utf8",
      timeout: 100_000,
    });
    expect({ status, signal, stderr }).toEqual({ status: 0, signal: null, stderr: "" });
  });

  test("a token that is made while another is in use is found", async () => {
    const first = await openProvider(hsm.uri, hsm.options);
    await first.sign("busy", "data");
    hsm.addToken("second", "another-pin");
    const second = await openProvider(hsm.uriOf("token=second"), { password: "another-pin" });
    await failsWith("NOT_FOUND", second.info("busy"));
    await second.create("own", { type: "ed25519" });
    await first.sign("busy", "data");
    await Promise.all([first.close(), second.close()]);
  });

  test("OpenSC's spy sees one login for a hundred calls with a wrong PIN", async () => {
    const log = join(hsm.folder, "spy.log");
    Object.assign(process.env, { PKCS11SPY: SOFTHSM_MODULE, PKCS11SPY_OUTPUT: log });
    const provider = await openProvider(`pkcs11:token=${hsm.label}?module-name=pkcs11-spy`, {
      password: "wrong",
    });
    const outcomes = await outcomesOf(100, () => provider.sign("busy", "data", { algorithm: "RS256" }));
    await failsWith("BAD_PASSWORD", provider.sign("busy", "data"));
    await provider.close();
    expect(outcomes).toEqual({ BAD_PASSWORD: 100 });
    expect(hsm.run("grep", "-c", ": C_Login$", log)).toBe("1\n");
  });
});
