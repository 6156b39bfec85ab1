import { createPublicKey, sign, verify } from "node:crypto";
import fc from "fast-check";
import { CompactEncrypt } from "jose";
import { expect, test } from "vitest";
import { KeyhingeError } from "../../src/index.js";
import { mutationsOf } from "./mutations.js";
import { armoured, bodyOf, decode, ecKey, PASSWORD, sample, sampleText } from "./samples.js";

const jwk = Buffer.from(JSON.stringify({ ...ecKey.export({ format: "jwk" }), kid: "a", use: "sig" }));
const jwe = await new CompactEncrypt(jwk)
  .setProtectedHeader({ alg: "PBES2-HS256+A128KW", enc: "A128GCM" })
  .setKeyManagementParameters({ p2c: 2 })
  .encrypt(Buffer.from(PASSWORD));

const asIs = (bytes: Buffer) => bytes;
const asOpenSsh = (bytes: Buffer) => armoured("OPENSSH PRIVATE KEY", bytes);
const FILES = [
  "ec.pem",
  "ec-dek-info.pem",
  "ec-chain.p7b",
  "ec-rc2.pfx",
  "ec-unprotected.pfx",
  "ec-scrypt.der",
  "ec-openssh.pub",
];
const seeds: [string, Buffer, (bytes: Buffer) => Buffer | string][] = [
  ...FILES.map((file) => [file, sample(file), asIs]),
  ...["ec.pem", "rsa.pem", "rsa-pss.pem", "ec-pbes2.pem"].map((file) => [
    `the DER of ${file}`,
    bodyOf(sampleText(file)),
    asIs,
  ]),
  ...["ec-openssh", "rsa-openssh"].map((file) => [file, bodyOf(sampleText(file)), asOpenSsh]),
  ["a JWK", jwk, asIs],
  ["a JWE", Buffer.from(jwe), asIs],
] as any;

test.each(seeds)(
  "a damaged copy of %s gives a KeyhingeError or a key that works",
  async (_, original, wrap) => {
    const property = fc.asyncProperty(mutationsOf(original), async (mutated) => {
      const result = await decode(wrap(mutated)).catch(
        (error) => void expect(error).toBeInstanceOf(KeyhingeError),
      );
      if (result?.key.type !== "private") return;
      const hash = result.key.asymmetricKeyDetails?.hashAlgorithm ?? "sha256";
      expect(verify(hash, jwk, createPublicKey(result.key), sign(hash, jwk, result.key))).toBe(true);
    });
    await fc.assert(property, { seed: 7468, numRuns: 200, endOnFailure: true });
  },
);
