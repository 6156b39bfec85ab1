import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { Agent, fetch } from "undici";
import { tempFolder } from "../../support/files.js";
import { freePort, startServer } from "./server.js";
import { cached, toolsMissing } from "./tools.js";

const program = cached("openbao/bin/bao");

/** For `describe.skipIf`. */
export const openBaoMissing = () => toolsMissing(program);

/**
 * A real OpenBao in development mode, with Transit mounted. `openProvider(uri, options)` opens it, and `env`
 * does the same for a child process. With `tls`, it serves HTTPS under a CA of its own, in `caFile`.
 */
export async function startOpenBao({ tls = false } = {}) {
  const folder = tempFolder();
  const port = await freePort();
  const address = `${tls ? "https" : "http"}://127.0.0.1:${port}`;
  const token = "openbao-root-token";
  const caFile = join(folder, "vault-ca.pem");
  let dispatcher: Agent | undefined;

  /** Calls the HTTP API as root, and gives the reply's JSON. */
  async function api(method: string, path: string, body?: object): Promise<any> {
    dispatcher ??= new Agent(tls ? { connect: { ca: readFileSync(caFile) } } : {});
    const reply = await fetch(`${address}/v1/${path}`, {
      method,
      headers: { "x-vault-token": token },
      body: body && JSON.stringify(body),
      dispatcher,
    });
    const text = await reply.text();
    if (!reply.ok) throw new Error(`${method} ${path}: ${reply.status} ${text}`);
    return text ? JSON.parse(text) : undefined;
  }

  const server = await startServer({
    command: program,
    args: [
      "server",
      ...(tls ? ["-dev-tls", `-dev-tls-cert-dir=${folder}`] : ["-dev"]),
      `-dev-listen-address=127.0.0.1:${port}`,
      `-dev-root-token-id=${token}`,
      "-dev-no-store-token",
    ],
    env: { HOME: folder },
    ready: () => api("POST", "sys/mounts/transit", { type: "transit" }),
  });
  const env = { VAULT_ADDR: address, VAULT_TOKEN: token, ...(tls && { VAULT_CACERT: caFile }) };

  return {
    address,
    token,
    caFile,
    env,
    uri: `hashivault://?address=${address}`,
    options: { token, ...(tls && { ca: readFileSync(caFile, "utf8") }) },
    keyUri: (name: string) => `hashivault://${name}?address=${address}`,
    api,
    /** Runs OpenBao's own command line as root, and gives what it prints. */
    async bao(...args: string[]) {
      const { stdout } = await promisify(execFile)(program, args, { env: { HOME: folder, ...env } });
      return stdout.trim();
    },
    async close() {
      await dispatcher?.destroy();
      await server.close();
    },
  };
}
