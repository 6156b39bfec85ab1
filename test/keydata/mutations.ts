import fc from "fast-check";

/** Copies of `original` with a few bytes changed, overwritten, cut out or put in. */
export function mutationsOf(original: Uint8Array) {
  const edit = fc.record({
    at: fc.nat(original.length - 1),
    kind: fc.constantFrom("flip", "flip", "flip", "fill", "cut", "insert", "truncate"),
    value: fc.oneof(fc.constantFrom(0, 1, 0x30, 0x7f, 0x80, 0xff), fc.nat(255)),
    length: fc.integer({ min: 1, max: 40 }),
  });
  // Without `noBias`, most edits would fall on the first and last bytes.
  return fc.noBias(fc.array(edit, { minLength: 1, maxLength: 2 })).map((edits) =>
    edits.reduce((bytes, { at, kind, value, length }) => {
      const middle = {
        flip: [Buffer.of((bytes[at] ?? 0) ^ (1 << (value % 8))), 1],
        fill: [Buffer.alloc(length, value), length],
        cut: [Buffer.alloc(0), length],
        insert: [Buffer.alloc(length, value), 0],
        truncate: [Buffer.alloc(0), bytes.length],
      }[kind] as [Buffer, number];
      return Buffer.concat([bytes.subarray(0, at), middle[0], bytes.subarray(at + middle[1])]);
    }, Buffer.from(original)),
  );
}
