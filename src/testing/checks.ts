// What the cases have in common.
import assert from "node:assert/strict";
import { inspect } from "node:util";
import { ALGORITHMS } from "../core/algorithms.js";
import { hasCode } from "../core/errors.js";
import type * as k from "../index.js";
import { verifies } from "./outside.js";

/** What is signed. It is not text, and is longer than any digest. */
export const MESSAGE: Buffer = Buffer.from(Array.from({ length: 100 }, (_, index) => (index * 151) % 256));

/** What is encrypted: 32 bytes, which every algorithm takes. No error may hold it. */
export const SECRET: Buffer = Buffer.from("conformance secret, never shown.");

/** Asserts that a call fails with one of these codes, and that the error gives no plaintext away. */
export async function refuses(
  call: Promise<unknown>,
  codes: k.ErrorCode | k.ErrorCode[],
  what: string,
): Promise<void> {
  const expected = [codes].flat();
  const error: unknown = await call.then(
    () => assert.fail(`${what} succeeded; expected ${expected.join(" or ")}.`),
    (reason: unknown) => reason,
  );
  const shown = inspect(error, { depth: null, showHidden: true });
  for (const encoding of ["utf8", "hex", "base64url"] as const)
    assert(!shown.includes(SECRET.toString(encoding)), `${what} gave an error that holds the plaintext.`);
  const { code, message, retryable } = error as k.KeyhingeError;
  assert(hasCode(error, ...expected), `${what} gave ${code}; expected ${expected.join(" or ")}. ${message}`);
  assert(!retryable, `${what} gave an error that is marked retryable. ${message}`);
}

/** The result of a call that a backend may turn down as `UNSUPPORTED`; undefined if it did. */
export function ifSupported<Result>(call: Promise<Result>): Promise<Result | undefined> {
  return call.catch((error: unknown) => {
    if (hasCode(error, "UNSUPPORTED")) return undefined;
    throw error;
  });
}

/** Asserts that bytes are the expected ones. */
export function sameBytes(actual: Uint8Array, expected: Uint8Array, what: string): void {
  assert(Buffer.compare(actual, expected) === 0, `${what} gave the wrong bytes.`);
}

/** A copy with one bit changed. */
export function flipped(bytes: Uint8Array, at: number = bytes.length >> 1): Buffer {
  const copy = Buffer.from(bytes);
  copy.writeUInt8(copy.readUInt8(at) ^ 1, at);
  return copy;
}

/** All that an iterable gives. */
export async function collect<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const all: Item[] = [];
  for await (const item of items) all.push(item);
  return all;
}

/** The algorithms that a key declares for one usage. */
export async function algorithmsOf(key: k.Key, usage: k.KeyUsage): Promise<k.Algorithm[]> {
  return (await key.info()).algorithms.filter((algorithm) => ALGORITHMS[algorithm].usage === usage);
}

/** Asserts that a result is a signature of the message: for `node:crypto` if it is public, and for the key. */
export async function assertSigned(key: k.Key, message: Uint8Array, signed: k.SignResult): Promise<void> {
  const { algorithm, version, signature, dsaEncoding } = signed;
  assert(typeof version === "string" && version !== "", "The signature names no version.");
  if (!algorithm.startsWith("HS")) {
    const publicKey = await key.publicKey({ version });
    assert(
      verifies(publicKey, algorithm, message, signature, dsaEncoding),
      `node:crypto does not accept the ${algorithm} signature of ${message.length} bytes.`,
    );
  }
  assert.equal(
    await key.verify(message, signed),
    true,
    `The key does not accept its ${algorithm} signature.`,
  );
}

/** A signature or a ciphertext, so that one case serves both usages. */
export type Product = k.SignResult | k.EncryptResult;

/** Signs the message or encrypts the secret. */
export function produce(key: k.Key, usage: k.KeyUsage, options?: k.VersionOptions): Promise<Product> {
  return usage === "sign" ? key.sign(MESSAGE, options) : key.encrypt(SECRET, options);
}

/** Whether a key verifies or decrypts a product, given all of it or only its bytes. */
export async function accepts(key: k.Key, product: Product, form: "result" | "bytes"): Promise<boolean> {
  if ("signature" in product) return key.verify(MESSAGE, form === "result" ? product : product.signature);
  try {
    const plaintext = await key.decrypt(form === "result" ? product : product.ciphertext);
    sameBytes(plaintext, SECRET, "decrypt");
    return true;
  } catch (error) {
    if (hasCode(error, "DECRYPTION_FAILED")) return false;
    throw error;
  }
}

/** Asserts that a key accepts a product in both forms. */
export async function assertAccepts(key: k.Key, product: Product, when: string): Promise<void> {
  for (const form of ["bytes", "result"] as const)
    assert(
      await accepts(key, product, form),
      `${when}, the key does not accept the ${form} of version ${product.version}.`,
    );
}

/** Asserts that a key can be used now, and gives what it made. */
export async function assertWorks(key: k.Key, usage: k.KeyUsage, when: string): Promise<Product> {
  const product = await produce(key, usage);
  await assertAccepts(key, product, when);
  return product;
}

/** What a key is for: signing, if it can. */
export async function usageOf(key: k.Key): Promise<k.KeyUsage> {
  return (await algorithmsOf(key, "sign")).length > 0 ? "sign" : "encrypt";
}
