import { X509Certificate } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { openProvider } from "../../../src/index.js";
import { toolsMissing } from "../support/tools.js";
import { PASSWORD, workshop } from "./workshop.js";

const { path, sh, read, makePki, spkiOf, expectKey, failureOf } = workshop();
const missing = toolsMissing("openssl", "keytool", "certtool", "pk12util");
const chain = (name: string) => [name, "middle", "root"];

describe.skipIf(missing)("key stores", () => {
  beforeAll(() => {
    makePki();
    sh(`for name in rsa ec; do
      openssl pkcs12 -export -inkey $name.key -in $name.crt -certfile issuers.pem -name $name \\
        -passout pass:${PASSWORD} -out $name.p12
    done`);
  });

  describe("of keytool", () => {
    const keytool = (options: string) =>
      sh(`keytool -J-XX:TieredStopAtLevel=1 -noprompt -storepass ${PASSWORD} ${options}`);
    const copy = (from: string) => `-importkeystore -srckeystore ${from} -srcstorepass ${PASSWORD} -keystore`;

    test.each([
      "-J-Dkeystore.pkcs12.legacy",
      "-J-Dkeystore.pkcs12.certProtectionAlgorithm=NONE -J-Dkeystore.pkcs12.macAlgorithm=NONE",
      "-J-Dkeystore.pkcs12.keyProtectionAlgorithm=PBEWithHmacSHA512AndAES_128 -J-Dkeystore.pkcs12.macAlgorithm=HmacPBESHA512",
    ])("%s", async (options) => {
      sh("rm -f made");
      keytool(`${options} ${copy("rsa.p12")} made`);
      expect(await expectKey("made", spkiOf("rsa.key"))).toEqual(chain("rsa"));
      expect(await failureOf("made", "wrong")).toMatchObject({ code: "BAD_PASSWORD" });
    });

    test("with several keys, each has its own chain, and the error lists them", async () => {
      keytool(`${copy("rsa.p12")} several`);
      keytool(`${copy("ec.p12")} several`);
      keytool("-genkeypair -keyalg Ed25519 -alias Own -dname CN=own -ext bc:c -keystore several");
      keytool("-genseckey -keyalg AES -keysize 256 -alias secret -keystore several");
      const own = new X509Certificate(keytool("-exportcert -alias own -keystore several"));
      const ownSpki = own.publicKey.export({ type: "spki", format: "der" });

      expect(await expectKey("several", spkiOf("rsa.key"), { query: "?alias=rsa" })).toEqual(chain("rsa"));
      expect(await expectKey("several", spkiOf("ec.key"), { query: "?alias=ec" })).toEqual(chain("ec"));
      expect(await expectKey("several", ownSpki, { query: "?alias=Own" })).toEqual(["own"]);
      const { code, message } = await failureOf("several", PASSWORD);
      expect(code).toBe("INVALID_ARGUMENT");
      for (const name of ["rsa", "ec", "own"]) expect(message).toContain(`"${name}"`);

      const provider = await openProvider("memory:");
      const info = await provider.import("key", read("several"), { password: PASSWORD, alias: "ec" });
      expect(info.type).toBe("ec-p256");
    });

    test("JKS is refused with the command that converts it", async () => {
      keytool(`${copy("ec.p12")} old.jks -deststoretype jks`);
      expect(await failureOf("old.jks", PASSWORD)).toMatchObject({
        code: "UNSUPPORTED",
        message: expect.stringContaining("keytool -importkeystore"),
      });
    });
  });

  describe("of certtool", () => {
    test.each([
      ...["3des-pkcs12", "aes-256", "rc2-40"].map(
        (cipher) => `--outder --password ${PASSWORD} --pkcs-cipher ${cipher}`,
      ),
      `--password ${PASSWORD} --hash sha512`,
      "--outder --null-password --pkcs-cipher 3des-pkcs12",
      "--outder --empty-password",
    ])("--to-p12 %s", async (options) => {
      sh(`cat ec.crt middle.crt root.crt > chain.pem
        certtool --to-p12 --load-privkey ec.key --load-certificate chain.pem \\
        --p12-name ec ${options} --outfile made`);
      expect(await expectKey("made", spkiOf("ec.key"))).toEqual(chain("ec"));
    });

    test.each([
      "--key-type rsa --bits 2048",
      "--key-type rsa --bits 2048 --provable",
      "--key-type rsa-pss --bits 2048",
      "--key-type ecdsa --curve secp521r1",
      "--key-type ecdsa --outder",
      "--key-type ed25519",
      `--key-type ecdsa --pkcs8 --password ${PASSWORD}`,
    ])("--generate-privkey %s", async (options) => {
      const input = `${options.includes("outder") ? "--inder" : ""} --password ${PASSWORD}`;
      const spki = sh(`certtool --generate-privkey ${options} --outfile made
        certtool --pubkey-info --load-privkey made ${input} | openssl pkey -pubin -outform der`);
      await expectKey("made", spki);
    });
  });

  describe("of NSS, which writes BER", () => {
    beforeAll(
      () =>
        void sh(`mkdir nss; certutil -N -d nss --empty-password; pk12util -d nss -i ec.p12 -W ${PASSWORD}`),
    );

    test.each([
      [PASSWORD, ""],
      ["pässwörd", "-c AES-256-CBC -C AES-128-CBC"],
      ["", "-c DES-EDE3-CBC -C NONE"],
    ])("pk12util with the password %j %s", async (password, options) => {
      sh(`pk12util -d nss -n ec -o made -W '${password}' ${options}`);
      expect(read("made")[1], "an indefinite length").toBe(0x80);
      expect(await expectKey("made", spkiOf("ec.key"), { password })).toEqual(chain("ec"));
    });
  });

  test("certtool reads a key that was stored under a password", async () => {
    const provider = await openProvider(path("keys"), { password: PASSWORD });
    await provider.import("stored.pem", read("ec.p12"), { password: PASSWORD });
    const spki = sh(`certtool --pubkey-info --load-privkey keys/stored.pem --password ${PASSWORD} |
      openssl pkey -pubin -outform der`);
    expect(spki).toEqual(spkiOf("ec.key"));
  });
});
