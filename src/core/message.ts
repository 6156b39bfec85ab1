// The input of `sign` and `verify`, read once and hashed once.
import { createHash, type Hash, type Hmac } from "node:crypto";
import { ALGORITHMS, DIGEST_BYTES, type HashName, type SignatureAlgorithm } from "./algorithms.js";
import type { SignData } from "./backend.js";
import { isBytes, toBytes, wrongField } from "./bytes.js";
import type { Deadline } from "./deadline.js";
import { KeyhingeError } from "./errors.js";
import { fileError } from "./files.js";
import type { SignInput } from "./types.js";

/** A stream up to this size is kept whole, since `node:crypto` is much faster with the message at hand. */
const MAX_KEPT_STREAM = 1024 * 1024;

/** The message itself, or digests of it. */
export class Message {
  readonly bytes: Uint8Array | undefined;
  #digests: Partial<Record<HashName, Uint8Array>> | undefined;

  constructor(bytes: Uint8Array | undefined, digests?: Partial<Record<HashName, Uint8Array>>) {
    this.bytes = bytes;
    this.#digests = digests;
  }

  /** What a backend signs under this algorithm, or undefined if what we have does not serve it. */
  dataFor(algorithm: SignatureAlgorithm): SignData | undefined {
    const { prehashed, hash = "sha512" } = ALGORITHMS[algorithm];
    return this.bytes || (prehashed && this.#digests?.[hash]) ? new LazyDigest(this, hash) : undefined;
  }

  /** The digest, made at most once. */
  digest(hash: HashName): Uint8Array {
    this.#digests ??= {};
    this.#digests[hash] ??= createHash(hash)
      .update(this.bytes as Uint8Array)
      .digest();
    return this.#digests[hash];
  }
}

class LazyDigest implements SignData {
  readonly message: Uint8Array | undefined;
  readonly #source: Message;
  readonly #hash: HashName;

  constructor(source: Message, hash: HashName) {
    this.message = source.bytes;
    this.#source = source;
    this.#hash = hash;
  }

  get digest(): Uint8Array {
    return this.#source.digest(this.#hash);
  }
}

/** Whether an input is a stream. */
export function isStream(input: unknown): input is AsyncIterable<Uint8Array> {
  return typeof input === "object" && input !== null && Symbol.asyncIterator in input;
}

/** An input that is not a stream. */
export function messageOf(input: SignInput): Message {
  if (typeof input === "string" || isBytes(input)) return new Message(toBytes(input, "The input"));
  const digest = (input as { digest?: unknown } | undefined)?.digest;
  if (!isBytes(digest)) {
    throw wrongField(
      "The input",
      "a Uint8Array, a string, an async iterable of bytes or { digest: Uint8Array }",
      input,
      "digest",
    );
  }
  const hash = (Object.keys(DIGEST_BYTES) as HashName[]).find((name) => DIGEST_BYTES[name] === digest.length);
  return new Message(undefined, hash ? { [hash]: digest } : {});
}

/** The error for a digest that does not serve an algorithm. */
export function unfitDigest(algorithm: SignatureAlgorithm): KeyhingeError {
  const { prehashed, hash = "sha512" } = ALGORITHMS[algorithm];
  if (!prehashed) {
    return new KeyhingeError(
      "UNSUPPORTED",
      `${algorithm} works on the message, not on a digest. Pass the message.`,
    );
  }
  return new KeyhingeError(
    "INVALID_ARGUMENT",
    `${algorithm} takes a ${hash} digest of ${DIGEST_BYTES[hash]} bytes, and this one has another length. Pass the raw digest, or the algorithm that fits it.`,
  );
}

/** The error for a message that must be passed whole and is too long. */
export function messageTooLong(algorithm: SignatureAlgorithm, maxBytes: number): KeyhingeError {
  return new KeyhingeError(
    "LIMIT_EXCEEDED",
    `${algorithm} needs the whole message, which this backend limits to ${maxBytes} bytes. Use an RSA or ECDSA key, which signs any size.`,
  );
}

/**
 * Guards a stream while it waits to be read. A Node stream whose file is missing emits an error at once,
 * which would end the process; and one that is never read would keep its file open.
 */
export async function holdingStreams<T>(inputs: readonly unknown[], work: () => Promise<T>): Promise<T> {
  const streams = inputs.filter(isStream) as Partial<NodeJS.ReadStream>[];
  for (const stream of streams) stream.on?.("error", () => {});
  try {
    return await work();
  } finally {
    for (const stream of streams) stream.destroy?.();
  }
}

/** How to take in a stream that proves too long to keep. */
export type Overflow =
  { hashes: readonly HashName[] } | { macs: () => Promise<Hmac[]> } | { maxBytes: number };

/** Reads a stream to its end with the call's clock stopped. A long one goes to `overflow` in flat memory. */
export async function readStream(
  stream: AsyncIterable<Uint8Array>,
  algorithm: SignatureAlgorithm,
  overflow: Overflow,
  call: Deadline,
): Promise<Message> {
  const limit = "maxBytes" in overflow ? overflow.maxBytes : MAX_KEPT_STREAM;
  const kept: Buffer[] = [];
  let size = 0;
  let sinks: (Hash | Hmac)[] | undefined;
  await call.withoutDeadline(async () => {
    for await (const item of withReadErrors(stream)) {
      call.throwIfEnded();
      const chunk = toBytes(item, "Each chunk of the stream");
      size += chunk.length;
      if (size <= limit) {
        // Copied, because a source may fill the same buffer again.
        kept.push(Buffer.from(chunk));
        continue;
      }
      if ("maxBytes" in overflow) throw messageTooLong(algorithm, limit);
      sinks ??= "macs" in overflow ? await overflow.macs() : overflow.hashes.map((hash) => createHash(hash));
      for (const part of [...kept.splice(0), chunk]) for (const sink of sinks) sink.update(part);
    }
  });
  if (!sinks) return new Message(Buffer.concat(kept));
  const hashes = "hashes" in overflow ? overflow.hashes : [];
  return new Message(
    undefined,
    Object.fromEntries(hashes.map((hash, index) => [hash, sinks?.[index]?.digest()])),
  );
}

/** A stream whose failures are `KeyhingeError`s. */
export async function* withReadErrors(stream: AsyncIterable<unknown>): AsyncGenerator<unknown> {
  try {
    yield* stream;
  } catch (error) {
    if (error instanceof KeyhingeError) throw error;
    const { path } = stream as { path?: unknown };
    if (typeof path === "string") throw fileError(error, "read", path);
    throw new KeyhingeError("INVALID_ARGUMENT", "The input stream failed. See this error's cause.", {
      cause: error,
    });
  }
}
