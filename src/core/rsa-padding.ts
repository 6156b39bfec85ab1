// node:crypto signs only messages. To sign a digest, it is padded here (RFC 8017, 9) and given to bare RSA.
import { createHash } from "node:crypto";
import type { HashName } from "./algorithms.js";

const DIGEST_INFO_PREFIX: Readonly<Record<HashName, string>> = {
  sha1: "3021300906052b0e03021a05000414",
  sha256: "3031300d060960864801650304020105000420",
  sha384: "3041300d060960864801650304020205000430",
  sha512: "3051300d060960864801650304020305000440",
};

/** The `DigestInfo` that PKCS#1 v1.5 signs. */
export function digestInfo(hash: HashName, digest: Uint8Array): Buffer {
  return Buffer.concat([Buffer.from(DIGEST_INFO_PREFIX[hash], "hex"), digest]);
}

/** EMSA-PSS-ENCODE, as long as the modulus. Undefined if the key is too short for this hash and salt. */
export function encodePss(
  hash: HashName,
  digest: Uint8Array,
  salt: Uint8Array,
  modulusBits: number,
): Buffer | undefined {
  const layout = pssLayout(digest.length, modulusBits);
  if (!layout) return undefined;
  const seed = createHash(hash).update(Buffer.alloc(8)).update(digest).update(salt).digest();
  const block = Buffer.concat([Buffer.alloc(layout.blockBytes - salt.length - 1), Buffer.of(1), salt]);
  applyMask(block, hash, seed);
  block[0] = (block[0] ?? 0) & layout.firstByteMask;
  return Buffer.concat([Buffer.alloc(layout.leadingZeros), block, seed, Buffer.of(0xbc)]);
}

/** EMSA-PSS-VERIFY with a salt as long as the digest: takes the salt out, encodes again and compares. */
export function matchesPss(
  hash: HashName,
  digest: Uint8Array,
  encoded: Buffer,
  modulusBits: number,
): boolean {
  const layout = pssLayout(digest.length, modulusBits);
  if (!layout) return false;
  const seedAt = layout.leadingZeros + layout.blockBytes;
  const block = Buffer.from(encoded.subarray(layout.leadingZeros, seedAt));
  applyMask(block, hash, encoded.subarray(seedAt, -1));
  return encodePss(hash, digest, block.subarray(-digest.length), modulusBits)?.equals(encoded) ?? false;
}

interface PssLayout {
  leadingZeros: number;
  blockBytes: number;
  firstByteMask: number;
}

function pssLayout(digestBytes: number, modulusBits: number): PssLayout | undefined {
  const encodedBytes = Math.ceil((modulusBits - 1) / 8);
  if (encodedBytes < 2 * digestBytes + 2) return undefined;
  return {
    leadingZeros: Math.ceil(modulusBits / 8) - encodedBytes,
    blockBytes: encodedBytes - digestBytes - 1,
    firstByteMask: 0xff >> (8 * encodedBytes - (modulusBits - 1)),
  };
}

/** MGF1, folded into `block`. */
function applyMask(block: Buffer, hash: HashName, seed: Uint8Array): void {
  const counter = Buffer.alloc(4);
  for (let offset = 0, round = 0; offset < block.length; round++) {
    counter.writeUInt32BE(round);
    for (const byte of createHash(hash).update(seed).update(counter).digest()) {
      if (offset < block.length) block[offset] = (block[offset] ?? 0) ^ byte;
      offset++;
    }
  }
}
