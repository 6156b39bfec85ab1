import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { mutationsOf } from "../x509/mutations.js";
import { scratchFile } from "../x509/pki.js";
import { signingTools } from "./support.js";

const { sign, verify, signed, refusal, survives } = signingTools();
const verdictOn = (content: Buffer | string, name = "a.ps1") => verify(scratchFile(name, content));
const SCRIPT = "Write-Host 'hello'\r\n";

test.each([
  ["ASCII", SCRIPT, "utf8"],
  ["Unix line ends", "#!/usr/bin/env pwsh\nexit\n", "utf8"],
  ["no last line end", "exit", "utf8"],
  ["a last carriage return", "exit\r", "utf8"],
  ["UTF-8 with a mark", "\ufeff'Zoë 😀'\r\n", "utf8"],
  ["UTF-16", "\ufeff'Zoë 😀'\r\n", "utf16le"],
] as const)("a script with %s keeps its bytes, however often it is signed", async (_, text, encoding) => {
  const original = Buffer.from(text, encoding);
  const result = await signed("a.ps1", await signed("a.ps1", original));
  expect(result.subarray(0, original.length)).toEqual(original);
  const [, body] =
    /^\r\n# SIG # Begin signature block\r\n((?:# \S{1,64}\r\n)+)# SIG # End signature block\r\n$/.exec(
      result.toString(encoding, original.length),
    )!;
  expect(Buffer.from(body, "base64").includes(createHash("sha256").update(text, "utf16le").digest())).toBe(
    true,
  );
  expect((await verdictOn(result)).trusted).toBe(true);
});

test("each kind of file has its own comments", async () => {
  for (const name of ["a.PSM1", "a.psd1"])
    expect(String(await signed(name, SCRIPT))).toContain("\r\n# SIG # End");
  const xml = await signed("a.ps1xml", "<Types/>");
  expect(String(xml)).toMatch(/^<Types\/>(\r\n<!-- [^\r]+ -->)+\r\n$/);
  expect((await verdictOn(xml, "a.ps1xml")).trusted).toBe(true);
});

test("text that Windows may misread is signed with a warning, and text that we might is refused", async () => {
  expect((await sign(scratchFile("a.ps1", "'Zoë'"))).warning).toContain("UTF-8 with BOM");
  expect((await sign(scratchFile("a.ps1", "\ufeff'Zoë'"))).warning).toBeUndefined();
  const utf16 = (text: string) => Buffer.from(text, "utf16le");
  for (const bytes of [Buffer.from("'Zoë'", "latin1"), utf16(SCRIPT), utf16(`\ufeff${SCRIPT}`).swap16()])
    expect(await refusal("UNSUPPORTED", "a.ps1", bytes)).toContain("Save it as UTF-8 with BOM");
  expect(await refusal("UNSUPPORTED", "a.ps1", "")).toContain("empty");
});

test("code after the block or inside it is refused, and is not trusted", async () => {
  const original = String(await signed("a.ps1", SCRIPT));
  const forms = [
    `${original}evil`,
    original.replace("\r\n# SIG # End", "\r\nevil$&"),
    original.replace("\r\n# SIG # End", "\revil$&"),
    original.replace("\r\n# SIG # End", "\r\n# ====evil$&"),
    original.replace("Begin signature block", "$&\revil"),
    original.slice(0, -20),
  ];
  for (const form of forms) {
    await refusal("INTEGRITY", "a.ps1", form);
    expect((await verdictOn(form)).trusted).toBe(false);
  }
  expect((await verdictOn(original.replace("hello", "hullo"))).reason).toContain("was changed");
});

test("line ends that Git converted are named as the cause, and signing again mends it", async () => {
  const path = scratchFile("a.ps1", String(await signed("a.ps1", SCRIPT)).replaceAll("\r", ""));
  expect((await verify(path)).reason).toContain("line ends");
  await sign(path);
  expect(readFileSync(path, "utf8")).toMatch(/^Write-Host 'hello'\n\r\n# SIG # Begin[^']*$/);
  expect((await verify(path)).signers.map(({ trusted }) => trusted)).toEqual([true]);
});

test("a block that an editor padded with spaces is replaced, never followed by a second one", async () => {
  const path = scratchFile("a.ps1", String(await signed("a.ps1", SCRIPT)).replaceAll("\r", "  \r"));
  expect((await verify(path)).reason).toContain("holds other text");
  await sign(path);
  expect(readFileSync(path, "utf8").match(/Begin signature/g)).toHaveLength(1);
  expect((await verify(path)).trusted).toBe(true);
});

test("damage gives only KeyhingeErrors", async () => {
  await survives("a.ps1", mutationsOf(await signed("a.ps1", SCRIPT)), 60);
});
