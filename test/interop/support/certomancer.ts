import { execFile } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { tempFolder } from "../../support/files.js";
import { freePort, listening, startServer } from "./server.js";
import { cached, toolsMissing } from "./tools.js";

const certomancer = cached("certomancer/bin/certomancer");
const CONFIG = "certomancer.yml";

/** For `describe.skipIf`. */
export const certomancerMissing = () => toolsMissing(cached("certomancer/.installed"));

/** An RFC 3161 authority at `url`. Its certificate is issued by the root in `caFile`. */
export async function startTimestampAuthority() {
  const { folder, caFile } = await testPki();
  const port = await freePort();
  const { close } = await startServer({
    command: certomancer,
    args: ["--config", CONFIG, "animate", "--port", String(port), "--no-web-ui"],
    cwd: folder,
    ready: () => listening(port),
  });
  return { url: `http://127.0.0.1:${port}/test/tsa/tsa`, caFile, close };
}

/**
 * A CSC 1.0.4 service, which `openProvider(uri, options)` opens. The credentials `test/rsa` and `test/ec` have
 * code signing certificates from the root in `caFile`.
 */
export async function startCertomancerCsc({ scal = 2 } = {}) {
  const { folder, caFile } = await testPki();
  const port = await freePort();
  const { close } = await startServer({
    command: cached("certomancer/bin/certomancer-csc"),
    args: [CONFIG, String(port), String(scal)],
    cwd: folder,
    ready: () => listening(port),
  });
  const uri = `csc://certomancer.test/csc/v1?endpoint=http://127.0.0.1:${port}`;
  return { uri, options: {}, keyUri: (name: string) => `${uri}&credential=${name}`, caFile, close };
}

let pki: ReturnType<typeof makePki> | undefined;

/** The servers of one test file share one root. */
function testPki() {
  pki ??= makePki();
  return pki;
}

async function makePki() {
  const folder = tempFolder();
  copyFileSync(join(import.meta.dirname, CONFIG), join(folder, CONFIG));
  for (const name of ["ca", "tsa", "rsa", "ec"]) {
    const { privateKey } =
      name === "ec"
        ? generateKeyPairSync("ec", { namedCurve: "P-256" })
        : generateKeyPairSync("rsa", { modulusLength: 2048 });
    writeFileSync(join(folder, `${name}.pem`), privateKey.export({ type: "pkcs8", format: "pem" }));
  }
  const caFile = join(folder, "ca.crt");
  await promisify(execFile)(certomancer, ["--config", CONFIG, "summon", "test", "ca", caFile], {
    cwd: folder,
  });
  return { folder, caFile };
}
