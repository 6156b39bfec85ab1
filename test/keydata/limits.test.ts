// No clock here: each of these would run for minutes, or run out of stack or memory, if its limit were gone.
import { createHmac, pbkdf2Sync } from "node:crypto";
import { Constructed, fromBER, Integer, ObjectIdentifier, OctetString, Primitive, Sequence } from "asn1js";
import { expect, test, vi } from "vitest";
import { decodeKeyData } from "../../src/keydata/index.js";
import { failsWith } from "../support/errors.js";
import { armoured, bodyOf, decode, ecKey, PASSWORD, sample, sampleText } from "./samples.js";

const sequence = (...value: any[]) => new Sequence({ value });
const explicit = (inner: any) => new Constructed({ idBlock: { tagClass: 3, tagNumber: 0 }, value: [inner] });
const oid = (value: string) => new ObjectIdentifier({ value });
const integer = (value: number | bigint) => Integer.fromBigInt(value);
const octets = (valueHex: Buffer = Buffer.alloc(16)) => new OctetString({ valueHex });
const der = (element: any) => Buffer.from(element.toBER());

const pbes2 = (kdf: any) =>
  sequence(oid("1.2.840.113549.1.5.13"), sequence(kdf, sequence(oid("2.16.840.1.101.3.4.1.42"), octets())));
const pbkdf2 = (count: number | bigint) =>
  sequence(oid("1.2.840.113549.1.5.12"), sequence(octets(), integer(count)));
const scrypt = (...costs: number[]) =>
  sequence(oid("1.3.6.1.4.1.11591.4.11"), sequence(octets(), ...costs.map(integer)));
const oldScheme = (name: string, count: number) => sequence(oid(name), sequence(octets(), integer(count)));
const encryptedKey = (scheme: any) => der(sequence(scheme, octets()));

const DATA = "1.2.840.113549.1.7.1";
const plainSafe = (content: any) => sequence(oid(DATA), explicit(octets(der(content))));
const lockedSafe = (count: number) =>
  sequence(
    oid("1.2.840.113549.1.7.6"),
    explicit(sequence(integer(0), sequence(oid(DATA), pbes2(pbkdf2(count)), explicit(octets())))),
  );
const keySafe = (count: number) =>
  plainSafe(
    sequence(sequence(oid("1.2.840.113549.1.12.10.1.2"), explicit(sequence(pbes2(pbkdf2(count)), octets())))),
  );
const pfx = (macCount: number, ...safes: any[]) => {
  const digest = sequence(sequence(oid("1.3.14.3.2.26")), octets(Buffer.alloc(20)));
  return der(
    sequence(integer(3), plainSafe(sequence(...safes)), sequence(digest, octets(), integer(macCount))),
  );
};

function openSsh(rounds: number) {
  const body = bodyOf(sampleText("ec-openssh-encrypted"));
  body.writeUInt32BE(rounds, body.indexOf("bcrypt") + "bcrypt".length + 4 + 4 + 16);
  return armoured("OPENSSH PRIVATE KEY", body);
}

function jwe(p2c: number) {
  const header = JSON.stringify({ alg: "PBES2-HS256+A128KW", enc: "A128GCM", p2s: "AAAAAAAAAAAA", p2c });
  return `${Buffer.from(header).toString("base64url")}.AAAA.AAAA.AAAA.${"A".repeat(22)}`;
}

test.each(
  Object.entries({
    PBKDF2: encryptedKey(pbes2(pbkdf2(5_000_001))),
    "PBKDF2 past 64 bits": encryptedKey(pbes2(pbkdf2(2n ** 70n))),
    "scrypt's memory": encryptedKey(pbes2(scrypt(2 ** 19, 8, 1))),
    "scrypt's work": encryptedKey(pbes2(scrypt(2 ** 14, 8, 10_000))),
    PBES1: encryptedKey(oldScheme("1.2.840.113549.1.5.3", 2 ** 31)),
    "PKCS#12's derivation": encryptedKey(oldScheme("1.2.840.113549.1.12.1.3", 2 ** 31)),
    "a PFX's MAC": pfx(2 ** 31, keySafe(1)),
    "a PFX's key, behind a slow MAC": pfx(5_000_000, keySafe(2 ** 31)),
    "a PFX's certificates": pfx(5_000_000, lockedSafe(2 ** 31)),
    "a PFX's many safes": pfx(1, ...Array.from({ length: 100 }, () => lockedSafe(1_000_000))),
    bcrypt: openSsh(2 ** 31),
    JWE: jwe(2 ** 31),
  }),
)("the cost of %s is refused before a password is asked for", async (_, data) => {
  const password = vi.fn();
  await failsWith("LIMIT_EXCEEDED", decodeKeyData(data, { password }));
  expect(password).not.toHaveBeenCalled();
});

