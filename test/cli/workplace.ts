import { generateKeyPairSync } from "node:crypto";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { keyhinge, keyhingeOk, type RunOptions } from "../support/cli.js";
import { tempFolder } from "../support/files.js";

const words = (line: string | string[]) => (typeof line === "string" ? line.split(" ") : line);

/** A folder with a P-256 key in `key.pem` and a file `app`, and the command line run there. */
export function workplace() {
  const cwd = tempFolder();
  const path = (name: string) => join(cwd, name);
  const write = (name: string, content: string | Uint8Array) =>
    writeFileSync(path(name), content, { mode: 0o600 });
  const { privateKey, publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  write("key.pem", privateKey.export({ type: "pkcs8", format: "pem" }));
  write("app", "the release");
  return {
    cwd,
    path,
    write,
    privateKey,
    publicKey,
    read: (name: string) => readFileSync(path(name)),
    names: () => readdirSync(cwd).sort(),
    run: (line: string | string[], options?: RunOptions) => keyhinge(words(line), { cwd, ...options }),
    ok: (line: string | string[], options?: RunOptions) => keyhingeOk(words(line), { cwd, ...options }),
  };
}
