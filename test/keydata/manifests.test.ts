import { createHash, verify } from "node:crypto";
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { openKey } from "../../src/index.js";
import { sharedData, sharedDataMissing } from "../support/files.js";

describe.skipIf(sharedDataMissing).each(["key-files", "public-key-files"])("the files in %s", (folder) => {
  const cases = sharedDataMissing
    ? []
    : JSON.parse(readFileSync(sharedData(folder, "manifest.json"), "utf8"));

  test.each<any>(cases)("$file gives its manifest's answer", async ({ file, password, ...answer }) => {
    const key = await openKey(sharedData(folder, file), { password });
    if (answer.error) return expect(key.sign("message")).rejects.toMatchObject({ code: answer.error });

    const publicKey = await key.publicKey();
    const spki = publicKey.export({ type: "spki", format: "der" });
    expect(createHash("sha256").update(spki).digest("hex")).toBe(answer.spkiSha256);
    const certificates = await key.certificates();
    expect(certificates).toHaveLength(answer.certificates);
    if (certificates[0]) expect(certificates[0].publicKey.equals(publicKey)).toBe(true);
    for (const [index, issuer] of certificates.slice(1).entries())
      expect(certificates[index]!.verify(issuer.publicKey)).toBe(true);

    const { signature, algorithm } = await key.sign("message");
    const hash = algorithm === "Ed25519" ? null : `sha${algorithm.slice(2, 5)}`;
    expect(verify(hash, Buffer.from("message"), publicKey, signature)).toBe(true);
  });
});
