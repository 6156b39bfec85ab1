// Authenticode on real binaries, in both directions with osslsigncode, and with sbsigntool and msitools.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { rootCertificates } from "node:tls";
import * as asn1 from "asn1js";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { verifyAuthenticode } from "../../../src/formats/authenticode/index.js";
import { installerOf } from "../../authenticode/compound-files.js";
import { executable, filler, installerSource } from "../../authenticode/samples.js";
import { cliPath } from "../../support/cli.js";
import { bodyOf } from "../../support/faults.js";
import { certomancerMissing, startTimestampAuthority } from "../support/certomancer.js";
import { cached, toolsMissing } from "../support/tools.js";
import { startWine, wineMissing } from "../support/wine.js";
import { OPENSSL_PKI, workbench } from "./support.js";

const { sh, attempt, path, read, write } = workbench();
const NODE = cached("windows-binaries/node.exe");
const REAL = {
  "32.dll": "/usr/i686-w64-mingw32/lib/zlib1.dll",
  "64.dll": "/usr/x86_64-w64-mingw32/lib/zlib1.dll",
  "32.node": cached("windows-binaries/koffi.node"),
  "boot.efi": "/usr/lib/systemd/boot/efi/systemd-bootx64.efi",
};
const MADE = {
  "odd.sys": executable({ subsystem: 1, overlay: 3 }),
  "nested.msi": installerOf(
    { b: filler(5000), ab: filler(1), a: { z: filler(70), y: filler(3) }, empty: filler(0) },
    4096,
  ),
  "deep.msi": installerOf({ a: { y: {}, z: { x: filler(3) } }, bc: filler(9) }),
  "ascii.ps1": "Write-Host 'hello'\n",
  "marked.psm1": "\ufeff'Zoë 😀'\r\n",
  "wide.psd1": Buffer.from("\ufeff@{ Author = 'Zoë 😀' }\r\n", "utf16le"),
  "types.ps1xml": "<Types/>\r\n",
};
const FILES = [...Object.keys(REAL), ...Object.keys(MADE), "small.msi", "large.msi"];
// osslsigncode 2.9 links its directory wrongly around an empty storage, or one inside another.
const THEIR_FILES = FILES.filter((file) => file !== "deep.msi");

const missing = toolsMissing(
  "openssl",
  "osslsigncode",
  "wixl",
  "msiextract",
  "sbverify",
  NODE,
  ...Object.values(REAL),
);

