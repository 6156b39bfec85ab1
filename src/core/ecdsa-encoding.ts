const SEQUENCE = 0x30;
const INTEGER = 0x02;
const ONE_LENGTH_BYTE = 0x81;

/** `r ‖ s` as the DER `SEQUENCE` of two integers, or undefined if its length is not the curve's. */
export function ecdsaToDer(raw: Uint8Array, scalarBytes: number): Buffer | undefined {
  if (raw.length !== 2 * scalarBytes) return undefined;
  const body: number[] = [];
  for (const end of [scalarBytes, 2 * scalarBytes]) {
    let start = end - scalarBytes;
    while (start < end - 1 && raw[start] === 0) start++;
    if ((raw[start] as number) & 0x80) body.push(INTEGER, end - start + 1, 0);
    else body.push(INTEGER, end - start);
    while (start < end) body.push(raw[start++] as number);
  }
  const head = body.length > 127 ? [SEQUENCE, ONE_LENGTH_BYTE, body.length] : [SEQUENCE, body.length];
  const der = Buffer.allocUnsafe(head.length + body.length);
  der.set(head);
  der.set(body, head.length);
  return der;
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
