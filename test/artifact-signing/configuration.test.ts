import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import fc from "fast-check";
import { afterAll, describe, expect, test } from "vitest";
import { parseMetadata } from "../../providers/artifact-signing/metadata.js";
import { KeyhingeError, openKey } from "../../src/index.js";
import { failure } from "../azure/helpers.js";
import { startArtifactSigningFake } from "../fakes/artifact-signing/index.js";
import { tempFolder } from "../support/files.js";
import { expectNoSecrets } from "../support/secrets.js";

const fake = await startArtifactSigningFake();
afterAll(fake.close);

const OPTIONS = { accessToken: "unused" };
const URI = "artifactsigning://weu.codesigning.azure.net/contoso/release";
const METADATA = {
  Endpoint: "https://weu.codesigning.azure.net/",
  CodeSigningAccountName: "contoso",
  CertificateProfileName: "release",
};
const TEXT = JSON.stringify(METADATA, undefined, 2);

function saved(content: string | Buffer | object) {
  const path = join(tempFolder(), "sign tool.json");
  writeFileSync(
    path,
    typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(content),
  );
  return path;
}
const uriOf = (content: string | Buffer | object) => `artifactsigning:${saved(content)}`;

describe("metadata.json", () => {
  test("is all that signing needs, and its key's URI stands without it", async () => {
    const key = await openKey(
      uriOf({
        ...METADATA,
        Endpoint: fake.endpoint,
        CorrelationId: "run 7",
        AccessToken: fake.options.accessToken,
      }),
    );
    const again = await openKey(key.uri, fake.options);
    expect(await again.verify("m", await key.sign("m"))).toBe(true);
    await again.sign("m");
    expect(fake.service.submissions.map(({ correlationId }) => correlationId)).toEqual(["run 7", "run 7"]);
    expectNoSecrets(key, [fake.options.accessToken]);
    await Promise.all([key.close(), again.close()]);
  });

  test.each([
    ["plain", TEXT],
    ["with a byte order mark and CRLF", `\ufeff${TEXT.replaceAll("\n", "\r\n")}`],
    ["in UTF-16, as PowerShell 5 writes it", Buffer.from(`\ufeff${TEXT}`, "utf16le")],
    [
      "with comments and a trailing comma",
      TEXT.replace("{", '{ // the "release" profile\n').replace("\n}", ", /* , */\n}"),
    ],
    [
      "in other letter case, with empty options",
      {
        endpoint: METADATA.Endpoint,
        codeSigningAccountName: "contoso",
        certificateProfileName: " release ",
        CorrelationId: "",
        ExcludeCredentials: null,
      },
    ],
  ])("opens %s", async (_, content) => {
    expect((await openKey(uriOf(content), OPTIONS)).uri).toBe(URI);
  });

  test("opens from a path in URL form", async () => {
    const { href } = pathToFileURL(saved(TEXT));
    expect((await openKey(href.replace("file:", "artifactsigning:"), OPTIONS)).uri).toBe(URI);
  });

  test("ExcludeCredentials narrows the chain, unless the caller says how to sign in", async () => {
    const ExcludeCredentials = [
      "ManagedIdentityCredential",
      "workloadidentitycredential",
      "VisualStudioCredential",
      "VisualStudioCodeCredential",
    ];
    const uri = uriOf({ ...METADATA, ExcludeCredentials });
    expect((await openKey(uri)).uri).toBe(`${URI}?credential=environment%2Ccli%2Cpowershell%2Cdeveloper-cli`);
    expect((await openKey(`${uri}?credential=cli`)).uri).toBe(`${URI}?credential=cli`);
    expect((await openKey(`${uri}?access-token-env=T`)).uri).toBe(`${URI}?access-token-env=T`);
    expect((await openKey(uri, OPTIONS)).uri).toBe(URI);
  });

  test.each([
    [{ ...METADATA, Endpoint: undefined }, "Endpoint is missing"],
    [{ ...METADATA, Endpoint: "weu.codesigning.azure.net" }, "https://HOST"],
    [{ ...METADATA, Endpoint: "https://codesigning.azure.net.invalid" }, "not a host of Artifact Signing"],
    [{ ...METADATA, CertificateProfile: "x" }, 'Did you mean "CertificateProfileName"'],
    [{ ...METADATA, CodeSigningAccountName: "../other" }, "letters, digits and hyphens"],
    [{ ...METADATA, CorrelationId: "a\r\nb: c" }, "printable ASCII"],
    [{ ...METADATA, ExcludeCredentials: ["AzureCli"] }, "unknown name"],
    [{ ...METADATA, ExcludeCredentials: "AzureCliCredential" }, "a list"],
    ['{"AccessToken": eyJ-secret-77}', "not JSON"],
    ["[]", "not a JSON object"],
  ])("refuses %j", async (content, said) => {
    const error = await failure(openKey(uriOf(content), OPTIONS));
    expect(error).toMatchObject({ code: "INVALID_CONFIG", message: expect.stringContaining(said) });
    expectNoSecrets(error, ["eyJ-secret"]);
  });

  test("a missing or huge file is refused", async () => {
    expect(await failure(openKey(`artifactsigning:${tempFolder()}/none.json`, OPTIONS))).toMatchObject({
      code: "NOT_FOUND",
    });
    expect(await failure(openKey(uriOf(" ".repeat(65_537)), OPTIONS))).toMatchObject({
      code: "LIMIT_EXCEEDED",
    });
  });

  test("damaged and hostile content gives only KeyhingeError", () => {
    const read = (text: string) => {
      try {
        parseMetadata(Buffer.from(text));
      } catch (error) {
        expect(error).toBeInstanceOf(KeyhingeError);
      }
    };
    const piece = fc.oneof(
      fc.string(),
      fc.json(),
      fc.constantFrom('"', "/*", "//", ",", "\\", '"ExcludeCredentials":'),
    );
    const mutation = fc.property(fc.nat(TEXT.length), fc.nat(20), piece, (at, dropped, inserted) =>
      read(TEXT.slice(0, at) + inserted + TEXT.slice(at + dropped)),
    );
    fc.assert(mutation, { seed: 7, numRuns: 3000 });
    for (const unit of ['"', '\\"', "/*", ", ", "[", '"a']) read(unit.repeat(65_536 / unit.length));
    read(`"${"a".repeat(65_000)}`);
  });
});

test.each([
  "artifactsigning:",
  "artifactsigning://weu.codesigning.azure.net",
  "artifactsigning://weu/contoso/release",
  `${URI}/extra`,
  "artifactsigning://weu.codesigning.azure.net/contoso/a%2Fb",
  "artifactsigning://weu.codesigning.azure.net/contoso",
])("%s is no key", async (uri) => {
  expect(await failure(openKey(uri, OPTIONS))).toMatchObject({ code: "INVALID_CONFIG" });
});
