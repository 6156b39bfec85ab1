// Files written by the first release. They are never made again: a failure here means lost data.
import { createDecipheriv, createHash, hkdfSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { armor, Decrypter } from "age-encryption";
import { describe, expect, it } from "vitest";
import { decodeReference } from "../../src/cli/age-plugin/references.js";
import { decrypt } from "../../src/formats/envelope/index.js";
import { openProvider } from "../../src/index.js";
import { root } from "../support/files.js";
import { recovery } from "./support.js";

const fixture = (name) => readFileSync(join(root, "test/fixtures/envelope", name));
const jwks = JSON.parse(`${fixture("keys.json")}`);
const plaintext = "Written by keyhinge 0.1.\n";
const context = { tenant: "Zoë", 9: "b", 10: "a" };

describe("the keyhinge/v1 stanza", () => {
  it.each(Object.keys(jwks))("opens with %s", async (name) => {
    const key = (await openProvider("memory:")).key(name);
    await key.import(jwks[name], { algorithm: jwks[name].alg });
    expect(`${await decrypt(key, fixture("v1.age"))}`).toBe(plaintext);
    expect(`${await decrypt(key, fixture("v1-context.age"), { context })}`).toBe(plaintext);
    expect(
      `${await decrypt([], fixture("v1-context.age"), { context, identities: recovery.identity })}`,
    ).toBe(plaintext);
  });

  it("opens by its description in the docs, with none of our code", async () => {
    const aad = Buffer.from('{"10":"a","9":"b","tenant":"Zoë"}');
    const decrypter = new Decrypter();
    decrypter.addIdentity({
      unwrapFileKey([{ args, body }]) {
        const aes = createDecipheriv(
          "aes-256-gcm",
          Buffer.from(jwks.gcm.k, "base64url"),
          body.subarray(0, 12),
        );
        aes.setAAD(aad).setAuthTag(body.subarray(-16));
        const fileKey = Buffer.concat([aes.update(body.subarray(12, -16)), aes.final()]);
        const tag = hkdfSync(
          "sha256",
          fileKey,
          createHash("sha256").update(aad).digest(),
          "keyhinge/v1/context",
          16,
        );
        expect(args).toEqual([
          "keyhinge/v1",
          "memory:gcm",
          "1",
          "A256GCM",
          Buffer.from(tag).toString("base64").slice(0, 22),
        ]);
        return fileKey;
      },
    });
    expect(await decrypter.decrypt(armor.decode(`${fixture("v1-context.age")}`), "text")).toBe(plaintext);
  });
});

it("the plugin's first recipient and identity still name their key", () => {
  const text = `${fixture("plugin-identity.txt")}`;
  const reference = { key: "env:FIXTURE_KEY", context };
  expect(decodeReference("recipient", /age1\w+/.exec(text)![0])).toEqual(reference);
  expect(decodeReference("identity", /AGE-PLUGIN\S+/.exec(text)![0])).toEqual(reference);
});
