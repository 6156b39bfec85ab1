import { createPublicKey, generateKeyPairSync } from "node:crypto";
import { expect, test } from "vitest";
import { fromSshBlob, toSshBlob, toSshLine } from "../../src/keydata/ssh-public-key.js";
import { SshReader, sshMpint } from "../../src/keydata/ssh-wire.js";
import { decode, sample, sampleText } from "./samples.js";

const hex = (text: string) => Buffer.from(text, "hex");

test.each([
  ["00", "00000000"],
  ["09a378f9b2e332a7", "0000000809a378f9b2e332a7"],
  ["000080", "000000020080"],
])("the mpint %s is written as in RFC 4251", (value, field) => {
  expect(sshMpint(hex(value))).toEqual(hex(field));
  expect(new SshReader(hex(field)).mpint()).toEqual(hex(value.replace(/^(00)+/, "")));
});

test.each(["00000002edcc", "ffffffff00", "0000"])("the field %s is no mpint of ours", (field) => {
  expect(() => new SshReader(hex(field)).mpint()).toThrow(
    expect.objectContaining({ code: "INVALID_KEY_DATA" }),
  );
});

test.each(["ec", "rsa"])("the %s key has the line that ssh-keygen wrote, both ways", async (name) => {
  const publicKey = createPublicKey(sample(`${name}.pem`));
  expect(toSshLine(publicKey)).toBe(sampleText(`${name}-openssh.pub`).trim());
  expect((await decode(sample(`${name}-openssh.pub`))).key.equals(publicKey)).toBe(true);
  expect(createPublicKey((await decode(sample(`${name}-openssh`))).key).equals(publicKey)).toBe(true);
});

test("a comment cannot add a line, and a blob cannot have a tail", () => {
  const { publicKey } = generateKeyPairSync("ed25519");
  expect(toSshLine(publicKey, "one\nssh-rsa AAAA")).not.toContain("\n");
  expect(() => fromSshBlob(Buffer.concat([toSshBlob(publicKey), hex("00")]))).toThrow("damaged");
});

test("a curve that SSH lacks is unsupported", () => {
  const { publicKey } = generateKeyPairSync("ec", { namedCurve: "secp256k1" });
  expect(() => toSshBlob(publicKey)).toThrow(expect.objectContaining({ code: "UNSUPPORTED" }));
});
