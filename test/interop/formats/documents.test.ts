// The XAdES and PAdES examples, judged by xmlsec1 and pdfsig.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PDFDocument } from "pdf-lib";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { createCertificate } from "../../../src/formats/x509/index.js";
import { openKey } from "../../../src/index.js";
import { openBaoMissing, startOpenBao } from "../support/openbao.js";
import { toolsMissing } from "../support/tools.js";
import { userShell } from "./shell.js";

const { home, env, sh, attempt } = userShell();
const path = (name) => join(home, name);

describe.skipIf(toolsMissing("xmlsec1", "pdfsig") || openBaoMissing())("signed documents", () => {
  let bao;
  beforeAll(async () => {
    bao = await startOpenBao();
    Object.assign(env, bao.env);
    writeFileSync(
      path("invoice.xml"),
      '<invoice xmlns="urn:example:invoice">\n  <to>Zoë</to>\n  <total>100</total>\n</invoice>\n',
    );
    const pdf = await PDFDocument.create();
    pdf.addPage().drawText("Contract");
    writeFileSync(path("contract.pdf"), await pdf.save());
  });
  afterAll(() => bao?.close());

  describe.each([
    ["file", "rsa-2048"],
    ["file", "ec-p384"],
    ["Vault", "rsa-2048"],
    ["Vault", "ec-p256"],
  ])("with a %s key, %s", (backend, type: any) => {
    beforeAll(async () => {
      const key = await (backend === "file" ? openKey(path(type)) : openKey(bao.keyUri(type), bao.options));
      await key.create({ type });
      writeFileSync(path("signer.pem"), `${await createCertificate(key, { subject: "CN=Document Signer" })}`);
      env.KEY = `${backend === "file" ? "file:" : "hashivault://"}${type}?certificate=signer.pem`;
      await key.close();
    });

    it("xmlsec1 verifies XAdES, until the document changes", () => {
      const verify = "xmlsec1 --verify --trusted-pem signer.pem --id-attr:Id SignedProperties";
      expect(
        sh(`node "$EXAMPLES/xades.mjs" "$KEY" invoice.xml signed.xml; ${verify} signed.xml 2>&1`),
      ).toContain("References (ok/all): 2/2");
      expect(sh("cat signed.xml")).toContain("<xades:SigningCertificate>");
      expect(attempt(`sed 's/>100</>900</' signed.xml > changed.xml; ${verify} changed.xml`).status).toBe(1);
    });

    it("pdfsig verifies PAdES, until the document changes", () => {
      const verdict = sh(
        `node "$EXAMPLES/pades.mjs" "$KEY" contract.pdf signed.pdf; pdfsig -nocert signed.pdf`,
      );
      for (const fact of [
        "Document Signer",
        "ETSI.CAdES.detached",
        "Total document signed",
        "Signature is Valid.",
      ])
        expect(verdict).toContain(fact);
      writeFileSync(
        path("changed.pdf"),
        readFileSync(path("signed.pdf"), "latin1").replace("Approved", "Rejected"),
        "latin1",
      );
      expect(attempt("pdfsig -nocert changed.pdf").stdout).toContain("Digest Mismatch");
    });
  });
});
