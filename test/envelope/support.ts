/** A throwaway pair from age-keygen. The fixture is encrypted to it. */
export const recovery = {
  recipient: "age1jzvlvgeen64q8ttrrru9trxjxhj3h8kwrygkdcal8y2mdcg7lglsufweg8",
  identity: "AGE-SECRET-KEY-10CFCY8S2FP28KZ0DNRH9CP0KRAZ6THK3M3GH9H6JDY549AJ4036Q29MGW8",
};

/** A source that fills one buffer again and again, as a fast reader does. */
export async function* inBlocksOf(bytes: Buffer, size: number) {
  const block = Buffer.alloc(size);
  for (let start = 0; start < bytes.length; start += size) {
    yield block.subarray(0, bytes.copy(block, 0, start));
    block.fill(0xee);
  }
}
