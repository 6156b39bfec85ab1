// Requests, certificates, CMS and timestamps, in both directions with OpenSSL.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import * as asn1 from "asn1js";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { bodyOf } from "../../support/faults.js";
import { certomancerMissing, startTimestampAuthority } from "../support/certomancer.js";
import { toolsMissing } from "../support/tools.js";
import { OPENSSL_PKI, workbench } from "./support.js";

const { sh, attempt, read, write } = workbench();
const VERIFY = "openssl cms -verify -binary -CAfile root.pem -purpose any -out verified";

describe.skipIf(toolsMissing("openssl"))("OpenSSL", () => {
  beforeAll(async () => {
    await sh(OPENSSL_PKI);
    write("data", randomBytes(300_000));
  });

  test.each([
    ["rsa-2048", "RS256"],
    ["rsa-2048", "PS384"],
    ["ec-p256", "ES256"],
    ["ec-p521", "ES512"],
    ["ec-secp256k1", "ES256K"],
    ["ed25519", "Ed25519"],
  ])("accepts a request and a chain made with %s and %s", async (type, algorithm) => {
    const output = await sh(`mkdir ${algorithm}; cd ${algorithm}
      keyhinge create key.pem --type ${type}
      keyhinge cert -k key.pem --algorithm ${algorithm} --subject CN=Root_CA --preset ca -o ca.pem
      keyhinge csr -k key.pem --algorithm ${algorithm} --subject 'CN=Zoë,O=Acme\\, Inc.,C=US' --preset tls-server --san a.example -o leaf.csr
      keyhinge cert -k 'key.pem?certificate=ca.pem' --algorithm ${algorithm} --csr leaf.csr -o leaf.pem
      openssl req -verify -noout -subject -nameopt RFC2253,-esc_msb -in leaf.csr
      openssl verify -x509_strict -check_ss_sig -purpose sslserver -verify_hostname a.example -CAfile ca.pem leaf.pem`);
    for (const line of ["verify OK", "subject=CN=Zoë,O=Acme\\, Inc.,C=US", "leaf.pem: OK"])
      expect(output).toContain(line);
  });

  test("accepts a self-signed code signing certificate, and reads its extensions", async () => {
    const output = await sh(`keyhinge cert -k ec.key --subject CN=Self --preset code-signing -o self.pem
      openssl verify -check_ss_sig -CAfile self.pem self.pem; openssl x509 -noout -text -in self.pem`);
    expect(output).toMatch(/self.pem: OK.*CA:FALSE.*critical\s+Digital Signature\n.*Code Signing/s);
  });

  test("has its request issued by its own CA, whose name is a PrintableString", async () => {
    write("old.cnf", "[req]\nstring_mask=nombstr\ndistinguished_name=dn\n[dn]\n");
    const output =
      await sh(`openssl req -x509 -config old.cnf -key root.key -subj '/CN=Old CA' -addext basicConstraints=CA:true -out old.pem
      openssl req -new -key rsa.key -sigopt rsa_padding_mode:pss -subj /CN=Theirs -addext subjectAltName=email:a@b.example -out theirs.csr
      keyhinge cert -k 'root.key?certificate=old.pem' --csr theirs.csr -o issued.pem
      openssl verify -CAfile old.pem -verify_email a@b.example issued.pem
      openssl x509 -noout -issuer -nameopt show_type -in issued.pem`);
    expect(output).toMatch(/issued.pem: OK.*PRINTABLESTRING:Old CA/s);
  });

  test("has its request for a key of 512 bits refused", async () => {
    const { output } =
      await attempt(`openssl req -new -newkey rsa:512 -nodes -keyout weak.key -subj /CN=Weak -out weak.csr
      keyhinge cert -k 'root.key?certificate=root.pem' --csr weak.csr`);
    expect(output).toContain("only 512 bits");
  });

  test("verifies a raw signature with the exported public key", async () => {
    const script =
      "keyhinge sign -k ec.key data; keyhinge public-key ec.key >ec.pub; openssl dgst -sha256 -verify ec.pub -signature data.sig data";
    expect(await sh(script)).toContain("Verified OK");
  });

  test.each([
    ["rsa", "RS256"],
    ["rsa", "PS512"],
    ["ec", "ES256"],
  ])("verifies our CMS by %s with %s as CAdES, detached and attached", async (name, algorithm) => {
    const sign = `keyhinge sign --format cms -k '${name}.key?certificate=${name}.pem' --algorithm ${algorithm} data`;
    const output = await sh(`${sign}; ${VERIFY} -cades -inform DER -in data.sig -content data
      openssl cms -cmsout -inform DER -in data.sig -outform DER | cmp - data.sig
      rm verified; ${sign} --attached --pem -o data.pem; ${VERIFY} -cades -inform PEM -in data.pem; cmp verified data`);
    expect(output.match(/CAdES Verification successful/g)).toHaveLength(2);
    expect((await attempt(`${VERIFY} -inform DER -in data.sig -content root.pem`)).ok).toBe(false);
  });

  test.each([
    ["RSA", "-signer rsa.crt -inkey rsa.key"],
    [
      "PSS with the longest salt",
      "-signer rsa.crt -inkey rsa.key -keyopt rsa_padding_mode:pss -keyopt rsa_pss_saltlen:max",
    ],
    ["P-256 with SHA-384, as CAdES", "-signer ec.crt -inkey ec.key -md sha384 -cades"],
    ["a key identifier", "-signer ec.crt -inkey ec.key -keyid"],
    ["no attributes", "-signer rsa.crt -inkey rsa.key -noattr"],
    ["two signers", "-signer rsa.crt -inkey rsa.key -signer ec.crt -inkey ec.key"],
  ])("has its CMS with %s verified, detached and streamed", async (_, options) => {
    const sign = `openssl cms -sign -binary -in data -certfile ca.crt ${options}`;
    const verify = "keyhinge verify --format cms --ca root.pem";
    // OpenSSL 3.0 cannot stream with -keyopt.
    const stream = options.includes("-keyopt") ? "" : "-stream";
    await sh(`${sign} -outform DER -out data.sig; ${verify} data
      ${sign} -nodetach ${stream} -outform PEM -out data.pem; rm -f out; ${verify} --attached data.pem -o out; cmp out data`);
    expect(await attempt(`${verify} --signature data.sig root.pem`)).toMatchObject({
      ok: false,
      output: expect.stringContaining("INVALID"),
    });
  });

  test("has its SHA-1 signature refused", async () => {
    const { output } =
      await attempt(`openssl cms -sign -binary -in data -signer rsa.crt -inkey rsa.key -certfile ca.crt -md sha1 -outform DER -out data.sig
      keyhinge verify --format cms --ca root.pem data`);
    expect(output).toMatch(/NOT TRUSTED.*SHA-1/);
  });

  test("has its revocation lists heeded", async () => {
    write("ca.cnf", "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n");
    const as = (name: string) => `openssl ca -config ca.cnf -cert ${name}.crt -keyfile ${name}.key`;
    const verify = "keyhinge verify --format cms --ca root.pem --crl root.crl --crl ca.crl data";
    const before = await sh(`touch index; ${as("root")} -gencrl -out root.crl; ${as("ca")} -gencrl -out ca.crl
      keyhinge sign --format cms -k 'ec.key?certificate=ec.pem' data; ${verify}`);
    expect(before).toContain("revocation checked");
    const after = await attempt(
      `${as("ca")} -revoke ec.crt -crl_reason keyCompromise; ${as("ca")} -gencrl -out ca.crl; ${verify}`,
    );
    expect(after).toMatchObject({ ok: false, output: expect.stringContaining("was revoked") });
  });

  /** Signs with a timestamp, and has `openssl ts` check the token against the signature value. */
  async function checkTimestamp(url: string, caFile: string) {
    await sh(
      `keyhinge sign --format cms -k 'rsa.key?certificate=rsa.pem' --algorithm RS384 --timestamp ${url} --timestamp-ca ${caFile} data`,
    );
    const at = (value: any, ...path: number[]) =>
      path.reduce((part, index) => part.valueBlock.value.at(index), value);
    const signer = at(asn1.fromBER(read("data.sig")).result, 1, 0, -1, 0);
    write("value", at(signer, 5).valueBlock.valueHexView);
    write("token", at(signer, 6, 0, 1, 0).valueBeforeDecodeView);
    const output = await sh(`openssl ts -verify -token_in -in token -data value -CAfile ${caFile}
      ${VERIFY} -cades -inform DER -in data.sig -content data
      keyhinge verify --format cms --ca root.pem --timestamp-ca ${caFile} --at 2099-01-01 data`);
    expect(output).toMatch(/Verification: OK.*Verification successful.*data: valid.*timestamped/s);
  }

  test.skipIf(certomancerMissing())("accepts a timestamp that we got from certomancer", async () => {
    const { url, caFile, close } = await startTimestampAuthority();
    onTestFinished(close);
    await checkTimestamp(url, caFile);
  });

  test("serves as the authority, and is understood when it refuses", async () => {
    const settings =
      "serial=serial\ndefault_policy=1.2.3\ndigests=sha384\nsigner_digest=sha256\naccuracy=secs:1\nordering=yes\ntsa_name=yes\nclock_precision_digits=6";
    write("tsa.cnf", `[tsa]\ndefault_tsa=own\n[own]\n${settings}\n`);
    const server = createServer(async (request, response) => {
      write("query", await bodyOf(request));
      await sh(
        "openssl ts -reply -config tsa.cnf -signer tsa.crt -inkey tsa.key -chain ca.crt -queryfile query -out reply",
      );
      response.end(read("reply"));
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void server.close());
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    await checkTimestamp(url, "root.pem");
    expect(
      (await attempt(`keyhinge sign --format cms -k 'ec.key?certificate=ec.pem' --timestamp ${url} data`))
        .output,
    ).toContain("badAlg");
  });
});
