import { execFileSync } from "node:child_process";
import { createHash, verify } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { openKey } from "../../../src/index.js";
import { tempFolder } from "../../support/files.js";

export const PASSWORD = "hunter42";

/** A folder in which other people's tools make key files. */
export function workshop() {
  const folder = tempFolder();
  const path = (file: string) => join(folder, file);
  const env = { ...process.env, LC_ALL: "C.UTF-8" };
  const sh = (script: string) => execFileSync("bash", ["-ec", script], { cwd: folder, env, stdio: "pipe" });

  /** `root` issues `middle`, which issues `rsa`, `ec` and `ed`. Each has a .key and a .crt. */
  const makePki = () =>
    sh(`
      p256="-algorithm ec -pkeyopt group:P-256"
      for name in root middle ec; do openssl genpkey $p256 -out $name.key; done
      openssl genpkey -algorithm rsa -out rsa.key
      openssl genpkey -algorithm ed25519 -out ed.key
      openssl req -x509 -key root.key -subj /CN=root -out root.crt
      openssl req -x509 -key middle.key -subj /CN=middle -CA root.crt -CAkey root.key -out middle.crt
      for name in rsa ec ed; do
        openssl req -x509 -key $name.key -subj /CN=$name -CA middle.crt -CAkey middle.key -out $name.crt \\
          -addext basicConstraints=critical,CA:FALSE
      done
      cat root.crt middle.crt > issuers.pem`);

  const spkis = new Map<string, Buffer>();
  /** The public key as OpenSSL reads it from a private key. */
  const spkiOf = (file: string) => {
    if (!spkis.has(file)) spkis.set(file, sh(`openssl pkey -in ${file} -pubout -outform der`));
    return spkis.get(file)!;
  };

  /** Opens `file`, and checks that it is the key with this public half, by signing a message and a digest. */
  async function expectKey(file: string, spki: Buffer, { password = PASSWORD, query = "" } = {}) {
    const key = await openKey(path(file) + query, { password });
    const publicKey = await key.publicKey();
    expect(publicKey.export({ type: "spki", format: "der" })).toEqual(spki);
    const message = Buffer.from("message");
    const { signature, algorithm } = await key.sign(message);
    const hash = algorithm === "Ed25519" ? null : `sha${algorithm.slice(2, 5)}`;
    expect(verify(hash, message, publicKey, signature)).toBe(true);
    if (hash) {
      const digest = createHash(hash).update(message).digest();
      expect(verify(hash, message, publicKey, (await key.sign({ digest })).signature)).toBe(true);
      expect(await key.verify({ digest }, signature)).toBe(true);
    }
    return (await key.certificates()).map(({ subject }) => subject.replace("CN=", ""));
  }

  const failureOf = async (file: string, password?: string) =>
    (await openKey(path(file), { password })).sign("message").then(
      () => expect.unreachable("it signed"),
      (error) => error,
    );

  return {
    path,
    sh,
    makePki,
    spkiOf,
    expectKey,
    failureOf,
    read: (file: string) => readFileSync(path(file)),
  };
}