test.each(
  Object.entries({
    PBKDF2: encryptedKey(pbes2(pbkdf2(1))),
    PFX: pfx(1, keySafe(1), lockedSafe(1)),
    bcrypt: openSsh(2),
    JWE: jwe(1),
  }),
)("the same %s at a low cost gets as far as the password", async (_, data) => {
  await failsWith("BAD_PASSWORD", decode(data));
});

test.each(
  Object.entries({
    size: Buffer.alloc(4 * 1024 * 1024 + 1),
    "size of DER": der(sequence(octets(Buffer.alloc(1024 * 1024)))),
    "nesting of ASN.1": Buffer.alloc(200_000, Buffer.of(0x30, 0x80)),
    "ASN.1 elements": Buffer.concat([
      Buffer.of(0x30, 0x80),
      Buffer.alloc(400_000, Buffer.of(5, 0)),
      Buffer.alloc(2),
    ]),
    "nesting of JSON": `{"keys":${"[".repeat(100_000)}${"]".repeat(100_000)}}`,
    "PEM blocks": sampleText("ec.pem").repeat(1001),
    "SSH lines": sampleText("ec-openssh.pub").repeat(1001),
    JWKs: { keys: Array(1001).fill({ kty: "oct" }) },
  }),
)("the limit on %s holds", async (_, data) => {
  await failsWith("LIMIT_EXCEEDED", decode(data));
});

test("an identifier of any length is refused without being decoded", async () => {
  const long = new Primitive({
    idBlock: { tagClass: 1, tagNumber: 6 },
    valueHex: Buffer.alloc(1_000_000, 1),
  });
  const decoding = vi.spyOn(ObjectIdentifier.prototype, "fromBER");
  await failsWith("INVALID_KEY_DATA", decode(encryptedKey(sequence(long))));
  expect(decoding).not.toHaveBeenCalled();
  await decode(sample("ec-pbes2.pem"));
  expect(decoding).toHaveBeenCalled();
  decoding.mockRestore();
});

test("a PBMAC1 is checked, and refused if its key is short enough to be met by chance", async () => {
  const { result } = fromBER(sample("ec-unprotected.pfx"), { parseEmbedded: false });
  const safes = (result as any).valueBlock.value[1];
  const content = safes.valueBlock.value[1].valueBlock.value[0].valueBlock.valueHexView;
  const withMac = (keyBytes: number) => {
    const hmac = sequence(oid("1.2.840.113549.2.9"));
    const kdf = sequence(
      oid("1.2.840.113549.1.5.12"),
      sequence(octets(), integer(2), integer(keyBytes), hmac),
    );
    const key = pbkdf2Sync(PASSWORD, Buffer.alloc(16), 2, keyBytes, "sha256");
    const mac = octets(createHmac("sha256", key).update(content).digest());
    const digest = sequence(sequence(oid("1.2.840.113549.1.5.14"), sequence(kdf, hmac)), mac);
    return der(sequence(integer(3), safes, sequence(digest, octets(), integer(1))));
  };
  expect((await decode(withMac(32))).key.equals(ecKey)).toBe(true);
  await failsWith("BAD_PASSWORD", decode(withMac(32), { password: "wrong" }));
  await failsWith("INVALID_KEY_DATA", decode(withMac(1)));
});

test("base64 is unwrapped only so often", async () => {
  let text = sampleText("ec.pem");
  for (let layer = 0; layer < 5; layer++) text = Buffer.from(text).toString("base64");
  await failsWith("INVALID_KEY_DATA", decode(text));
});

test.each([" ", "-", "\\", "-BEGIN A ", "ssh-rsa ", "a:\\\n", "=", '{"'])(
  "a long run of %j is refused in one pass",
  async (piece) => {
    const run = piece.repeat(1_000_000 / piece.length);
    for (const text of [
      `x${run}!`,
      `---- BEGIN SSH2 PUBLIC KEY ----\n${run}!\n---- END SSH2 PUBLIC KEY ----`,
    ])
      await expect(decode(text)).rejects.toMatchObject({ name: "KeyhingeError" });
  },
);
