import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** Where Debian puts the module. */
export const SOFTHSM_MODULE = "/usr/lib/softhsm/libsofthsm2.so";

/**
 * A SoftHSM with one token, in a folder of its own. The module reads `SOFTHSM2_CONF` when it is initialized,
 * so a process has one of these at a time. `openProvider(uri, options)` opens it; `env` does so for a child.
 */
export function startSoftHsm({ label = "keyhinge", pin = "pin-7f3a91c2" } = {}) {
  const folder = mkdtempSync(join(tmpdir(), "keyhinge-softhsm-"));
  const tokens = join(folder, "tokens");
  const configuration = join(folder, "softhsm2.conf");
  mkdirSync(tokens);
  writeFileSync(configuration, `directories.tokendir = ${tokens}\nlog.level = ERROR\n`);
  process.env.SOFTHSM2_CONF = configuration;

  const run = (program: string, ...args: string[]) =>
    execFileSync(program, args, { cwd: folder, encoding: "utf8", stdio: "pipe" });
  const addToken = (name: string, itsPin = pin) =>
    run("softhsm2-util", "--init-token", "--free", "--label", name, "--pin", itsPin, "--so-pin", "12345678");
  addToken(label);
  const uriOf = (path: string, query = "") => `pkcs11:${path}?module-path=${SOFTHSM_MODULE}${query}`;

  return {
    folder,
    tokens,
    label,
    pin,
    uri: uriOf(`token=${label}`),
    options: { password: pin },
    env: { SOFTHSM2_CONF: configuration, KEYHINGE_PASSWORD: pin },
    uriOf,
    keyUri: (name: string, query = "") => uriOf(`token=${label};object=${name}`, query),
    addToken,
    /** Runs a program in the folder, and gives what it prints. */
    run,
    /** Runs OpenSC's `pkcs11-tool`, logged in. */
    pkcs11Tool: (...args: string[]) =>
      run(
        "pkcs11-tool",
        "--module",
        SOFTHSM_MODULE,
        "--token-label",
        label,
        "--login",
        "--pin",
        pin,
        ...args,
      ),
    /** Runs GnuTLS's `p11tool`, logged in. */
    p11tool: (...args: string[]) =>
      run("p11tool", "--provider", SOFTHSM_MODULE, "--login", "--set-pin", pin, ...args),
    close: () => rmSync(folder, { recursive: true, force: true }),
  };
}
