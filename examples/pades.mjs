// Signs a PDF as PAdES through @signpdf and keyhinge/cms, with a key that has a certificate.
// pdf-lib writes the document anew, so this is for its first signature: an earlier one would not survive.
//
//   npm install pdf-lib @signpdf/signpdf @signpdf/placeholder-pdf-lib @signpdf/utils
//   node examples/pades.mjs 'hashivault://contracts?certificate=contracts.pem' contract.pdf signed.pdf
//   pdfsig signed.pdf
import { readFile, writeFile } from "node:fs/promises";
import { pdflibAddPlaceholder } from "@signpdf/placeholder-pdf-lib";
import { SignPdf } from "@signpdf/signpdf";
import { Signer, SUBFILTER_ETSI_CADES_DETACHED } from "@signpdf/utils";
import { openKey } from "keyhinge";
import { signCms } from "keyhinge/cms";
import { PDFDocument } from "pdf-lib";

const [uri, input, output] = process.argv.slice(2);
if (!output) throw new Error("Usage: node examples/pades.mjs KEY INPUT.pdf OUTPUT.pdf");

const key = await openKey(uri);

class KeySigner extends Signer {
  async sign(content) {
    // PAdES keeps the claimed time in the PDF, and forbids it in the CMS. Add `timestamp: URL` for a proven one.
    const { signature } = await signCms(key, content, { signingTime: false });
    return Buffer.from(signature);
  }
}

const original = await readFile(input);
if (original.includes("/ByteRange"))
  throw new Error("This PDF is signed already, and would lose that signature.");
const pdfDoc = await PDFDocument.load(original);
pdflibAddPlaceholder({
  pdfDoc,
  reason: "Approved",
  name: "",
  contactInfo: "",
  location: "",
  subFilter: SUBFILTER_ETSI_CADES_DETACHED,
  // In hexadecimal digits, with room for a chain and a timestamp.
  signatureLength: 32_768,
});
const prepared = await pdfDoc.save({ useObjectStreams: false });
await writeFile(output, await new SignPdf().sign(prepared, new KeySigner()));
await key.close();
