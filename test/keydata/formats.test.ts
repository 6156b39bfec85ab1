import {
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  randomBytes,
  type X509Certificate,
} from "node:crypto";
import { CompactEncrypt, FlattenedEncrypt } from "jose";
import { describe, expect, test, vi } from "vitest";
import { decodeCertificates, decodeKeyData } from "../../src/keydata/index.js";
import { failsWith } from "../support/errors.js";
import { expectNoSecrets } from "../support/secrets.js";
import { armoured, bodyOf, decode, ecKey, PASSWORD, sample, sampleText } from "./samples.js";

const ecJwk = ecKey.export({ format: "jwk" });
const rsaKey = createPrivateKey(sample("rsa.pem"));
const subjects = (chain: X509Certificate[]) => chain.map(({ subject }) => subject.slice(3));
const ENCRYPTED = [
  "ec-aes.pfx",
  "ec-rc2.pfx",
  "ec-pbes2.pem",
  "ec-scrypt.der",
  "ec-dek-info.pem",
  "ec-openssh-encrypted",
];

describe("however it was saved", () => {
  const base64 = (text: string) => Buffer.from(text).toString("base64");
  const utf16 = (text: string) => Buffer.from(text, "utf16le");
  const SAVED: Record<string, (text: string) => string | Buffer> = {
    "with CRLF and a BOM": (text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`),
    "with CR": (text) => text.replaceAll("\n", "\r"),
    "as UTF-16": (text) => utf16(`\ufeff${text}`),
    "as UTF-16BE with no BOM": (text) => utf16(text).swap16(),
    "with spaces for line ends": (text) => text.replaceAll("\n", " "),
    "with no line ends": (text) => text.replaceAll("\n", ""),
    "indented with non-breaking spaces": (text) => text.replace(/^/gm, "\u00a0 \t"),
    "in single quotes": (text) => `'${text}'`,
    "as a JSON string": (text) => JSON.stringify(text.replaceAll("\n", "\r\n")),
    "as a JSON string twice": (text) => JSON.stringify(JSON.stringify(text)),
    "with escaped slashes": (text) => JSON.stringify(text).replaceAll("/", "\\/"),
    "percent-encoded": encodeURIComponent,
    "in a code fence": (text) => `The key:\n\`\`\`\n${text}\n\`\`\`\n`,
    "in base64": (text) => base64(text).replace(/.{76}/g, "$&\r\n"),
    "in base64 twice, quoted": (text) => `"${base64(base64(text))}"\n`,
    "as base64 of UTF-16": (text) => utf16(text).toString("base64"),
  };
  const texts = {
    pem: sampleText("ec.pem"),
    "DEK-Info": sampleText("ec-dek-info.pem"),
    "encrypted PEM": sampleText("ec-pbes2.pem"),
    OpenSSH: sampleText("ec-openssh"),
    JWK: JSON.stringify(ecJwk, null, 2),
  };

  describe.each(Object.entries(SAVED))("%s", (_, save) => {
    test.each(Object.entries(texts))("%s opens", async (_, text) => {
      expect((await decode(save(text))).key.equals(ecKey)).toBe(true);
    });
  });

  test.each(
    Object.entries({
      "escaped line ends": texts.pem.replaceAll("\n", "\\n"),
      "dashes from a word processor": texts.pem.replaceAll("-----", "—–"),
      "a quoted mail": texts.pem.replace(/^/gm, "> "),
      "a service account's JSON": JSON.stringify({ type: "service_account", private_key: texts.pem }),
      "only the body": bodyOf(texts.pem).toString("base64"),
      "the wrong label": armoured("RSA PRIVATE KEY", bodyOf(texts.pem)),
      "the same block twice": texts.pem + texts.pem,
      "its public key first": createPublicKey(ecKey).export({ type: "spki", format: "pem" }) + texts.pem,
      "DER with a final newline": Buffer.concat([bodyOf(texts.pem), Buffer.from("\n")]),
      "an older key commented out": `${sampleText("rsa.pem").replace(/^/gm, "# ")}\n${texts.pem}`,
      "a comment that ran into it": `# release ${texts.pem.replaceAll("\n", " ")}`,
      "DER in hexadecimal": bodyOf(texts.pem).toString("hex").replace(/.{60}/g, "$&\n"),
      "a JWK in a Key Vault bundle": JSON.stringify({ attributes: {}, key: ecJwk }),
      "a PFX as a data URL": `data:application/x-pkcs12;base64,${sample("ec-aes.pfx").toString("base64")}`,
      "a PFX in base64url": sample("ec-aes.pfx").toString("base64url"),
      "a PFX through certutil -encode": armoured("CERTIFICATE", sample("ec-aes.pfx")),
    }),
  )("%s", async (_, data) => {
    expect((await decode(data)).key.equals(ecKey)).toBe(true);
  });
});

describe("passwords", () => {
  test.each(ENCRYPTED)("%s opens with its own, asked for once, and with no other", async (file) => {
    const password = vi.fn(async () => PASSWORD);
    expect((await decodeKeyData(sample(file), { password })).key.equals(ecKey)).toBe(true);
    expect(password).toHaveBeenCalledTimes(1);
    expectNoSecrets(await failsWith("BAD_PASSWORD", decode(sample(file), { password: "planted-guess" })), [
      "planted-guess",
    ]);
    expect((await failsWith("BAD_PASSWORD", decodeKeyData(sample(file)))).message).toContain("password-env");
  });

  test.each(["ec.pem", "ec-openssh", "ec-empty-password.pfx", "ec-unprotected.pfx"])(
    "%s asks for none",
    async (file) => {
      const password = vi.fn();
      expect((await decodeKeyData(sample(file), { password })).key.equals(ecKey)).toBe(true);
      expect(password).not.toHaveBeenCalled();
    },
  );

  test("a wrong one that happens to leave good padding is still a wrong one", async () => {
    const data = sample("ec-dek-info.pem");
    for (let guess = 0; guess < 1000; guess++)
      await failsWith("BAD_PASSWORD", decode(data, { password: `${guess}` }));
  });

  test.each([
    [`${PASSWORD} `, "space"],
    ["p\ufffdss", "UTF-8"],
    ["", "empty"],
  ])("the refusal of %j gives the likely cause", async (password, cause) => {
    expect((await failsWith("BAD_PASSWORD", decode(sample("ec-aes.pfx"), { password }))).message).toContain(
      cause,
    );
  });

  test("an unknown cipher is not blamed on the password", async () => {
    expect((await failsWith("UNSUPPORTED", decode(sample("ec-rc4.pfx")))).message).toContain("rc4");
  });

  test("a PFX that was altered fails its MAC", async () => {
    const altered = sample("ec-aes.pfx");
    altered.write("x", altered.lastIndexOf(Buffer.from("\0e\0c")) + 1);
    await failsWith("BAD_PASSWORD", decode(altered));
  });
});

describe("certificates", () => {
  test.each([
    sample("ec-aes.pfx"),
    sampleText("ec-chain.pem") + sampleText("ec.pem"),
    sample("ec-chain.p7b"),
  ])("come leaf first (%#)", async (data) =>
    expect(subjects((await decode(data)).certificates)).toEqual(["ec", "middle", "root"]),
  );

  test("alone give the leaf's public key", async () => {
    expect((await decode(sample("ec-chain.pem"))).key.equals(createPublicKey(ecKey))).toBe(true);
  });

  test("of another key are refused", async () => {
    await failsWith("CERTIFICATE_MISMATCH", decode(sampleText("rsa.pem") + sampleText("ec-chain.pem")));
  });

  test("are read from beside an encrypted key, with no password", async () => {
    expect(await decodeCertificates(sampleText("ec-pbes2.pem") + sampleText("ec-chain.pem"))).toHaveLength(3);
    expect(await decodeCertificates(sample("ec-chain.p7b").toString("base64"))).toHaveLength(3);
    await failsWith("INVALID_KEY_DATA", decodeCertificates(sample("ec.pem")));
    await failsWith("BAD_PASSWORD", decodeCertificates(sample("ec-aes.pfx")));
  });

  test("that are cut short are not passed over", async () => {
    await failsWith(
      "INVALID_KEY_DATA",
      decode(sampleText("ec.pem") + sampleText("ec-chain.pem").slice(0, -100)),
    );
  });
});

describe("several keys", () => {
  const set = {
    keys: [
      { ...ecJwk, kid: "ec" },
      { ...rsaKey.export({ format: "jwk" }), kid: "rsa" },
    ],
  };
  const pem = `friendlyName: ec\n${sampleText("ec.pem")}friendlyName: rsa\n${sampleText("rsa.pem")}`;

  test.each(Object.entries({ PFX: sample("two-keys.p12"), JWK: set, PEM: pem }))(
    "in a %s are chosen from",
    async (_, data) => {
      expect((await failsWith("INVALID_ARGUMENT", decode(data))).message).toMatch(/1 "ec", 2 "rsa".*alias/);
      expect((await failsWith("NOT_FOUND", decode(data, { alias: "other" }))).message).toContain('"rsa"');
      expect((await decode(data, { alias: "EC" })).key.equals(ecKey)).toBe(true);
      expect((await decode(data, { alias: "2" })).key.equals(rsaKey)).toBe(true);
    },
  );

  test("each have their own chain", async () => {
    const { certificates } = await decode(sample("two-keys.p12"), { alias: "rsa" });
    expect(subjects(certificates)).toEqual(["rsa", "middle", "root"]);
    expect((await decode(pem + sampleText("ec-chain.pem"), { alias: "rsa" })).certificates).toEqual([]);
  });
});

describe("a JWK", () => {
  const k = randomBytes(32).toString("base64url");

  test.each([
    [{ kty: "oct", k }, undefined, undefined],
    [{ kty: "oct", k, alg: "A256KW" }, "aes-256", ["A256KW"]],
    [{ kty: "oct", k, use: "sig" }, "hmac-256", ["HS256", "HS384", "HS512"]],
    [{ kty: "oct", k, key_ops: ["wrapKey"] }, "aes-256", ["A256GCM", "A256KW"]],
    [{ ...rsaKey.export({ format: "jwk" }), alg: "PS384" }, "rsa-2048", ["PS384"]],
    [{ ...ecJwk, kty: "EC-HSM", d: null }, "ec-p256", undefined],
  ])("says what it is for (%#)", async (jwk, type, algorithms) => {
    const decoded = await decode(jwk);
    expect([decoded.type, decoded.algorithms]).toEqual([type, algorithms]);
  });

  test.each([3, 65_537])("with the exponent %i and no primes gets them back", async (publicExponent) => {
    for (let count = 0; count < 10; count++) {
      const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 768, publicExponent });
      const whole = privateKey.export({ format: "jwk" });
      const { kty, n, e, d } = whole;
      expect((await decode({ kty, n, e, d })).key.export({ format: "jwk" })).toEqual(whole);
      for (const wrong of [{ d: whole.dp }, { d: "AA" }, { n: "AA" }, { p: whole.p }])
        await failsWith("INVALID_KEY_DATA", decode({ kty, n, e, d, ...wrong }));
    }
  });

  test("brings its x5c", async () => {
    const x5c = (await decodeCertificates(sample("ec-chain.pem"))).map(({ raw }) => raw.toString("base64"));
    expect(subjects((await decode({ ...ecJwk, x5c })).certificates)).toEqual(["ec", "middle", "root"]);
  });

  test.each([
    ["PBES2-HS256+A128KW", "A128CBC-HS256"],
    ["PBES2-HS384+A192KW", "A192GCM"],
    ["PBES2-HS512+A256KW", "A256CBC-HS512"],
  ])("that jose encrypted with %s and %s opens", async (alg, enc) => {
    const [plaintext, password] = [Buffer.from(JSON.stringify(ecJwk)), Buffer.from(PASSWORD)];
    const compact = await new CompactEncrypt(plaintext).setProtectedHeader({ alg, enc }).encrypt(password);
    const flattened = await new FlattenedEncrypt(plaintext)
      .setProtectedHeader({ alg, enc })
      .encrypt(password);
    for (const text of [compact, JSON.stringify(flattened)]) {
      expect((await decode(text)).key.equals(ecKey)).toBe(true);
      await failsWith("BAD_PASSWORD", decode(text, { password: "wrong" }));
    }
    await failsWith("INVALID_KEY_DATA", decode(JSON.stringify({ ...flattened, tag: "A".repeat(22) })));
  });
});

