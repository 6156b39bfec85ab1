import { generateKeyPairSync, sign, verify } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { ecdsaToDer, ecdsaToRaw } from "../../src/core/ecdsa-encoding.js";

const hex = (text: string) => Buffer.from(text, "hex");

test.each([
  [
    "a short r",
    32,
    `00${"11".repeat(31)}${"22".repeat(32)}`,
    `3043021f${"11".repeat(31)}0220${"22".repeat(32)}`,
  ],
  [
    "a high s",
    32,
    `${"11".repeat(32)}${"ff".repeat(32)}`,
    `30450220${"11".repeat(32)}022100${"ff".repeat(32)}`,
  ],
  ["a short, high r", 32, `00${"80".repeat(31)}${"00".repeat(31)}01`, `3025022000${"80".repeat(31)}020101`],
  ["P-521's long length", 66, "01".repeat(132), `308188${`0242${"01".repeat(66)}`.repeat(2)}`],
])("%s converts both ways", (_what, size, raw, der) => {
  expect(ecdsaToDer(hex(raw), size)).toEqual(hex(der));
  expect(ecdsaToRaw(hex(der), size)).toEqual(hex(raw));
});

test.each([
  ["P-256", 32, 500],
  ["P-521", 66, 20],
])("OpenSSL accepts converted %s signatures", (namedCurve, size, rounds) => {
  const { privateKey: key } = generateKeyPairSync("ec", { namedCurve });
  const data = Buffer.from("data");
  const asRaw = { key, dsaEncoding: "ieee-p1363" } as const;
  for (let round = 0; round < rounds; round++) {
    expect(verify("sha256", data, asRaw, ecdsaToRaw(sign("sha256", data, key), size)!)).toBe(true);
    expect(verify("sha256", data, key, ecdsaToDer(sign("sha256", data, asRaw), size)!)).toBe(true);
  }
});

test("a changed byte is refused, or is the one encoding of another signature", () => {
  const valid = hex(`30450220${"11".repeat(32)}022100${"ff".repeat(32)}`);
  const property = fc.property(fc.nat(valid.length), fc.nat(255), (at, byte) => {
    const changed = Buffer.concat([valid.subarray(0, at), Buffer.of(byte), valid.subarray(at + 1)]);
    const raw = ecdsaToRaw(changed, 32);
    return raw === undefined || changed.equals(ecdsaToDer(raw, 32)!);
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
});
