import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { beforeAll, expect } from "vitest";
import { signAuthenticode, verifyAuthenticode } from "../../src/formats/authenticode/index.js";
import { KeyhingeError } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { root } from "../support/files.js";
import { modelService } from "../support/model-service.js";
import { runs } from "../x509/mutations.js";
import { type Pki, scratchFile, testPki } from "../x509/pki.js";

export const fixture = (name: string) => join(root, "test/fixtures/code-signing-v1", name);

/** Signing and verifying under one PKI, which is ready once the tests start. */
export function signingTools() {
  const tools = {
    pki: undefined as unknown as Pki,
    sign: (path: string, options = {}) => signAuthenticode(tools.pki.signer.key, path, options),
    verify: (path: string, options = {}) => verifyAuthenticode(path, { roots: tools.pki.roots, ...options }),

    /** The bytes of a file with this content, once it is signed. */
    async signed(name: string, content: string | Uint8Array, options = {}) {
      const path = scratchFile(name, content);
      await tools.sign(path, options);
      return readFileSync(path);
    },

    /** The message with which such a file is refused: before the key is asked, and without a change to it. */
    async refusal(code: string, name: string, content: string | Uint8Array, options = {}) {
      const path = scratchFile(name, content);
      const service = modelService([tools.pki.signer.privateKey]);
      const key = await service.open({ certificate: tools.pki.signer.chain });
      const { message } = await failsWith(code, signAuthenticode(key, path, options));
      expect(service.requests).not.toContain("sign");
      expect(readFileSync(path).equals(Buffer.from(content))).toBe(true);
      return message;
    },

    /** Each damaged file is refused with a KeyhingeError and left alone, or else is signed so that it verifies. */
    survives(name: string, mutants: fc.Arbitrary<Buffer>, count: number) {
      const expected = (error: unknown) => void expect(error).toBeInstanceOf(KeyhingeError);
      const property = fc.asyncProperty(mutants, fc.boolean(), async (mutant, append) => {
        const path = scratchFile(name, mutant);
        await tools.verify(path).catch(expected);
        if (!(await tools.sign(path, { append }).catch(expected)))
          expect(readFileSync(path).equals(mutant)).toBe(true);
        else expect((await tools.verify(path)).signers.map(({ trusted }) => trusted)).toContain(true);
      });
      return fc.assert(property, runs(count));
    },
  };
  beforeAll(async () => {
    tools.pki = await testPki();
  });
  return tools;
}
