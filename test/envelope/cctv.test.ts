// The C2SP test vectors for age, from the cctv-age package.
import { createHash } from "node:crypto";
import { inflateSync } from "node:zlib";
import * as cctv from "cctv-age";
import { describe, expect, it } from "vitest";
import { decryptStream } from "../../src/formats/envelope/index.js";
import { inBlocksOf, recovery } from "./support.js";

const vectors = Object.entries(cctv).map(([name, bytes]) => {
  const whole = Buffer.from(bytes);
  const end = whole.indexOf("\n\n");
  const lines = whole.toString("utf8", 0, end).split("\n");
  const values = (field) =>
    lines.filter((line) => line.startsWith(`${field}: `)).map((line) => line.slice(field.length + 2));
  const stored = whole.subarray(end + 2);
  const identities = values("identity").filter((identity) => identity.startsWith("AGE-SECRET-KEY-1"));
  const needs =
    values("passphrase").length > 0 ? "scrypt" : values("identity").length > 0 ? "hybrid" : undefined;
  return {
    name,
    outcome: values("expect")[0],
    payloadHash: values("payload")[0],
    identities: identities.length > 0 ? identities : [recovery.identity],
    needs: identities.length > 0 ? undefined : needs,
    file: values("compressed")[0] ? inflateSync(stored) : stored,
  };
});
const applicable = vectors.filter(({ needs }) => !needs);

const MESSAGES = {
  "no match": /None of the given keys/,
  "HMAC failure": /does not match its MAC/,
  "header failure": /header is damaged: (?!it does not match)|another version/,
  "payload failure": /payload is damaged/,
  "armor failure": /armor is damaged/,
};

async function attempt(source, identities) {
  const released = createHash("sha256");
  let error;
  try {
    for await (const chunk of decryptStream([], source, { identities })) released.update(chunk);
  } catch (thrown) {
    error = thrown;
  }
  return { error, hash: released.digest("hex") };
}

describe("CCTV", () => {
  it("has as many vectors as the docs say", () => {
    const count = (kind) => vectors.filter(({ needs }) => needs === kind).length;
    expect([vectors.length, applicable.length, count("scrypt"), count("hybrid")]).toEqual([143, 100, 25, 18]);
  });

  it.each(applicable)("$name: $outcome", async ({ outcome, payloadHash, identities, file }) => {
    for (const source of [file, inBlocksOf(file, file.length < 2000 ? 1 : 65_551)]) {
      const { error, hash } = await attempt(source, identities);
      if (outcome === "success") expect(error).toBeUndefined();
      else
        expect(error).toMatchObject({
          code: "DECRYPTION_FAILED",
          message: expect.stringMatching(MESSAGES[outcome]),
        });
      if (outcome === "success" || outcome === "payload failure") expect(hash).toBe(payloadHash);
    }
  });

  it("refuses the vectors of the recipient types that we lack", async () => {
    for (const { file, identities } of vectors.filter(({ needs }) => needs))
      expect((await attempt(file, identities)).error).toMatchObject({ code: "DECRYPTION_FAILED" });
  });
});
