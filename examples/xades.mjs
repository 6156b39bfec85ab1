// Signs a UTF-8 XML document as enveloped XAdES-BES through xadesjs, with an RSA or EC key that has a certificate.
//
//   npm install xadesjs @xmldom/xmldom xpath
//   node examples/xades.mjs 'hashivault://invoices?certificate=invoices.pem' invoice.xml signed.xml
//   xmlsec1 --verify --trusted-pem ca.pem --id-attr:Id SignedProperties signed.xml
import { readFile, writeFile } from "node:fs/promises";
import * as xmldom from "@xmldom/xmldom";
import { openKey } from "keyhinge";
import { toWebCrypto } from "keyhinge/webcrypto";
import * as xades from "xadesjs";
import xpath from "xpath";

const CURVE_HASHES = { "P-256": "SHA-256", "P-384": "SHA-384", "P-521": "SHA-512" };

const [uri, input, output] = process.argv.slice(2);
if (!output) throw new Error("Usage: node examples/xades.mjs KEY INPUT.xml OUTPUT.xml");

const key = await openKey(uri);
const chain = (await key.certificates()).map((certificate) => certificate.raw.toString("base64"));
if (chain.length === 0) throw new Error("XAdES needs a certificate. Add ?certificate=FILE to the key's URI.");

const { crypto, cryptoKey } = await toWebCrypto(key);
xades.setNodeDependencies({ ...xmldom, xpath });
xades.Application.setEngine("keyhinge", crypto);

// An RSA CryptoKey carries its hash, and an EC key signs with its curve's own.
const { name, namedCurve, hash = { name: CURVE_HASHES[namedCurve] } } = cryptoKey.algorithm;
const document = xades.Parse(new TextDecoder("utf-8", { fatal: true }).decode(await readFile(input)));
const signed = new xades.SignedXml();
await signed.Sign({ name, hash }, cryptoKey, document, {
  references: [{ uri: "", hash: hash.name, transforms: ["enveloped", "exc-c14n"] }],
  x509: chain,
  signingCertificate: chain[0],
});
await writeFile(output, signed.toString());
await key.close();
