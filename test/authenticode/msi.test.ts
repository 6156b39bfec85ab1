import { readFileSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import { expect, test } from "vitest";
import { mutationsOf, runs } from "../x509/mutations.js";
import { scratchFile } from "../x509/pki.js";
import { installerOf, type Tree, treeOf } from "./compound-files.js";
import { filler } from "./samples.js";
import { fixture, signingTools } from "./support.js";

const { sign, verify, signed, refusal, survives } = signingTools();
const verdictOn = (bytes: Buffer) => verify(scratchFile("a.msi", bytes));
const SIGNATURE = "\u0005DigitalSignature";

test("signing keeps every storage and stream, in a directory that is a red-black tree", () => {
  const sizes = fc.oneof(fc.constantFrom(0, 1, 64, 65, 512, 4095, 4096, 4097, 8192), fc.nat(20_000));
  const streams = sizes.map((size) => filler(size, String(size)));
  const names = fc.stringMatching(/^[aB_\u4840\u3b3f]{1,31}$/);
  const storages = (entries: fc.Arbitrary<Buffer | Tree>) =>
    fc.dictionary(names, entries, { maxKeys: 12, noNullPrototype: true });
  const property = fc.asyncProperty(
    storages(fc.oneof(streams, streams, storages(streams))),
    fc.constantFrom(512, 4096),
    async (tree, sectorBytes) => {
      const result = await signed("a.msi", installerOf(tree, sectorBytes));
      const { [SIGNATURE]: signature, ...rest } = treeOf(result);
      expect(signature.length).toBeGreaterThan(1000);
      expect(isDeepStrictEqual(rest, tree)).toBe(true);
      expect((await verdictOn(result)).trusted).toBe(true);
    },
  );
  return fc.assert(property, runs(20));
});

test("a signature that takes the allocation table past the header's list is written right", async () => {
  const cabinet = filler(512 * (109 * 127 - 4));
  const result = await signed("a.msi", installerOf({ cabinet }));
  expect(result.readUInt32LE(72)).toBe(1);
  expect(cabinet.equals(treeOf(result).cabinet as Buffer)).toBe(true);
  expect((await verdictOn(result)).trusted).toBe(true);
});

test("thousands of streams in one line are no trouble", async () => {
  const tree = Object.fromEntries(
    Array.from({ length: 12_000 }, (_, index) => [`s${index}`, Buffer.of(index % 256)]),
  );
  expect(Object.keys(treeOf(await signed("a.msi", installerOf(tree))))).toHaveLength(12_001);
});

test("a changed stream is noticed, but another layout of the same streams is not a change", async () => {
  const tree = treeOf(
    await signed("a.msi", installerOf({ table: filler(100), inner: { cabinet: filler(5000) } })),
  );
  expect((await verdictOn(installerOf(tree, 4096))).trusted).toBe(true);
  for (const change of [
    { table: filler(101) },
    { inner: { cabinet: filler(5000, "other") } },
    { added: filler(1) },
  ])
    expect((await verdictOn(installerOf({ ...tree, ...change }))).intact).toBe(false);
});

test("a digest of the metadata is checked, kept on appending and dropped on replacing", async () => {
  const original = readFileSync(fixture("osslsigncode-with-metadata.msi"));
  const renamed = Buffer.from(original);
  renamed.write("z", renamed.indexOf("Information", 0, "utf16le"));
  expect([(await verdictOn(original)).intact, (await verdictOn(renamed)).intact]).toEqual([true, false]);

  const appended = await signed("a.msi", original, { append: true });
  expect((await verdictOn(appended)).signers.map(({ intact }) => intact)).toEqual([true, true]);
  expect(treeOf(appended)).toHaveProperty("\u0005MsiDigitalSignatureEx");
  expect(treeOf(await signed("a.msi", original))).not.toHaveProperty("\u0005MsiDigitalSignatureEx");
});

test("data after an installer is not trusted, and is never dropped in silence", async () => {
  const original = await signed("a.msi", readFileSync(fixture("unsigned.msi")));
  const [withArchive, withSector] = [100, 512].map((length) => Buffer.concat([original, filler(length)]));
  for (const bytes of [withArchive, withSector])
    expect((await verdictOn(bytes)).reason).toContain("data after the end");
  expect(await refusal("INTEGRITY", "a.msi", withArchive)).toContain("data after the end");
  expect((await sign(scratchFile("a.msi", withSector))).warning).toContain("last 512 bytes");
  expect((await verdictOn(Buffer.concat([original, Buffer.alloc(512)]))).trusted).toBe(true);
});

test("a damaged installer, or another compound file, is refused with its fault", async () => {
  const original = installerOf({ first: filler(5000), other: filler(5000) });
  const recordAt = (name: string) => original.indexOf(name, 0, "utf16le");
  const edited = (at: number, value: number) => {
    const copy = Buffer.from(original);
    copy.writeUInt32LE(value, at);
    return copy;
  };
  const shared = edited(recordAt("other") + 116, original.readUInt32LE(recordAt("first") + 116));
  expect(await refusal("INTEGRITY", "a.msi", shared)).toContain("used twice");
  expect(await refusal("INTEGRITY", "a.msi", edited(recordAt("first") + 120, 0xffffffff))).toContain(
    "sector is missing",
  );
  expect(await refusal("INTEGRITY", "a.msi", edited(recordAt("other") + 72, 1))).toContain("not a tree");
  expect(await refusal("INTEGRITY", "a.msi", edited(44, 0xffffffff))).toContain("sector is missing");
  expect(await refusal("INTEGRITY", "a.msi", original.subarray(0, 6000))).toContain("damaged");
  expect(await refusal("INTEGRITY", "a.msi", installerOf({ name: filler(1), NAME: filler(2) }))).toContain(
    "one name",
  );
  expect(await refusal("UNSUPPORTED", "a.msi", edited(recordAt("Root Entry") + 80, 0x20906))).toContain(
    "not an installer",
  );
});

test("damage to the tables, the directory or the signature gives only KeyhingeErrors", async () => {
  const small = installerOf({ table: filler(70), inner: { part: filler(3) } });
  const original = await signed("a.msi", small);
  await survives(
    "a.msi",
    fc.oneof(mutationsOf(small), mutationsOf(original, 80), mutationsOf(original)),
    200,
  );
});
