// The signature examples of RFC 7520 and RFC 8037.
import { readFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { signJws, verifyJws } from "../../src/formats/jwt/index.js";
import { openProvider } from "../../src/index.js";
import { sharedData, sharedDataMissing } from "../support/files.js";

describe.skipIf(sharedDataMissing)("the JOSE cookbook", () => {
  it.each([
    "jws/4_1.rsa_v15_signature.json",
    "jws/4_2.rsa-pss_signature.json",
    "jws/4_3.ecdsa_signature.json",
    "jws/4_4.hmac-sha2_integrity_protection.json",
    "jws/4_5.signature_with_detached_content.json",
    "curve25519/jws.json",
  ])("%s", async (file) => {
    const { input, signing, output, reproducible } = JSON.parse(
      readFileSync(sharedData("rfc7520", file), "utf8"),
    );
    const key = (await openProvider("memory:")).key("example");
    await key.import(input.key);
    const detached = file.includes("detached");
    const options = detached ? { payload: input.payload } : {};
    const trusted = input.key.kty === "oct" ? [key] : [key, { keys: [input.key] }];
    const ours = await signJws(key, input.payload, {
      algorithm: input.alg,
      header: { kid: input.key.kid },
      detached,
    });
    if (reproducible) expect(ours).toBe(output.compact);
    for (const token of [output.compact, ours]) {
      for (const keys of trusted)
        expect(await verifyJws(token, keys, options)).toEqual({
          header: signing.protected,
          payload: Buffer.from(input.payload),
        });
    }
  });
});