describe.skipIf(missing || certomancerMissing())("Authenticode", () => {
  let authority: Awaited<ReturnType<typeof startTimestampAuthority>>;
  const ours = (name: string) =>
    `keyhinge sign --format authenticode -k '${name}.key?certificate=${name}.pem' --timestamp ${authority.url} --timestamp-rate 100`;
  const theirs = (name: string) => `osslsigncode sign -certs ${name}.pem -key ${name}.key`;
  const theirVerdict = (file: string) =>
    attempt(`osslsigncode verify -ignore-cdp -CAfile root.pem -TSA-CAfile roots.pem -in ${file}`);
  // Long after the certificates have ended, so that only a timestamp makes a signature valid.
  const ourVerdict = (file: string) =>
    verifyAuthenticode(path(file), { roots: read("roots.pem"), at: new Date("2099-01-01") });

  async function expectAccepted(file: string, signatures: number) {
    const { ok, output } = await theirVerdict(file);
    expect(ok, output).toBe(true);
    expect(output.match(/^Signature verification: ok/gm), output).toHaveLength(signatures);
    expect(output.match(/^Timestamp Server Signature verification: ok/gm), output).toHaveLength(signatures);
    expect(output).not.toMatch(/invalid PE checksum|MISMATCH/);
    expect((await ourVerdict(file)).signers.map(({ trusted }) => trusted)).toEqual(
      Array(signatures).fill(true),
    );
    return output;
  }

  beforeAll(async () => {
    authority = await startTimestampAuthority();
    await sh(`${OPENSSL_PKI}\nmkdir plain; cat root.pem ${authority.caFile} >roots.pem`);
    for (const [name, source] of Object.entries(REAL)) await sh(`cp ${source} plain/${name}`);
    for (const [name, content] of Object.entries(MADE)) write(`plain/${name}`, content);
    // Past 7 MB and 15 MB, the allocation table needs one list sector and then two.
    for (const [name, size] of Object.entries({ small: 100, large: 17_000_000 })) {
      write(name, randomBytes(size));
      write(`${name}.wxs`, installerSource(name));
      await sh(`wixl -o plain/${name}.msi ${name}.wxs`);
    }
    await sh(
      `cp -r plain ours; ${ours("rsa")} --description 'Acme Tool' --url https://acme.example/ ours/*; mkdir theirs`,
    );
  });
  afterAll(() => authority?.close());

  test.each(FILES)("osslsigncode accepts our signature and timestamp on %s", async (file) => {
    const output = await expectAccepted(`ours/${file}`, 1);
    expect(output).toContain("Text description: Acme Tool");
    expect(output).toContain("URL description: https://acme.example/");
  });

  test.each(THEIR_FILES)("we accept osslsigncode's signature and timestamp on %s", async (file) => {
    const extras = file.endsWith(".msi") ? "-add-msi-dse" : file.endsWith(".dll") ? "-ph" : "";
    await sh(
      `${theirs("ec")} ${extras} -h sha384 -n Theirs -ts ${authority.url} -in plain/${file} -out theirs/${file}`,
    );
    expect(await ourVerdict(`theirs/${file}`)).toMatchObject({
      trusted: true,
      signers: [{ hash: "sha384", description: "Theirs" }],
    });
  });

  test.each(["64.dll", "small.msi", "wide.psd1"])(
    "each appends to the other's signature on %s",
    async (file) => {
      await sh(
        `${theirs("rsa")} -h sha512 -nest -ts ${authority.url} -in ours/${file} -out both-${file}; ${ours("ec")} --append both-${file}`,
      );
      await expectAccepted(`both-${file}`, 3);
    },
  );

  test("an installer's digest of its metadata survives appending, which must use its hash", async () => {
    await sh(
      `${theirs("rsa")} -add-msi-dse -ts ${authority.url} -in plain/nested.msi -out dse.msi; ${ours("ec")} --append dse.msi`,
    );
    await expectAccepted("dse.msi", 2);
    expect((await attempt(`${ours("rsa")} --algorithm RS384 --append dse.msi`)).output).toContain(
      "fixes the hash",
    );
  });

  test("a signed installer has the same tables and files for msitools", async () => {
    for (const folder of ["plain", "ours"])
      await sh(
        `mkdir dump-${folder}; cd dump-${folder}; msidump ../${folder}/large.msi; msiextract ../${folder}/large.msi`,
      );
    expect(readdirSync(path("dump-ours"))).toContain("File.idt");
    await sh("diff -r dump-plain dump-ours; cmp large $(find dump-ours -name large)");
  });

  test("both notice a changed byte", async () => {
    const changed = read("ours/32.dll");
    changed[5000] ^= 1;
    write("changed.dll", changed);
    expect([(await theirVerdict("changed.dll")).ok, (await ourVerdict("changed.dll")).intact]).toEqual([
      false,
      false,
    ]);
  });

  test("node.exe is trusted as its publisher signed it, and can be appended to and signed anew", async () => {
    const published = await verifyAuthenticode(NODE, { roots: rootCertificates, at: new Date("2099-01-01") });
    expect(published.reason).toBeUndefined();
    expect(published.signers[0].chain[0].subject).toContain("OpenJS Foundation");

    await sh(`${ours("ec")} --append ${NODE} -o node.exe`);
    expect((await ourVerdict("node.exe")).signers).toMatchObject([{ intact: true }, { trusted: true }]);
    await sh(`${ours("rsa")} node.exe`);
    await expectAccepted("node.exe", 1);
  });

  // osslsigncode 2.9 reads no table with two entries, which is the only form that firmware reads.
  test("sbverify finds both of two signatures on an EFI program, and we find both of sbsign's", async () => {
    await sh(`keyhinge create file:second.pem --type rsa-2048; keyhinge cert -k second.pem --subject CN=Second -o second.crt
      keyhinge sign --format authenticode -k 'second.pem?certificate=second.crt' --append ours/boot.efi -o two.efi
      sbsign --key second.pem --cert second.crt --output sbsign.efi ours/boot.efi`);
    for (const certificate of ["root.pem", "second.crt"]) {
      expect(await sh(`sbverify --cert ${certificate} two.efi`)).toContain("Signature verification OK");
      expect((await verifyAuthenticode(path("sbsign.efi"), { roots: read(certificate) })).trusted).toBe(true);
    }
  });

  test.skipIf(wineMissing())("Node for Windows expands a pattern, and signs in place", async () => {
    const wine = startWine();
    onTestFinished(wine.close);
    const files = ["64.dll", "small.msi", "wide.psd1"];
    await sh(
      `cp ec.key ec.pem ${wine.folder}; cd plain; mkdir ${wine.folder}/dist; cp ${files.join(" ")} ${wine.folder}/dist`,
    );
    const key = "ec.key?certificate=ec.pem";
    // No timestamp: under wine, Node cannot connect to a loopback port.
    await wine.node(`Z:${cliPath}`, "sign", "--format=authenticode", "-k", key, "dist\\*");
    for (const file of files) {
      const { ok, output } = await theirVerdict(`${wine.folder}/dist/${file}`);
      expect(ok, output).toBe(true);
    }
  });

  test("we accept the countersignature that came before RFC 3161", async () => {
    const server = await startCountersigner();
    await sh(`${theirs("rsa")} -t ${server.url} -in plain/32.dll -out legacy.dll`).finally(server.close);
    await expectAccepted("legacy.dll", 1);
  });
});

/** Answers Microsoft's older protocol, whose reply is CMS over the signature value, by `openssl cms`. */
async function startCountersigner() {
  const server = createServer(async (request, response) => {
    const parts = (value: any) => value.valueBlock.value;
    const { result } = asn1.fromBER(Buffer.from(String(await bodyOf(request)), "base64"));
    write("value", parts(parts(parts(result)[1])[1])[0].valueBlock.valueHexView);
    await sh(
      "openssl cms -sign -binary -nodetach -in value -signer tsa.crt -inkey tsa.key -certfile ca.crt -outform DER -out reply",
    );
    response.setHeader("content-type", "application/octet-stream").end(read("reply").toString("base64"));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: () => void server.close(),
  };
}
