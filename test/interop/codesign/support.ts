import { execFile } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { cliPath } from "../../support/cli.js";
import { tempFolder } from "../../support/files.js";

/** A folder in which shell commands run, with `keyhinge` among them. */
export function workbench() {
  const cwd = tempFolder();
  const attempt = (script: string) =>
    new Promise<{ ok: boolean; output: string }>((resolve) => {
      const prelude = 'keyhinge() { "$0" "$CLI" "$@"; }; exec 2>&1; ';
      execFile(
        "sh",
        ["-ec", prelude + script, process.execPath],
        { cwd, env: { ...process.env, CLI: cliPath } },
        (error, output) => resolve({ ok: !error, output }),
      );
    });
  return {
    attempt,
    /** Gives what the commands print, and throws if one fails. */
    async sh(script: string) {
      const { ok, output } = await attempt(script);
      if (!ok) throw new Error(`${script}\n${output}`);
      return output;
    },
    path: (name: string) => join(cwd, name),
    read: (name: string) => readFileSync(join(cwd, name)),
    write: (name: string, content: string | Uint8Array) => writeFileSync(join(cwd, name), content),
  };
}

/** Has OpenSSL make `root.pem`, and below an intermediate the keys `rsa`, `ec` and `tsa`, each with `NAME.pem` as its chain. */
export const OPENSSL_PKI = `
  new() { name=$1; shift; openssl req -x509 -config /dev/null -nodes -days 30 -subj "/O=Acme/CN=$name" -keyout $name.key -out $name.crt "$@"; }
  ec="-newkey ec -pkeyopt ec_paramgen_curve:P-256"
  ca="-addext basicConstraints=critical,CA:true -addext keyUsage=critical,keyCertSign,cRLSign"
  leaf="-CA ca.crt -CAkey ca.key -addext keyUsage=critical,digitalSignature"
  new root $ec $ca
  new ca $ec $ca -CA root.crt -CAkey root.key
  new rsa -newkey rsa:2048 $leaf -addext extendedKeyUsage=codeSigning
  new ec $ec $leaf -addext extendedKeyUsage=codeSigning
  new tsa $ec $leaf -addext extendedKeyUsage=critical,timeStamping
  cp root.crt root.pem
  for name in rsa ec tsa; do cat $name.crt ca.crt >$name.pem; done`;