describe("a key that OpenSSL would load", () => {
  const other = (type: any, options?: any) =>
    generateKeyPairSync(type, options).privateKey.export({ format: "jwk" });
  const hex = (text: string) => Buffer.from(text, "hex");
  const P256 = "06082a8648ce3d030107";

  test.each(
    Object.entries({
      "with another key's scalar": { ...ecJwk, d: other("ec", { namedCurve: "P-256" }).d },
      "with another Ed25519 key's public half": { ...other("ed25519"), x: other("ed25519").x },
      "with another modulus": {
        ...rsaKey.export({ format: "jwk" }),
        n: Buffer.alloc(256, 0xc5).toString("base64url"),
      },
      "with a stray character": { kty: "oct", k: `${"A".repeat(21)}*${"A".repeat(21)}` },
      "with a scalar of zero": hex(`30310201010420${"00".repeat(32)}a00a${P256}`),
      // These two abort Node if their details are read.
      "with too long a scalar": hex(`30390201010428${"11".repeat(40)}a00a${P256}`),
      "at infinity": hex(`3019301306072a8648ce3d0201${P256}03020000`),
    }),
  )("%s is refused", async (_, data) => {
    await failsWith("INVALID_KEY_DATA", decode(data));
  });
});

test("Ed25519 in the second version of PKCS#8 opens", async () => {
  const { privateKey, publicKey } = generateKeyPairSync("ed25519");
  const fields = privateKey.export({ type: "pkcs8", format: "der" }).subarray(5);
  const point = publicKey.export({ type: "spki", format: "der" }).subarray(-32);
  const der = Buffer.concat([Buffer.from("3051020101", "hex"), fields, Buffer.from("812100", "hex"), point]);
  expect((await decode(armoured("PRIVATE KEY", der))).key.equals(privateKey)).toBe(true);
});

