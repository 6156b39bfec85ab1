import { createHash } from "node:crypto";
import { truncateSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { PeChecksum } from "../../src/formats/authenticode/pe-checksum.js";
import { failsWith } from "../support/errors.js";
import { mutationsOf, runs } from "../x509/mutations.js";
import { scratchFile } from "../x509/pki.js";
import { executable, filler, layoutOf } from "./samples.js";
import { signingTools } from "./support.js";

const { sign, verify, signed, refusal, survives } = signingTools();
const verdictOn = (bytes: Buffer) => verify(scratchFile("a.exe", bytes));

/** The checksum word by word, as the format describes it. */
function plainChecksum(bytes: Buffer) {
  let sum = 0;
  for (let at = 0; at < bytes.length; at += 2) {
    sum += bytes[at] + 256 * (bytes[at + 1] ?? 0);
    sum = (sum & 0xffff) + (sum >>> 16);
  }
  return sum + bytes.length;
}

test("any image is signed with the right digest and checksum, and keeps its content", () => {
  const shapes = fc.record({
    bits: fc.constantFrom(32, 64),
    overlay: fc.nat(70_000),
    headerAt: fc.integer({ min: 0x40, max: 0x200 }),
  });
  const property = fc.asyncProperty(shapes, async (shape) => {
    const original = executable(shape);
    const result = await signed("a.exe", original);
    const { checksumAt, directoryAt, tableAt, tableSize } = layoutOf(result);
    expect([tableAt, tableAt + tableSize, tableSize % 8]).toEqual([
      Math.ceil(original.length / 8) * 8,
      result.length,
      0,
    ]);

    const blanked = Buffer.from(result).fill(0, checksumAt, checksumAt + 4);
    expect(result.readUInt32LE(checksumAt)).toBe(plainChecksum(blanked));
    expect(
      blanked
        .fill(0, directoryAt, directoryAt + 8)
        .subarray(0, original.length)
        .equals(original),
    ).toBe(true);

    const hashed = [
      result.subarray(0, checksumAt),
      result.subarray(checksumAt + 4, directoryAt),
      result.subarray(directoryAt + 8, tableAt),
    ];
    expect(
      result.subarray(tableAt).includes(createHash("sha256").update(Buffer.concat(hashed)).digest()),
    ).toBe(true);
    expect((await verdictOn(result)).trusted).toBe(true);
  });
  return fc.assert(property, { ...runs(20), examples: [[{ bits: 64, overlay: 3_500_001, headerAt: 0x80 }]] });
});

test("the checksum is the same however the bytes are cut", () => {
  const contents = fc.constantFrom(filler(301), Buffer.alloc(300, 0xff));
  fc.assert(
    fc.property(contents, fc.array(fc.nat(300)), (bytes, cuts) => {
      const checksum = new PeChecksum();
      const ends = [0, ...cuts.sort((a, b) => a - b), bytes.length];
      for (const [index, end] of ends.slice(1).entries())
        checksum.update(Buffer.from(bytes.subarray(ends[index], end)));
      expect(checksum.digest().readUInt32LE()).toBe(plainChecksum(bytes));
    }),
    runs(100),
  );
});

test("a change to any signed byte is noticed", async () => {
  const original = await signed("a.exe", executable({ overlay: 3 }));
  const { checksumAt, tableAt } = layoutOf(original);
  const places = fc
    .noBias(fc.integer({ min: 2, max: tableAt - 1 }))
    .filter((at) => at < checksumAt || at >= checksumAt + 4);
  const property = fc.asyncProperty(places, async (at) => {
    const changed = Buffer.from(original);
    changed[at] ^= 0x10;
    expect((await verdictOn(changed)).intact).toBe(false);
  });
  await fc.assert(property, { ...runs(30), examples: [[tableAt - 1], [checksumAt + 4]] });
});

test("a further signature is nested for Windows, and goes beside the first for firmware", async () => {
  for (const [subsystem, nested] of [
    [3, true],
    [10, false],
  ] as const) {
    const twice = await signed("a.exe", await signed("a.exe", executable({ subsystem })), { append: true });
    const { tableAt, tableSize } = layoutOf(twice);
    expect(twice.readUInt32LE(tableAt) === tableSize).toBe(nested);
    expect((await verdictOn(twice)).signers.map(({ trusted }) => trusted)).toEqual([true, true]);
  }
});

test("data after a signature, or hidden in its table, is refused and is not trusted", async () => {
  const appended = Buffer.concat([await signed("a.exe", executable()), Buffer.from("payload!")]);
  const { directoryAt, tableAt, tableSize } = layoutOf(appended);
  const inTable = Buffer.from(appended);
  inTable.writeUInt32LE(tableSize + 8, directoryAt + 4);
  const inEntry = Buffer.from(inTable);
  inEntry.writeUInt32LE(tableSize + 8, tableAt);
  for (const bytes of [appended, inTable, inEntry]) {
    expect(await refusal("INTEGRITY", "a.exe", bytes)).toContain("has data after its signature");
    expect(await verdictOn(bytes)).toMatchObject({
      trusted: false,
      reason: expect.stringContaining("data after"),
    });
  }
});

test("a damaged image is refused with its fault", async () => {
  const edited = (at: number, value: number) => {
    const image = executable();
    image.writeUInt32LE(value, at);
    return image;
  };
  const { directoryAt } = layoutOf(executable());
  expect(await refusal("INTEGRITY", "a.exe", "MZ")).toContain("cut short");
  expect(await refusal("INTEGRITY", "a.exe", executable().subarray(0, 0x500))).toContain(
    "ends before its sections",
  );
  expect(await refusal("INTEGRITY", "a.exe", edited(0x3c, 0xfffffff0))).toContain("no PE header");
  expect(await refusal("INTEGRITY", "a.exe", edited(directoryAt + 4, 0x600))).toContain("where none can be");
  expect(await refusal("UNSUPPORTED", "a.exe", edited(directoryAt - 36, 4))).toContain(
    "no place for a signature",
  );
});

test("an image too large for its offsets is refused unread", async () => {
  const path = scratchFile("a.exe", executable());
  truncateSync(path, 2 ** 32);
  await failsWith("LIMIT_EXCEEDED", sign(path));
});

test("damage to the headers or the signature gives only KeyhingeErrors", async () => {
  const original = await signed("a.exe", executable());
  await survives("a.exe", fc.oneof(mutationsOf(original, 0x1b0), mutationsOf(original)), 150);
});
