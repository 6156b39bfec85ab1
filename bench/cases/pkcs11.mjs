// RSA-2048 signatures on SoftHSM: the pool of sessions against the plain loop that one would write by hand.
import { createHash, randomBytes } from "node:crypto";
import { copyFileSync, existsSync } from "node:fs";
import { join } from "node:path";
import { openKey, openProvider } from "../../dist/index.js";
import { importTypeScript, Missing, rates, report } from "../measure.mjs";

const SHA256_PREFIX = Buffer.from("3031300d060960864801650304020105000420", "hex");

/** One session, one cached handle, blocking calls: the fastest that pkcs11js signs on one session. */
function singleSession(pkcs11js, module, { label, pin }, message) {
  const cryptoki = new pkcs11js.PKCS11(module);
  cryptoki.C_Initialize();
  const slot = cryptoki.C_GetSlotList(true).find((id) => cryptoki.C_GetTokenInfo(id).label.trim() === label);
  const session = cryptoki.C_OpenSession(slot, pkcs11js.CKF_SERIAL_SESSION);
  cryptoki.C_Login(session, pkcs11js.CKU_USER, pin);
  cryptoki.C_FindObjectsInit(session, [{ type: pkcs11js.CKA_CLASS, value: pkcs11js.CKO_PRIVATE_KEY }]);
  const key = cryptoki.C_FindObjects(session);
  cryptoki.C_FindObjectsFinal(session);
  return {
    sign() {
      const input = Buffer.concat([SHA256_PREFIX, createHash("sha256").update(message).digest()]);
      cryptoki.C_SignInit(session, { mechanism: pkcs11js.CKM_RSA_PKCS }, key);
      return cryptoki.C_Sign(session, input, Buffer.alloc(256));
    },
    close: () => cryptoki.C_Finalize(),
  };
}

export default async function pkcs11() {
  const { SOFTHSM_MODULE, startSoftHsm } = await importTypeScript("test/interop/support/softhsm.ts");
  const pkcs11js = (await import("pkcs11js").catch(() => undefined))?.default;
  if (!pkcs11js || !existsSync(SOFTHSM_MODULE))
    throw new Missing("SoftHSM and pkcs11js (test/interop/install/pkcs11.sh)");

  const hsm = startSoftHsm();
  try {
    const provider = await openProvider(hsm.uri, hsm.options);
    await provider.create("bench", { type: "rsa-2048" });
    await provider.close();

    // A copy of the library has a state of its own, so that neither side pays for the other's locks.
    const copy = join(hsm.folder, "baseline.so");
    copyFileSync(SOFTHSM_MODULE, copy);
    const message = randomBytes(256);
    const baseline = singleSession(pkcs11js, copy, hsm, message);
    const cases = [
      { what: "16 in flight", inFlight: 16, atLeast: 1.3 },
      { what: "one at a time", inFlight: 1 },
      { what: "16 in flight, isolated", inFlight: 16, query: "&isolate=true" },
    ];
    for (const { what, inFlight, atLeast, query } of cases) {
      const key = await openKey(hsm.keyUri("bench", query), hsm.options);
      if (!baseline.sign().equals((await key.sign(message)).signature))
        throw new Error("The two sides do not make the same signature.");
      const result = await rates(() => key.sign(message), baseline.sign, { inFlight });
      report(`PKCS#11 RSA-2048 sign, ${what}`, result, { against: "pkcs11js, one session", atLeast });
      await key.close();
    }
    baseline.close();
  } finally {
    hsm.close();
  }
}
