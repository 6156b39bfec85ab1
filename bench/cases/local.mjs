import { generateKeyPairSync, randomBytes, sign, verify } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { openKey } from "keyhinge";
import { rates, report } from "../measure.mjs";

const PAIRS = {
  ES256: () => generateKeyPairSync("ec", { namedCurve: "P-256" }),
  RS256: () => generateKeyPairSync("rsa", { modulusLength: 2048 }),
};

export default async function localKeys() {
  const folder = mkdtempSync(join(tmpdir(), "keyhinge-bench-"));
  const message = randomBytes(256);
  for (const [algorithm, generate] of Object.entries(PAIRS)) {
    const { privateKey, publicKey } = generate();
    const path = join(folder, `${algorithm}.pem`);
    writeFileSync(path, privateKey.export({ type: "pkcs8", format: "pem" }), { mode: 0o600 });
    const key = await openKey(path);
    const signed = await key.sign(message);

    for (const inFlight of [1, 16]) {
      // Each baseline is Node's fastest way at that load: in place for one, the thread pool for many.
      const bare = inFlight === 1 ? { sign, verify } : { sign: promisify(sign), verify: promisify(verify) };
      const cases = {
        sign: [() => key.sign(message), () => bare.sign("sha256", message, privateKey)],
        verify: [
          () => key.verify(message, signed),
          () => bare.verify("sha256", message, publicKey, signed.signature),
        ],
      };
      for (const [operation, [ours, theirs]] of Object.entries(cases)) {
        const result = await rates(ours, theirs, { inFlight });
        report(`${algorithm} ${operation}, ${inFlight} in flight`, result, {
          against: "node:crypto",
          atLeast: 0.85,
        });
      }
    }
    await key.close();
  }
  rmSync(folder, { recursive: true });
}
