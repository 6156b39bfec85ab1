// Completes an RSA private key that comes without the numbers which Node demands.
import { createPrivateKey, type KeyObject } from "node:crypto";

/** The number in big-endian bytes. */
export function toBigInt(bytes: Buffer): bigint {
  return BigInt(`0x0${bytes.toString("hex")}`);
}

/** Whether an RSA key has more primes than these two. Its export as a JWK drops them without a word. */
export function hasMorePrimes(n: Buffer, p: Buffer, q: Buffer): boolean {
  return toBigInt(p) * toBigInt(q) !== toBigInt(n);
}

/** The key with these numbers. Throws a plain error if they make none. */
export function rsaKeyFromPrimes(n: bigint, e: bigint, d: bigint, p: bigint, q: bigint): KeyObject {
  if (p < 2n || q < 2n || p * q !== n) throw new RangeError("These are not the modulus's factors.");
  const numbers = { n, e, d, p, q, dp: d % (p - 1n), dq: d % (q - 1n), qi: (euclid(q, p).inverse + p) % p };
  const members = Object.entries(numbers).map(([name, value]) => {
    const hex = value.toString(16);
    return [name, Buffer.from(hex.length % 2 ? `0${hex}` : hex, "hex").toString("base64url")];
  });
  return createPrivateKey({ key: { kty: "RSA", ...Object.fromEntries(members) }, format: "jwk" });
}

/** The key of a JWK that has only `n`, `e` and `d`, by the deterministic recovery of NIST SP 800-56B, appendix C. */
export function rsaKeyFromExponents(jwk: Record<string, string>): KeyObject {
  const number = (name: string): bigint => toBigInt(Buffer.from(jwk[name] ?? "", "base64url"));
  const [n, e, d] = [number("n"), number("e"), number("d")];
  // A small multiple of (p - 1)(q - 1), which is just short of n.
  const multiple = (d * e - 1n) * euclid(n - 1n, d * e - 1n).divisor;
  const sum = (n - (multiple % n)) / (multiple / n + 1n) + 1n;
  const difference = squareRoot(sum * sum - 4n * n);
  return rsaKeyFromPrimes(n, e, d, (sum + difference) / 2n, (sum - difference) / 2n);
}

/** The greatest common divisor, and if that is 1, the inverse of `a` modulo `b`, which may be negative. */
function euclid(a: bigint, b: bigint): { divisor: bigint; inverse: bigint } {
  let [divisor, rest, inverse, next] = [a, b, 1n, 0n];
  while (rest !== 0n) {
    const quotient = divisor / rest;
    [divisor, rest, inverse, next] = [rest, divisor - quotient * rest, next, inverse - quotient * next];
  }
  return { divisor, inverse };
}

function squareRoot(square: bigint): bigint {
  if (square <= 0n) return 0n;
  let root = 1n << BigInt(Math.ceil(square.toString(2).length / 2));
  while (root * root > square) root = (root + square / root) / 2n;
  return root;
}
