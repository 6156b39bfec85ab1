// Gathers the signatures that many files need into one `signMany`, whatever format asks for them.
import { createHash } from "node:crypto";
import { ALGORITHMS, type HashName } from "../core/algorithms.js";
import { isStream } from "../core/message.js";
import type { Key, SignInput, SignOptions, SignResult } from "../index.js";

interface Request {
  input: SignInput;
  options: SignOptions | undefined;
  resolve(result: SignResult): void;
  reject(error: unknown): void;
}

/** Lets a few files work at a time. When each has either finished or asked for a signature, all are signed. */
export class OneApproval {
  readonly #key: Key;
  readonly #requests: Request[] = [];
  readonly #queue: (() => void)[] = [];
  #free: number;
  #unfinished: number;

  /** `run` must be called for every one of `files` without waiting for the others. */
  constructor(key: Key, files: number, atOnce: number) {
    this.#key = key;
    this.#unfinished = files;
    this.#free = atOnce;
  }

  /** Does one file's work, with a key whose `sign` waits for the other files. */
  async run<Result>(work: (key: Key) => Promise<Result>): Promise<Result> {
    await this.#enter();
    try {
      return await work({ ...this.#key, sign: (input, options) => this.#sign(input, options) });
    } finally {
      this.#unfinished--;
      this.#leave();
    }
  }

  async #sign(given: SignInput, options: SignOptions | undefined): Promise<SignResult> {
    // Read here, so that an unreadable file fails alone.
    const input = isStream(given) ? await this.#digest(given, options) : given;
    try {
      return await new Promise((resolve, reject) => {
        this.#requests.push({ input, options, resolve, reject });
        this.#leave();
      });
    } finally {
      await this.#enter();
    }
  }

  async #digest(stream: AsyncIterable<Uint8Array>, options: SignOptions | undefined): Promise<SignInput> {
    const { algorithm } = await this.#key.resolve({
      algorithm: options?.algorithm,
      version: options?.version,
    });
    if (!ALGORITHMS[algorithm].prehashed) return stream;
    const hash = createHash(ALGORITHMS[algorithm].hash as HashName);
    for await (const chunk of stream) hash.update(chunk);
    return { digest: hash.digest() };
  }

  async #enter(): Promise<void> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#queue.push(resolve));
  }

  #leave(): void {
    const next = this.#queue.shift();
    if (next) next();
    else this.#free++;
    if (this.#requests.length >= this.#unfinished) void this.#signAll(this.#requests.splice(0));
  }

  async #signAll(requests: Request[]): Promise<void> {
    const [first] = requests;
    if (!first) return;
    const alike = ({ options }: Request): boolean =>
      JSON.stringify(options) === JSON.stringify(first.options);
    const batch = requests.filter(alike);
    try {
      const results = await this.#key.signMany(
        batch.map(({ input }) => input),
        first.options,
      );
      for (const [index, { resolve }] of batch.entries()) resolve(results[index] as SignResult);
    } catch (error) {
      for (const { reject } of requests) reject(error);
      return;
    }
    await this.#signAll(requests.filter((request) => !alike(request)));
  }
}
