import { createHash } from "node:crypto";
import { writeFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { openKey, openProvider } from "../../../src/index.js";
import { toolsMissing } from "../support/tools.js";
import { PASSWORD, workshop } from "./workshop.js";

const { path, sh, read, makePki, spkiOf, expectKey, failureOf } = workshop();
const legacy = "-provider legacy -provider default";
const pass = `-passout pass:${PASSWORD}`;

describe.skipIf(toolsMissing("openssl"))("with OpenSSL", () => {
  beforeAll(() => void makePki());

  test.each([
    "-algorithm rsa -pkeyopt bits:1024",
    "-algorithm rsa -pkeyopt bits:1031",
    "-algorithm rsa -pkeyopt bits:1024 -pkeyopt rsa_keygen_pubexp:3",
    "-algorithm rsa -pkeyopt primes:3",
    "-algorithm rsa-pss -pkeyopt bits:1024",
    "-algorithm rsa-pss -pkeyopt bits:1024 -pkeyopt rsa_pss_keygen_md:sha384 -pkeyopt rsa_pss_keygen_mgf1_md:sha384 -pkeyopt rsa_pss_keygen_saltlen:48",
    "-algorithm ec -pkeyopt group:P-384",
    "-algorithm ec -pkeyopt group:P-521",
    "-algorithm ec -pkeyopt group:secp256k1",
    "-algorithm ec -pkeyopt group:P-256 -pkeyopt ec_param_enc:explicit",
    "-algorithm ed25519",
  ])("genpkey %s opens as PEM, DER and with its text, and imports", async (options) => {
    sh(`openssl genpkey ${options} -text -out made; openssl pkey -in made -outform der -out made.der`);
    const spki = sh("openssl pkey -in made -pubout -outform der");
    await expectKey("made", spki);
    await expectKey("made.der", spki);
    sh("rm -rf imported");
    await (await openProvider(path(""))).import("imported", read("made"));
    await expectKey("imported", spki);
  });

  test.each([
    ["rsa", "rsa -traditional"],
    ["rsa", "rsa -traditional -outform der"],
    ["rsa", "pkcs8 -topk8 -nocrypt -outform der"],
    ["ec", "ec"],
    ["ec", "ec -no_public"],
    ["ec", "ec -outform der"],
    ...["aes128", "aes192", "aes256", "des3", "des", "camellia256", "aria128", "rc2"].map((cipher) => [
      "rsa",
      `rsa -traditional -${cipher} ${pass} ${legacy}`,
    ]),
    ["ec", `ec -des3 ${pass}`],
    ...[
      ...["aes-128-cbc", "aes-192-cbc", "des3", "des-cbc", "camellia-128-cbc", "aria-256-cbc", "sm4-cbc"],
      ...["rc2-cbc", "rc2-40-cbc", "rc2-64-cbc"],
    ].map((cipher) => ["ec", `pkcs8 -topk8 -v2 ${cipher} ${pass} ${legacy}`]),
    ...["MD5", "SHA1", "SHA224", "SHA384", "SHA512", "SHA512-256"].map((hash) => [
      "ed",
      `pkcs8 -topk8 -v2 aes256 -v2prf hmacWith${hash} ${pass}`,
    ]),
    ...[
      "SHA1-3DES",
      "SHA1-2DES",
      "SHA1-RC2-40",
      "SHA1-RC2-128",
      "MD5-DES",
      "SHA1-DES",
      "MD5-RC2-64",
      "SHA1-RC2-64",
    ].map((scheme) => ["rsa", `pkcs8 -topk8 -v1 PBE-${scheme} ${pass} ${legacy}`]),
    ["ed", `pkcs8 -topk8 -scrypt ${pass} -outform der`],
    ["ec", `pkcs8 -topk8 -noiter ${pass}`],
    ["ec", "pkcs8 -topk8 -passout pass:"],
  ])("the %s key through %s", async (name, command) => {
    sh(`openssl ${command} -in ${name}.key -out made`);
    await expectKey("made", spkiOf(`${name}.key`));
    if (!command.includes(PASSWORD)) return;
    expect(await failureOf("made", "wrong")).toMatchObject({ code: "BAD_PASSWORD" });
    expect(await failureOf("made")).toMatchObject({ code: "BAD_PASSWORD" });
  });

  const exportPfx = (name: string, options: string) =>
    sh(
      `openssl pkcs12 -export -inkey ${name}.key -in ${name}.crt -certfile issuers.pem -out made ${options}`,
    );

  test.each([
    "",
    "-legacy",
    "-legacy -descert",
    "-nomac",
    "-nomac -legacy -certpbe PBE-SHA1-RC2-40",
    "-nomaciter -noiter",
    "-keypbe NONE",
    "-certpbe NONE",
    "-keypbe NONE -certpbe NONE",
    "-legacy -keypbe PBE-SHA1-RC2-128 -certpbe PBE-SHA1-2DES",
    "-legacy -keypbe PBE-MD5-DES -certpbe PBE-SHA1-DES",
    "-keypbe camellia-256-cbc -certpbe des-ede3-cbc",
    "-name 'Code signing é' -caname one -caname two -CSP 'Microsoft Software Key Storage Provider' -LMK -keysig",
    ...[
      "md5",
      "sha224",
      "sha384",
      "sha512",
      "sha512-224",
      "sha512-256",
      "sha3-224",
      "sha3-256",
      "sha3-384",
      "sha3-512",
    ].map((hash) => `-macalg ${hash}`),
    ...["ripemd160", "sm3", "blake2s256", "blake2b512"].map((hash) => `-macalg ${hash}`),
  ])("pkcs12 -export %s", async (options) => {
    exportPfx("rsa", `${options} ${pass}`);
    expect(await expectKey("made", spkiOf("rsa.key"))).toEqual(["rsa", "middle", "root"]);
    expect(await failureOf("made", "wrong")).toMatchObject({ code: "BAD_PASSWORD" });
    expect(await failureOf("made")).toMatchObject({ code: "BAD_PASSWORD" });
  });

  describe.each(["", "-legacy", "-nomac"])("pkcs12 -export %s", (options) => {
    test.each(["", " ", "pässwörd", "пароль", "密码🔑", "x".repeat(31), "long ".repeat(40)])(
      "with the password %j",
      async (password) => {
        exportPfx("ed", `${options} -passout 'pass:${password}'`);
        for (const typed of [password, password.normalize("NFD")])
          expect(await expectKey("made", spkiOf("ed.key"), { password: typed })).toHaveLength(3);
      },
    );
  });

  test("a PFX from OpenSSL 1.0, which widened each byte of the password", async () => {
    exportPfx("ec", "-legacy -passout 'pass:pÃ¤ss'");
    await expectKey("made", spkiOf("ec.key"), { password: "päss" });
  });

  test("a PFX from a Latin-1 console", async () => {
    exportPfx("ec", "-passout pass:$'p\\xe4ss'");
    await expectKey("made", spkiOf("ec.key"), { password: "päss" });
  });

  test("what pkcs12 prints opens with its attributes and its encrypted key", async () => {
    exportPfx("ec", `-name signer ${pass}`);
    sh(`openssl pkcs12 -in made -passin pass:${PASSWORD} ${pass} -out printed`);
    expect(await expectKey("printed", spkiOf("ec.key"), { query: "?alias=signer" })).toHaveLength(3);
  });

  test.each([
    `pkcs12 -export -legacy -inkey ec.key -in ec.crt -keypbe PBE-SHA1-RC4-128 ${pass}`,
    `pkcs12 -export -legacy -inkey ec.key -in ec.crt -certpbe seed-cbc ${pass}`,
    `pkcs12 -export -legacy -inkey ec.key -in ec.crt -macalg whirlpool ${pass}`,
    `pkcs8 -topk8 -in ec.key -v2 bf-cbc ${pass} ${legacy}`,
    `ec -in ec.key -seed ${pass} ${legacy}`,
    "genpkey -algorithm x25519",
    "genpkey -algorithm ed448",
    "genpkey -algorithm ec -pkeyopt group:brainpoolP256r1",
    "genpkey -algorithm ec -pkeyopt group:SM2",
    "dsaparam -genkey 1024",
    "dsaparam -genkey 1024 | openssl dsa",
  ])("%s is unsupported, and never a wrong password", async (command) => {
    sh(`openssl ${command} > made`);
    expect(await failureOf("made", PASSWORD)).toMatchObject({ code: "UNSUPPORTED" });
  });

  test.each([
    "openssl req -new -key ec.key -subj /CN=ec",
    "openssl req -new -key ec.key -subj /CN=ec -outform der",
    "openssl dgst -sign ec.key ec.crt",
    "openssl ecparam -name prime256v1",
  ])("the output of %s is no key", async (command) => {
    sh(`${command} > made`);
    expect(await failureOf("made")).toMatchObject({ code: "INVALID_KEY_DATA" });
  });

  const p7b = "openssl crl2pkcs7 -nocrl -certfile issuers.pem -certfile rsa.crt";
  test.each([
    ["cat rsa.crt", 1],
    ["cat root.crt rsa.crt middle.crt rsa.crt", 3],
    ["openssl x509 -in rsa.crt -text", 1],
    ["openssl x509 -in rsa.crt -outform der", 1],
    ["openssl x509 -in rsa.crt -addtrust codeSigning", 1],
    ["for name in middle rsa; do openssl x509 -in $name.crt -outform der; done", 2],
    [p7b, 3],
    [`${p7b} -outform der`, 3],
    [`${p7b} | sed s/PKCS7/CERTIFICATE/`, 3],
    [`${p7b} | sed 's/PKCS7/PKCS #7 SIGNED DATA/'`, 3],
    [`${p7b} | openssl pkcs7 -print_certs`, 3],
    ["openssl pkcs12 -export -nokeys -in rsa.crt -certfile issuers.pem -passout pass:", 3],
    ["openssl pkey -in rsa.key -pubout", 0],
    ["openssl pkey -in rsa.key -pubout -outform der", 0],
    ["openssl rsa -in rsa.key -RSAPublicKey_out", 0],
    ["openssl rsa -in rsa.key -RSAPublicKey_out -outform der", 0],
  ])("the output of %s verifies and encrypts", async (command, count) => {
    sh(`(${command}) > made`);
    const key = await openKey(path("made"));
    expect(await key.certificates()).toHaveLength(count);
    expect(await key.verify(read("ec.crt"), sh("openssl dgst -sha256 -sign rsa.key ec.crt"))).toBe(true);
    writeFileSync(path("box"), (await key.encrypt("secret")).ciphertext);
    const oaep = "-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256";
    expect(String(sh(`openssl pkeyutl -decrypt -inkey rsa.key -in box ${oaep}`))).toBe("secret");
    expect(await failureOf("made")).toMatchObject({ code: "UNSUPPORTED" });
    if (count === 0) return;
    const query = `?certificate=${path("made")}`;
    expect(await expectKey("rsa.key", spkiOf("rsa.key"), { query })).toHaveLength(count);
  });

  test.each(["rsa-2048", "ec-p521", "ec-secp256k1"] as const)(
    "OpenSSL reads each encrypted version of a %s folder, and accepts its signatures over digests",
    async (type) => {
      const provider = await openProvider(path("keys"), { password: "pässwörd" });
      await provider.create(type, { type });
      await provider.rotate(type);
      const algorithms = (await provider.info(type)).algorithms;
      for (const [version, algorithm] of algorithms.map((name, index) => [1 + (index % 2), name] as const)) {
        const hash = `sha${algorithm.slice(2, 5)}`;
        const digest = createHash(hash).update(read("ec.crt")).digest();
        const signed = await provider.sign(type, { digest }, { version, algorithm: algorithm as "RS256" });
        writeFileSync(path("signature"), signed.signature);
        const pss = algorithm.startsWith("PS")
          ? "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest"
          : "";
        const key = `keys/${type}/${version}.pem -passin pass:pässwörd`;
        const said = sh(`openssl dgst -${hash} -prverify ${key} ${pss} -signature signature ec.crt`);
        expect(String(said)).toBe("Verified OK\n");
      }
    },
  );
});
