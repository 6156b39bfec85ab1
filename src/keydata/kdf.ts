// Ways to derive a key from a password. Those that Node lacks are loops over its hashes.
import { hash, pbkdf2, scrypt } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { promisify } from "node:util";
import { damaged } from "./contents.js";
import { checkedIterations, type DerivedKeys, type Password, tooCostly } from "./unlocker.js";

const MAX_SALT_BYTES = 1024;
const MAX_SCRYPT_MEMORY = 256 * 1024 * 1024;
const MAX_SCRYPT_WORK = 2 ** 22;

/** A few milliseconds' worth, after which the event loop has a turn. */
const ITERATIONS_PER_TURN = 8192;

/** A derivation with checked parameters. */
export interface Kdf {
  readonly cost: number;
  derive(password: Password, length: number, derived: DerivedKeys): Promise<Buffer>;
}

/** A hash as Node names it, and the length of its block. */
export type BlockHash = readonly [name: string, blockBytes: number];

/** PBKDF2 (RFC 8018). */
export function pbkdf2With(digest: string, salt: Buffer, count: unknown): Kdf {
  const cost = checkedCost(salt, count);
  return {
    cost,
    derive: ({ bytes }, length, derived) =>
      derived.get(["pbkdf2", digest, salt, cost, length, bytes], () =>
        promisify(pbkdf2)(bytes, salt, cost, length, digest),
      ),
  };
}

/** scrypt (RFC 7914). */
export function scryptWith(salt: Buffer, N: number, r: number, p: number): Kdf {
  const cost = N * r * p;
  if (128 * Math.max(N, p) * r > MAX_SCRYPT_MEMORY || cost > MAX_SCRYPT_WORK)
    throw tooCostly(`scrypt with ${MAX_SCRYPT_MEMORY / 2 ** 20} MiB and N·r·p = ${MAX_SCRYPT_WORK}`);
  checkedCost(salt, cost);
  const run = (bytes: Buffer, length: number): Promise<Buffer> =>
    new Promise<Buffer>((resolve, reject) => {
      const options = { N, r, p, maxmem: 3 * MAX_SCRYPT_MEMORY };
      scrypt(bytes, salt, length, options, (error, key) => (error ? reject(error) : resolve(key)));
    }).catch((error: unknown) => {
      throw damaged("The key's encryption", error);
    });
  return {
    cost,
    derive: ({ bytes }, length, derived) =>
      derived.get(["scrypt", salt, N, r, p, length, bytes], () => run(bytes, length)),
  };
}

/** PBKDF1 (RFC 8018), and with one iteration and more than one block, OpenSSL's `EVP_BytesToKey`. */
export function pbkdf1With(digest: string, salt: Buffer, count: unknown): Kdf {
  const cost = checkedCost(salt, count);
  const run = async (bytes: Buffer, length: number): Promise<Buffer> => {
    let output = Buffer.alloc(0);
    for (let block: Buffer = output; output.length < length; ) {
      block = await hashRepeatedly(digest, Buffer.concat([block, bytes, salt]), cost);
      output = Buffer.concat([output, block]);
    }
    return output.subarray(0, length);
  };
  return {
    cost,
    derive: ({ bytes }, length, derived) =>
      derived.get(["pbkdf1", digest, salt, cost, length, bytes], () => run(bytes, length)),
  };
}

/** PKCS#12's own derivation (RFC 7292, appendix B), which gives other bytes for each purpose. */
export function pkcs12With(
  [digest, blockBytes]: BlockHash,
  purpose: "key" | "iv" | "mac",
  salt: Buffer,
  count: unknown,
): Kdf {
  const cost = checkedCost(salt, count);
  const diversifier = Buffer.alloc(blockBytes, { key: 1, iv: 2, mac: 3 }[purpose]);
  const toWholeBlocks = (bytes: Buffer): Buffer =>
    Buffer.alloc(Math.ceil(bytes.length / blockBytes) * blockBytes, bytes.length > 0 ? bytes : 0);
  const run = async (bmp: Buffer, length: number): Promise<Buffer> => {
    const input = Buffer.concat([toWholeBlocks(salt), toWholeBlocks(bmp)]);
    let output = Buffer.alloc(0);
    while (output.length < length) {
      const part = await hashRepeatedly(digest, Buffer.concat([diversifier, input]), cost);
      output = Buffer.concat([output, part]);
      addToEachBlock(input, Buffer.alloc(blockBytes, part));
    }
    return output.subarray(0, length);
  };
  return {
    cost,
    derive: ({ bmp }, length, derived) =>
      derived.get([purpose, digest, salt, cost, length, bmp], () => run(bmp, length)),
  };
}

/** Adds `addend + 1` to each block, as big-endian integers. */
function addToEachBlock(blocks: Buffer, addend: Buffer): void {
  for (let start = 0; start < blocks.length; start += addend.length) {
    for (let index = addend.length - 1, carry = 1; index >= 0; index--, carry >>= 8) {
      carry += (blocks[start + index] as number) + (addend[index] as number);
      blocks[start + index] = carry;
    }
  }
}

async function hashRepeatedly(digest: string, input: Buffer, times: number): Promise<Buffer> {
  const state = hash(digest, input, "buffer");
  for (let done = 1; done < times; done++) {
    // Going through a string is twice as fast as making a buffer each time.
    state.write(hash(digest, state, "binary"), "binary");
    if (done % ITERATIONS_PER_TURN === 0) await nextTurn();
  }
  return state;
}

function checkedCost(salt: Buffer, count: unknown): number {
  if (salt.length > MAX_SALT_BYTES) throw damaged("The key's salt");
  return checkedIterations(count);
}
