// Finding primes is what makes RSA keys slow, so each prime is paired with every other. For tests only:
// anybody can factor two keys that share one.
import { createPrivateKey, generatePrime } from "node:crypto";
import { invert } from "@noble/curves/abstract/modular.js";

const EXPONENT = 65_537n;
const pools = new Map<number, { primes: Promise<bigint>[]; paired: number }>();

function newPrime(bits: number) {
  return new Promise<bigint>((resolve, reject) => {
    generatePrime(bits, { bigint: true }, (error, prime) => {
      if (error) reject(error);
      else resolve(prime % EXPONENT === 1n ? newPrime(bits) : prime);
    });
  });
}

function encode(number: bigint) {
  const hex = number.toString(16);
  return Buffer.from(hex.length % 2 ? `0${hex}` : hex, "hex").toString("base64url");
}

/** An RSA key that this process has not given out before. */
export async function freshRsaKey(bits: number) {
  const pool = pools.get(bits) ?? { primes: [newPrime(bits / 2)], paired: 0 };
  pools.set(bits, pool);
  if (pool.paired === pool.primes.length - 1) {
    pool.primes.push(newPrime(bits / 2));
    pool.paired = 0;
  }
  const [p, q] = await Promise.all([pool.primes.at(-1)!, pool.primes[pool.paired++]!]);
  const d = invert(EXPONENT, (p - 1n) * (q - 1n));
  const numbers = { n: p * q, e: EXPONENT, d, p, q, dp: d % (p - 1n), dq: d % (q - 1n), qi: invert(q, p) };
  const members = Object.entries(numbers).map(([name, number]) => [name, encode(number)]);
  return createPrivateKey({ key: { kty: "RSA", ...Object.fromEntries(members) }, format: "jwk" });
}