test.each([
  ["", "INVALID_KEY_DATA", "empty"],
  [
    JSON.stringify({ keyhingeBackup: 1, files: { 1: sampleText("ec.pem") } }),
    "INVALID_KEY_DATA",
    "Restore it",
  ],
  ["hello", "INVALID_KEY_DATA", "no key or certificate"],
  ['{"name":"x"}', "INVALID_KEY_DATA", '"kty"'],
  ['{"kty":"EC",}', "INVALID_KEY_DATA", "not valid JSON"],
  [sampleText("ec.pem").slice(0, 100), "INVALID_KEY_DATA", "PRIVATE KEY block is damaged or cut short"],
  [armoured("CERTIFICATE REQUEST", randomBytes(9)), "INVALID_KEY_DATA", "CERTIFICATE REQUEST"],
  [armoured("PGP PRIVATE KEY BLOCK", randomBytes(9)), "UNSUPPORTED", "PGP"],
  [Buffer.from("0702000000a400005253413200080000", "hex"), "UNSUPPORTED", "msblob"],
  ["PuTTY-User-Key-File-3: ssh-ed25519\n", "UNSUPPORTED", "puttygen"],
  [
    generateKeyPairSync("x25519").privateKey.export({ type: "pkcs8", format: "pem" }),
    "UNSUPPORTED",
    "x25519",
  ],
])("what is no usable key is named (%#)", async (data, code, cause) => {
  const error = await failsWith(code, decode(data));
  expect(error.message).toContain(cause);
  expectNoSecrets(error, [sampleText("ec.pem").slice(30, 60)]);
});
