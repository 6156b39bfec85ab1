// Runs under wine, bundled: carries out the steps in a JSON file, and writes what came of each.
import { createPrivateKey } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import koffi from "koffi";
import { typedEntry } from "../../../src/config/entry.js";
import { openConformanceSuite } from "../../../src/testing/index.js";

/** What gives a handle, and what takes one back. */
const OPENS =
  /^(CertOpenStore|CertDuplicate|CertGetCertificateChain|CryptAcquire|CryptCreateHash|CryptGetUserKey)/;
const FREES = /^(CertCloseStore|CertFree|CryptRelease|CryptDestroy|NCryptFreeObject)/;
const succeeded: string[] = [];

/** Wine cannot keep a CNG key in a store, so this imports one in place of looking it up. */
function importCngKey(file: string) {
  const ncrypt = koffi.load("ncrypt.dll");
  const jwk = createPrivateKey(readFileSync(file)).export({ format: "jwk" });
  const parts = [jwk.e, jwk.n, jwk.p, jwk.q].map((part) => Buffer.from(part!, "base64url"));
  const header = Uint32Array.of(0x32415352, 8 * parts[1]!.length, ...parts.map((part) => part.length));
  const blob = Buffer.concat([Buffer.from(header.buffer), ...parts]);
  const [provider, key] = [[null], [null]];
  ncrypt.func("int NCryptOpenStorageProvider(_Out_ void **, str16, uint32_t)")(provider, null, 0);
  const importKey = ncrypt.func(
    "int NCryptImportKey(void *, void *, str16, void *, _Out_ void **, void *, uint32_t, uint32_t)",
  );
  const status = importKey(provider[0], null, "RSAPRIVATEBLOB", null, key, blob, blob.length, 0);
  if (status !== 0) throw new Error(`NCryptImportKey gave ${status}`);
  return key[0];
}

/** The real koffi, noting each call that succeeds. */
function watchedKoffi(cngKeyFile: string | undefined) {
  const load = (path: string) => ({
    func(prototype: string) {
      const real = koffi.load(path).func(prototype);
      const name = real.info.name;
      const note = (result: any) => {
        if (name.startsWith("NCrypt") ? result === 0 : result || result === undefined) succeeded.push(name);
        return result;
      };
      const async = (...args: any[]) => {
        const done = args.pop();
        if (!cngKeyFile || name !== "CryptAcquireCertificatePrivateKey")
          return real.async(...args, (error: unknown, result: unknown) => done(error, note(result)));
        [args[3][0], args[4][0], args[5][0]] = [importCngKey(cngKeyFile), 0xffffffff, 1];
        done(null, note(1));
      };
      return Object.assign((...args: unknown[]) => note(real(...args)), { async });
    },
  });
  return { ...koffi, default: undefined, load };
}

async function conformance(uri: string, keys: string[]) {
  const suite = await openConformanceSuite({ uri, keys, missingKey: "0".repeat(40) });
  const failures = [];
  for (const { name, run } of suite.cases)
    await run().catch((error) => failures.push(`${name}: ${error.message}`));
  await suite.close();
  return { ran: suite.cases.length, failures };
}

async function carryOut({ uri, method, input, options, cngKey }: any) {
  if (method === "conformance") return conformance(uri, input);
  const { openKey, openProvider } = typedEntry({ koffi: watchedKoffi(cngKey) });
  const opened: any = await (method === "list" ? openProvider : openKey)(uri);
  try {
    if (method === "list") {
      const entries = [];
      for await (const entry of opened.list(options)) entries.push(entry);
      return entries;
    }
    const result = await opened[method](...(input === undefined ? [] : [Buffer.from(input, "hex")]), options);
    if (method === "certificates") return result.map((certificate: any) => certificate.subject);
    const bytes = result.signature ?? result.ciphertext ?? result;
    return bytes instanceof Uint8Array ? Buffer.from(bytes).toString("hex") : result;
  } finally {
    await opened.close();
  }
}

const outcomes: Record<string, unknown> = {};
for (const [name, step] of Object.entries(JSON.parse(readFileSync("steps.json", "utf8")))) {
  const outcome = await carryOut(step).then(
    (value) => ({ value }),
    (error) => ({ code: error.code, message: `${error.message} ${error.cause ?? ""}` }),
  );
  const calls = succeeded.splice(0);
  const count = (pattern: RegExp) => calls.filter((call) => pattern.test(call)).length;
  outcomes[name] = { ...outcome, calls: [...new Set(calls)], opened: count(OPENS), freed: count(FREES) };
}
writeFileSync("outcomes.json", JSON.stringify(outcomes));
