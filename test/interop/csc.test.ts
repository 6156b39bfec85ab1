import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import { openKey } from "../../src/index.js";
import { describeConformance } from "../support/conformance.js";
import { tempFolder } from "../support/files.js";
import { certomancerMissing, startCertomancerCsc } from "./support/certomancer.js";
import { toolsMissing } from "./support/tools.js";

if (certomancerMissing() || toolsMissing("openssl")) test.skip("CSC 1.0.4 against certomancer");
else {
  const servers = await Promise.all(
    [1, 2].map(async (scal) => ({ scal, ...(await startCertomancerCsc({ scal })) })),
  );
  afterAll(() => Promise.all(servers.map((server) => server.close())));

  for (const { scal, uri, keyUri, caFile } of servers) {
    const title = `certomancer at SCAL ${scal}`;
    describeConformance(title, { uri, keys: ["test/rsa", "test/ec"], missingKey: "test/absent" });

    describe(title, () => {
      test.each([
        ["test/rsa", "RS256", []],
        ["test/rsa", "PS384", ["-sigopt", "rsa_padding_mode:pss", "-sigopt", "rsa_pss_saltlen:digest"]],
        ["test/ec", "ES256", []],
      ] as const)("openssl accepts %s's chain and its %s signature", async (name, algorithm, flags) => {
        const key = await openKey(keyUri(name));
        const { signature, certificates } = await key.sign("release 1.0", { algorithm });
        await key.close();
        const cwd = tempFolder();
        const openssl = (...args: string[]) => execFileSync("openssl", args, { cwd, encoding: "utf8" });
        for (const [file, content] of Object.entries({
          data: "release 1.0",
          sig: signature,
          leaf: String(certificates![0]),
        }))
          writeFileSync(join(cwd, file), content);
        expect(openssl("verify", "-CAfile", caFile, "leaf")).toContain("OK");
        openssl("x509", "-in", "leaf", "-pubkey", "-noout", "-out", "public");
        const hash = `-sha${algorithm.slice(2)}`;
        expect(openssl("dgst", hash, ...flags, "-verify", "public", "-signature", "sig", "data")).toContain(
          "Verified OK",
        );
      });

      test("25 signatures take three authorizations, since multisign is 10", async () => {
        const events: any[] = [];
        const key = await openKey(keyUri("test/ec"), { onEvent: (event) => events.push(event) });
        expect((await key.info()).details).toMatchObject({ scal: String(scal), multisign: "10" });
        await key.resolve();
        const messages = Array.from({ length: 25 }, (_, index) => `file ${index}`);
        const results = await key.signMany(messages);
        expect(events.at(-1)).toMatchObject({ operation: "signMany", attempts: 6 });
        for (const [index, signed] of results.entries())
          expect(await key.verify(messages[index]!, signed)).toBe(true);
        await key.close();
      });

      test("a URI without the API's version finds version 1", async () => {
        const key = await openKey(keyUri("test/ec").replace("/csc/v1", ""));
        expect(await key.verify("text", await key.sign("text"))).toBe(true);
        await key.close();
      });
    });
  }
}
