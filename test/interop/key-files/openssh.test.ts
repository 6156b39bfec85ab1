import { createPublicKey } from "node:crypto";
import { writeFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { openKey, openProvider } from "../../../src/index.js";
import { toSshLine } from "../../../src/keydata/ssh-public-key.js";
import { toolsMissing } from "../support/tools.js";
import { PASSWORD, workshop } from "./workshop.js";

const { path, sh, read, expectKey, failureOf } = workshop();
const TYPES = ["ed25519", "ecdsa -b 256", "ecdsa -b 384", "ecdsa -b 521", "rsa -b 2048"];

/** The public key of `made`, from the line that the tool wrote. */
function madeSpki() {
  const [type, blob = ""] = String(read("made.pub")).split(" ");
  const x = Buffer.from(blob, "base64").subarray(-32).toString("base64url");
  // ssh-keygen cannot convert Ed25519, whose blob ends with the key.
  const key =
    type === "ssh-ed25519"
      ? createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" })
      : createPublicKey(sh("ssh-keygen -e -m PKCS8 -f made.pub"));
  return key.export({ type: "spki", format: "der" });
}

const keygen = (options: string) =>
  sh(`rm -f made made.pub; ssh-keygen -q -f made -C 'a comment' ${options}`);

describe.skipIf(toolsMissing("ssh-keygen", "puttygen"))("with OpenSSH", () => {
  beforeAll(() => void sh("ssh-keygen -q -t ed25519 -N '' -f authority"));

  test.each(TYPES)("%s opens as a private key, a line, an RFC 4716 block and a certificate", async (type) => {
    keygen(`-t ${type} -N ''`);
    const spki = madeSpki();
    await expectKey("made", spki);
    sh(`ssh-keygen -e -f made.pub > block; ssh-keygen -q -s authority -I someone made.pub
      (echo '# keys'; printf 'from="10.0.0.1",no-pty '; cat made.pub) > authorized_keys`);
    for (const file of ["made.pub", "block", "made-cert.pub", "authorized_keys"]) {
      const publicKey = await (await openKey(path(file))).publicKey();
      expect(publicKey.export({ type: "spki", format: "der" })).toEqual(spki);
      expect(`${toSshLine(publicKey, "a comment")}\n`).toBe(String(read("made.pub")));
    }
  });

  test.each([
    ...["3des-cbc", "aes128-cbc", "aes192-cbc", "aes256-cbc", "aes128-ctr", "aes192-ctr", "aes256-ctr"].map(
      (cipher) => `-t ed25519 -a 2 -Z ${cipher}`,
    ),
    ...["aes128-gcm", "aes256-gcm", "chacha20-poly1305"].map(
      (cipher) => `-t ecdsa -a 3 -Z ${cipher}@openssh.com`,
    ),
    "-t ecdsa -m PEM",
    "-t ecdsa -m PKCS8",
    "-t rsa -b 2048 -m PEM",
  ])("ssh-keygen %s, encrypted", async (options) => {
    keygen(`${options} -N pässwörd`);
    await expectKey("made", madeSpki(), { password: "pässwörd" });
    expect(await failureOf("made", "wrong")).toMatchObject({ code: "BAD_PASSWORD" });
    expect(await failureOf("made")).toMatchObject({ code: "BAD_PASSWORD" });
  });

  test("DSA is unsupported", async () => {
    sh("puttygen -q -t dsa -b 1024 -O private-openssh-new -o made --new-passphrase /dev/null");
    expect(await failureOf("made")).toMatchObject({ code: "UNSUPPORTED" });
  });

  test.each(["ed25519", "ecdsa -b 521", "rsa -b 2048"])(
    "PuTTY's own %s file is refused with the command that converts it, whose results open",
    async (type) => {
      writeFileSync(path("password"), PASSWORD);
      sh(`puttygen -q -t ${type} -o made.ppk --new-passphrase /dev/null; puttygen made.ppk -L > made.pub
        puttygen made.ppk -O private-openssh -o old; puttygen made.ppk -O private-openssh-new -o new
        puttygen made.ppk -P --new-passphrase password -O private-openssh -o locked`);
      expect(await failureOf("made.ppk")).toMatchObject({
        code: "UNSUPPORTED",
        message: expect.stringContaining("puttygen"),
      });
      for (const file of ["old", "new", "locked"]) await expectKey(file, madeSpki());
    },
  );

  test("ssh-keygen reads a key that was stored under a password", async () => {
    const provider = await openProvider(path("keys"), { password: PASSWORD });
    await provider.create("ssh", { type: "ec-p384" });
    const line = String(sh(`ssh-keygen -y -P ${PASSWORD} -f keys/ssh/1.pem`));
    expect(line.trim()).toBe(toSshLine(await provider.publicKey("ssh")));
  });
});
