// The backend in Node for Windows, on wine's crypt32, advapi32 and ncrypt. OpenSSL judges what comes out.
import { execFileSync } from "node:child_process";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { toolsMissing } from "../support/tools.js";
import { startWine, wineMissing } from "../support/wine.js";

const MESSAGE = Buffer.from("release 1.0");
const SECRET = Buffer.from("a data key of thirty-two bytes..");
const USER = "windows://CurrentUser/MY";
const MACHINE = "windows://LocalMachine/MY";
const HASHES = ["256", "384", "512"];

describe.skipIf(wineMissing() || toolsMissing("openssl"))("the Windows store under wine", () => {
  let wine: ReturnType<typeof startWine>;
  let outcomes: Record<string, any>;
  const thumbprints: Record<string, string> = {};
  const path = (file: string) => join(wine.folder, file);
  const openssl = (command: string, ...more: string[]) =>
    execFileSync("openssl", [...command.split(" "), ...more], { cwd: wine.folder, stdio: "pipe" });

  function issue(
    name: string,
    subject: string,
    issuer?: string,
    key = "ec -pkeyopt ec_paramgen_curve:P-256",
  ) {
    const signer = issuer ? ` -CA ${issuer}.crt -CAkey ${issuer}.key` : "";
    const leaf = name.endsWith("-ca") ? "" : " -addext basicConstraints=CA:FALSE";
    openssl(
      `req -x509 -utf8 -nodes -newkey ${key} -keyout ${name}.key -out ${name}.crt${signer}${leaf} -subj`,
      subject,
    );
    openssl(`x509 -in ${name}.crt -outform DER -out ${name}.der`);
    openssl(`x509 -in ${name}.crt -noout -pubkey -out ${name}.pub`);
    openssl(`pkcs12 -export -in ${name}.crt -inkey ${name}.key -passout pass:test -out ${name}.pfx`);
    thumbprints[name] = String(openssl(`x509 -in ${name}.crt -noout -fingerprint -sha1`)).replace(
      /.*=|[:\n]/g,
      "",
    );
  }

  function encrypt(padding: string) {
    const command = `pkeyutl -encrypt -certin -inkey user.crt -in secret -pkeyopt rsa_padding_mode:${padding}`;
    return openssl(command).toString("hex");
  }

  function verify(step: string, signer: string, bits = "256", pss = false) {
    expect(outcomes[step]).toHaveProperty("value");
    writeFileSync(path("signature"), Buffer.from(outcomes[step].value, "hex"));
    const padding = pss ? " -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest" : "";
    const verdict = openssl(`dgst -sha${bits} -verify ${signer}.pub${padding} -signature signature message`);
    expect(String(verdict)).toBe("Verified OK\n");
  }

  async function carryOut(steps: object) {
    writeFileSync(path("steps.json"), JSON.stringify(steps));
    await wine.node("driver.mjs");
    return JSON.parse(readFileSync(path("outcomes.json"), "utf8"));
  }

  const sign = (uri: string, algorithm?: string, cngKey?: string) => ({
    uri,
    method: "sign",
    input: MESSAGE.toString("hex"),
    options: { algorithm },
    cngKey,
  });

  beforeAll(async () => {
    wine = startWine();
    writeFileSync(path("message"), MESSAGE);
    writeFileSync(path("secret"), SECRET);
    issue("root-ca", "/CN=Test Root");
    issue("issuing-ca", "/CN=Test Issuer", "root-ca");
    issue("user", "/C=PL/ST=Pomorskie/O=Żółw, Inc./CN=Release Signer", "issuing-ca", "rsa:2048");
    issue("machine", "/CN=Build Agent", undefined, "rsa:2048");
    issue("later", "/CN=Later Import", undefined, "rsa:2048");
    issue("twin-1", "/CN=Twin");
    issue("twin-2", "/CN=Twin");
    copyFileSync(join(import.meta.dirname, "install.mjs"), path("install.mjs"));
    await build({
      entryPoints: [join(import.meta.dirname, "driver.ts")],
      outfile: path("driver.mjs"),
      bundle: true,
      packages: "bundle",
      external: ["koffi"],
      format: "esm",
      platform: "node",
      banner: { js: 'const require = process.getBuiltinModule("module").createRequire(import.meta.url);' },
    });
    await wine.node(
      "install.mjs",
      ...["user.pfx", "twin-1.der", "twin-2.der"].map((file) => `CurrentUser/MY/${file}`),
      ...["issuing-ca.der", "root-ca.der"].map((file) => `CurrentUser/CA/${file}`),
      "LocalMachine/MY/machine.pfx",
    );

    const user = `${USER}?thumbprint=${thumbprints.user}`;
    const pasted = `\u200e${thumbprints.user!.toLowerCase().replace(/..(?!$)/g, "$& ")}`;
    outcomes = await carryOut({
      ...Object.fromEntries(
        HASHES.flatMap((bits) => [
          [`legacy RS${bits}`, sign(user, `RS${bits}`)],
          [`cng RS${bits}`, sign(user, `RS${bits}`, "user.key")],
          [`cng PS${bits}`, sign(user, `PS${bits}`, "user.key")],
        ]),
      ),
      pasted: sign(`${USER}?thumbprint=${pasted}`),
      commonName: sign(`${USER}?subject=release signer`),
      wholeName: sign(`${USER}?subject=CN=Release Signer, O="Żółw, Inc.", S=Pomorskie, C=PL`),
      machine: sign(`${MACHINE}?subject=Build Agent`),
      otherLocation: sign(`${MACHINE}?subject=Release Signer`),
      noStore: sign("windows://CurrentUser/Nowhere?subject=Twin"),
      twins: sign(`${USER}?subject=Twin`),
      noKey: sign(`${USER}?thumbprint=${thumbprints["twin-1"]}`),
      legacyPss: sign(user, "PS256"),
      list: { uri: USER, method: "list", options: { details: true } },
      chain: { uri: user, method: "certificates" },
      info: { uri: user, method: "info" },
      encrypt: { uri: user, method: "encrypt", input: SECRET.toString("hex") },
      decrypt: { uri: user, method: "decrypt", input: encrypt("oaep") },
      unwrap: { uri: user, method: "unwrap", input: encrypt("pkcs1"), options: { algorithm: "RSA1_5" } },
      garbage: { uri: user, method: "decrypt", input: "01".repeat(256) },
      conformance: { uri: USER, method: "conformance", input: [thumbprints.user] },
    });
  });
  afterAll(() => wine?.close());

  test.each(HASHES)("a legacy key signs RS%s", (bits) => {
    verify(`legacy RS${bits}`, "user", bits);
    expect(outcomes[`legacy RS${bits}`].calls).toContain("CryptSignHashW");
  });

  test.each(HASHES)("a CNG key signs RS%s, and PSS with the same hash", (bits) => {
    verify(`cng RS${bits}`, "user", bits);
    verify(`cng PS${bits}`, "user", bits, true);
    expect(outcomes[`cng PS${bits}`].calls).toContain("NCryptSignHash");
  });

  test.each(["pasted", "commonName", "wholeName"])("finds the certificate: %s", (step) =>
    verify(step, "user"),
  );

  test("keeps the machine's store and the user's apart", () => {
    verify("machine", "machine");
    expect(outcomes.otherLocation.code).toBe("NOT_FOUND");
    expect(outcomes.noStore).toMatchObject({
      code: "NOT_FOUND",
      message: expect.stringContaining("no store"),
    });
  });

  test("lists several matches rather than guess", () => {
    expect(outcomes.twins.code).toBe("INVALID_CONFIG");
    for (const twin of ["twin-1", "twin-2"]) expect(outcomes.twins.message).toContain(thumbprints[twin]);
  });

  test("says when a certificate has no private key", () => {
    expect(outcomes.noKey).toMatchObject({
      code: "NOT_FOUND",
      message: expect.stringContaining("no private key"),
    });
  });

  test("lists the store", () => {
    const entries = outcomes.list.value.map(({ name, type, details }: any) => [
      name,
      [type, details.privateKey],
    ]);
    expect(Object.fromEntries(entries)).toEqual({
      [thumbprints.user!]: ["rsa-2048", expect.stringContaining("Microsoft")],
      // Unlike Windows, wine shows the machine's personal certificates among the user's.
      [thumbprints.machine!]: ["rsa-2048", expect.stringContaining("Microsoft")],
      [thumbprints["twin-1"]!]: ["ec-p256", "none"],
      [thumbprints["twin-2"]!]: ["ec-p256", "none"],
    });
  });

  test("builds the chain from the other stores", () => {
    expect(outcomes.chain.value).toEqual([
      expect.stringContaining("Release Signer"),
      "CN=Test Issuer",
      "CN=Test Root",
    ]);
  });

  test("offers only what the legacy provider does, and encrypts with that", () => {
    expect(outcomes.info.value.algorithms).toEqual(["RS256", "RS384", "RS512", "RSA-OAEP", "RSA1_5"]);
    expect(outcomes.legacyPss.code).toBe("UNSUPPORTED");
    writeFileSync(path("ciphertext"), Buffer.from(outcomes.encrypt.value, "hex"));
    expect(openssl("pkeyutl -decrypt -inkey user.key -in ciphertext -pkeyopt rsa_padding_mode:oaep")).toEqual(
      SECRET,
    );
  });

  test("decrypts and unwraps what OpenSSL encrypted", () => {
    expect(outcomes.decrypt.value).toBe(SECRET.toString("hex"));
    expect(outcomes.unwrap.value).toBe(SECRET.toString("hex"));
    expect(outcomes.garbage.code).toBe("DECRYPTION_FAILED");
  });

  test("frees every handle, after failures too", () => {
    expect(outcomes.decrypt.opened).toBeGreaterThan(5);
    for (const [step, { opened, freed }] of Object.entries(outcomes)) expect(freed, step).toBe(opened);
  });

  test("passes the conformance suite", () => {
    expect(outcomes.conformance).toMatchObject({ value: { failures: [] } });
    expect(outcomes.conformance.value.ran).toBeGreaterThan(10);
  });

  test("refuses to sign once another import has overwritten the key", async () => {
    // Wine puts every imported key into the same container.
    await wine.node("install.mjs", "CurrentUser/MY/later.pfx");
    const { overwritten } = await carryOut({ overwritten: sign(`${USER}?thumbprint=${thumbprints.user}`) });
    expect(overwritten.code).toBe("CERTIFICATE_MISMATCH");
  });
});
