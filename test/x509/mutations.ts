import fc from "fast-check";

/** Small damage to a file: bytes and words overwritten, bytes put in or taken out, the end cut off. */
export function mutationsOf(original: Uint8Array, region = original.length) {
  const at = fc.noBias(fc.nat(region - 1));
  const word = fc.oneof(
    fc.nat(40),
    fc.constantFrom(0xffffffff, 0xfffffffe, 0x7fffffff, 0x80000000),
    fc.nat(),
  );
  const edit = fc.oneof(
    {
      weight: 5,
      arbitrary: fc.tuple(at, fc.noBias(fc.nat(255))).map(
        ([where, byte]) =>
          (bytes: Buffer) =>
            overwrite(bytes, where, Buffer.of(byte)),
      ),
    },
    {
      weight: 3,
      arbitrary: fc.tuple(at, word).map(
        ([where, value]) =>
          (bytes: Buffer) =>
            overwrite(bytes, where & ~3, littleEndian(value)),
      ),
    },
    fc.tuple(at, fc.nat(8), fc.uint8Array({ maxLength: 8 })).map(
      ([where, removed, added]) =>
        (bytes: Buffer) =>
          Buffer.concat([bytes.subarray(0, where), added, bytes.subarray(where + removed)]),
    ),
    at.map((where) => (bytes: Buffer) => bytes.subarray(0, where)),
  );
  return fc
    .array(edit, { minLength: 1, maxLength: 3 })
    .map((edits) => edits.reduce((bytes, apply) => apply(bytes), Buffer.from(original) as Buffer));
}

function overwrite(bytes: Buffer, at: number, patch: Buffer) {
  if (at < bytes.length) patch.copy(bytes, at);
  return bytes;
}

function littleEndian(value: number) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

/** The same runs every time. `KEYHINGE_TEST_RUNS` multiplies them, for a longer search. */
export const runs = (count: number) => ({
  seed: 8,
  numRuns: count * Number(process.env.KEYHINGE_TEST_RUNS ?? 1),
  endOnFailure: true,
});
