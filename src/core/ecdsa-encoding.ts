const SEQUENCE = 0x30;
const INTEGER = 0x02;
const ONE_LENGTH_BYTE = 0x81;

/** `r ‖ s` as the DER `SEQUENCE` of two integers, or undefined if its length is not the curve's. */
export function ecdsaToDer(raw: Uint8Array, scalarBytes: number): Buffer | undefined {
  if (raw.length !== 2 * scalarBytes) return undefined;
  const body = [raw.subarray(0, scalarBytes), raw.subarray(scalarBytes)].flatMap((scalar) => {
    let start = 0;
    while (start < scalarBytes - 1 && scalar[start] === 0) start++;
    const sign = (scalar[start] ?? 0) & 0x80 ? [0] : [];
    return [INTEGER, sign.length + scalarBytes - start, ...sign, ...scalar.subarray(start)];
  });
  return Buffer.from([SEQUENCE, ...(body.length > 127 ? [ONE_LENGTH_BYTE] : []), body.length, ...body]);
}

/** A DER signature as fixed-length `r ‖ s`, or undefined unless it is strict DER that fits the curve. */
export function ecdsaToRaw(der: Uint8Array, scalarBytes: number): Buffer | undefined {
  const long = der[1] === ONE_LENGTH_BYTE;
  let offset = long ? 3 : 2;
  const bodyLength = der.length - offset;
  if (der[0] !== SEQUENCE || der[offset - 1] !== bodyLength || long !== bodyLength > 127) return undefined;
  const raw = Buffer.alloc(2 * scalarBytes);
  for (const end of [scalarBytes, 2 * scalarBytes]) {
    const length = der[offset + 1] ?? 0;
    const integer = der.subarray(offset + 2, offset + 2 + length);
    const [first = 0x80, second = 0] = integer;
    const padded = first === 0 && length > 1;
    if (der[offset] !== INTEGER || integer.length !== length || first & 0x80) return undefined;
    if (padded && !(second & 0x80)) return undefined;
    const scalar = padded ? integer.subarray(1) : integer;
    if (scalar.length > scalarBytes) return undefined;
    raw.set(scalar, end - scalar.length);
    offset += 2 + length;
  }
  return offset === der.length ? raw : undefined;
}
