import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import { workplace } from "../../cli/workplace.js";
import { toolsMissing } from "../support/tools.js";

const PSS = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest";

describe.skipIf(toolsMissing("openssl", "ssh-keygen"))("the command line and OpenSSL", () => {
  const { cwd, ok, run, read, write } = workplace();
  const tool = (program: string, line: string) =>
    execFileSync(program, line.trim().split(/ +/), { cwd, stdio: "pipe" });
  const openssl = (line: string) => tool("openssl", line);
  // The larger one is past the size that is kept in memory, and is signed as a digest.
  write("large", randomBytes(2_500_000));
  const made = new Map<string, Promise<unknown>>();
  async function key(type: string) {
    const make = () =>
      ok(`create ${type}.pem --type ${type}`).then(() => ok(`public-key ${type}.pem -o ${type}.pub`));
    await (made.get(type) ?? made.set(type, make()).get(type));
    return { secret: `${type}.pem`, shown: `${type}.pub` };
  }

  test.each([
    ["rsa-2048", "RS256", "-sha256"],
    ["rsa-2048", "RS384", "-sha384"],
    ["rsa-2048", "RS512", "-sha512"],
    ["rsa-2048", "PS256", `-sha256 ${PSS}`],
    ["rsa-2048", "PS384", `-sha384 ${PSS}`],
    ["rsa-2048", "PS512", `-sha512 ${PSS}`],
    ["ec-p256", "ES256", "-sha256"],
    ["ec-p384", "ES384", "-sha384"],
    ["ec-p521", "ES512", "-sha512"],
    ["ec-secp256k1", "ES256K", "-sha256"],
  ])("accept each other's %s %s signatures", async (type, algorithm, flags) => {
    const { secret, shown } = await key(type);
    await ok(`sign --key ${secret} --algorithm ${algorithm} app large`);
    for (const file of ["app", "large"]) {
      expect(String(openssl(`dgst ${flags} -verify ${shown} -signature ${file}.sig ${file}`))).toBe(
        "Verified OK\n",
      );
      openssl(`dgst ${flags} -sign ${secret} -out ${file}.sig ${file}`);
    }
    await ok(`verify --key ${shown} --algorithm ${algorithm} app large`);
    expect(
      (await run(`verify --key ${shown} --algorithm ${algorithm} app --signature large.sig`)).status,
    ).toBe(1);
  });

  test("agree on Ed25519, and on base64", async () => {
    const { secret, shown } = await key("ed25519");
    openssl(`pkeyutl -sign -rawin -inkey ${secret} -in large -out theirs`);
    await ok(`sign --key ${secret} large --base64`);
    expect(openssl("base64 -d -A -in large.sig")).toEqual(read("theirs"));
    openssl("base64 -in theirs -out large.sig");
    await ok(`verify --key ${shown} large`);
  });

  test("agree on HMAC and AES key wrap", async () => {
    const secret = randomBytes(32);
    await ok("import mac - --type hmac-256", { input: secret });
    expect((await ok("sign --key mac large -o -")).bytes).toEqual(
      openssl(`dgst -sha256 -binary -mac HMAC -macopt hexkey:${secret.toString("hex")} large`),
    );
    await ok("import aes - --type aes-256", { input: secret });
    write("data.key", randomBytes(32));
    const theirs = openssl(
      `enc -id-aes256-wrap -K ${secret.toString("hex")} -iv A6A6A6A6A6A6A6A6 -in data.key`,
    );
    expect((await ok("wrap --key aes --algorithm A256KW data.key")).bytes).toEqual(theirs);
    expect((await ok("unwrap --key aes --algorithm A256KW -", { input: theirs })).bytes).toEqual(
      read("data.key"),
    );
  });

  test("read each other's RSA-OAEP", async () => {
    const oaep = "-inkey inbox.pem -pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256";
    openssl("genrsa -out inbox.pem 2048");
    await ok("encrypt --raw --key inbox.pem app -o ours");
    expect(openssl(`pkeyutl -decrypt ${oaep} -in ours`)).toEqual(read("app"));
    expect(
      (await ok("decrypt --raw --key inbox.pem -", { input: openssl(`pkeyutl -encrypt ${oaep} -in app`) }))
        .bytes,
    ).toEqual(read("app"));
  });

  test("public-key --format ssh is what ssh-keygen derives", async () => {
    expect((await ok("public-key key.pem --format ssh")).bytes).toEqual(tool("ssh-keygen", "-y -f key.pem"));
  });
});
