// Passwords for encrypted key data: when to ask, which spellings to try, and how much work a file may demand.
import { hash } from "node:crypto";
import { KeyhingeError } from "../core/errors.js";
import { damaged } from "./contents.js";

/** Of PBKDF2 and its forerunners, in one derivation. Tools choose up to about a million. */
const MAX_ITERATIONS = 5_000_000;

/** Of all derivations in one file. A PFX has three. */
const MAX_TOTAL_ITERATIONS = 4 * MAX_ITERATIONS;

/** Up to here, trying the empty password is quicker than asking for one. */
const CHEAP_ITERATIONS = 20_000;
const MAX_DERIVED_KEYS = 1000;

/** One spelling of a password. */
export interface Password {
  readonly bytes: Buffer;
  /** As PKCS#12 hashes it: UTF-16, big-endian, with a final zero. */
  readonly bmp: Buffer;
}

/** Keys derived from passwords, kept so that files with one salt cost one derivation. */
export class DerivedKeys {
  readonly #keys = new Map<string, Promise<Buffer>>();

  /** The result of `derive`, which `inputs` must determine. */
  get(inputs: (string | number | Buffer)[], derive: () => Promise<Buffer>): Promise<Buffer> {
    const id = hash("sha256", JSON.stringify(inputs));
    const known = this.#keys.get(id);
    if (known) return known;
    const key = derive();
    key.catch(() => this.#keys.delete(id));
    this.#keys.set(id, key);
    if (this.#keys.size > MAX_DERIVED_KEYS) this.#keys.delete(this.#keys.keys().next().value as string);
    return key;
  }

  /** Lets go of them all. */
  clear(): void {
    this.#keys.clear();
  }
}

/** Something that a password opens. Its parameters have been checked, and no work has been done yet. */
export interface Locked<Result> {
  /** The work of one attempt, in iterations of a hash. */
  readonly cost: number;
  /** Undefined for the wrong password. */
  open(password: Password, derived: DerivedKeys): Promise<Result | undefined>;
}

/** Opens the locked parts of one file. */
export class Unlocker {
  readonly #ask: (() => Promise<string | undefined>) | undefined;
  readonly #derived: DerivedKeys;
  #asked: Promise<string | undefined> | undefined;
  #lastGood: Password | undefined;

  constructor(ask?: () => Promise<string | undefined>, derived: DerivedKeys = new DerivedKeys()) {
    this.#ask = ask;
    this.#derived = derived;
  }

  /** Opens `locked`, or throws `BAD_PASSWORD`. `what` names it in the middle of a sentence. */
  async open<Result>(what: string, locked: Locked<Result>): Promise<Result> {
    const opensOtherParts = this.#lastGood !== undefined;
    for await (const password of this.#candidates(locked.cost)) {
      const result = await locked.open(password, this.#derived);
      if (result === undefined) continue;
      this.#lastGood = password;
      return result;
    }
    throw new KeyhingeError("BAD_PASSWORD", refusal(what, await this.#asked, opensOtherParts));
  }

  async *#candidates(cost: number): AsyncGenerator<Password> {
    // Tools disagree on whether the empty password has its final zero.
    const empty = [spelled(""), { bytes: Buffer.alloc(0), bmp: Buffer.alloc(0) }];
    if (this.#lastGood) yield this.#lastGood;
    if (cost <= CHEAP_ITERATIONS) yield* empty;
    this.#asked ??= this.#ask?.();
    const text = await this.#asked;
    if (text) yield* spellings(text);
    if (cost > CHEAP_ITERATIONS) yield* empty;
  }
}

function refusal(what: string, password: string | undefined, opensOtherParts: boolean): string {
  if (password === undefined)
    return `A password is needed for ${what}. Pass the password option, or add password-env or password-file to the URI.`;
  if (opensOtherParts)
    return `The password opens a part of the file, but not ${what}. Export it again under one password.`;
  const wrong = `The password does not open ${what}.`;
  if (password === "") return `${wrong} It is empty: check where it comes from.`;
  if (password.includes("\ufffd")) return `${wrong} It is not valid UTF-8: save it in that encoding.`;
  if (password !== password.trim())
    return `${wrong} It starts or ends with a space or a line end: check that it should.`;
  return `${wrong} Check the password; if it is right, the file is damaged.`;
}

/** A password in one encoding; by default the one that is written. */
export function spelled(text: string, encoding: "utf8" | "latin1" = "utf8", wide: string = text): Password {
  return { bytes: Buffer.from(text, encoding), bmp: Buffer.from(`${wide}\0`, "utf16le").swap16() };
}

/** The bytes that a password with accents became depend on the keyboard, the code page and the tool. */
function spellings(text: string): Password[] {
  if (Buffer.byteLength(text) === text.length) return [spelled(text)];
  const composed = text.normalize("NFC");
  return [
    ...[...new Set([text, composed, text.normalize("NFD")])].map((form) => spelled(form)),
    // OpenSSL before 1.1 widened each byte of the UTF-8.
    spelled(text, "utf8", Buffer.from(text).toString("latin1")),
    ...(/[\u0100-\uffff]/.test(composed) ? [] : [spelled(composed, "latin1")]),
  ];
}

/** A file's iteration count, refused at once if it would take too long. */
export function checkedIterations(count: unknown): number {
  if (typeof count !== "number" || count < 1 || Math.floor(count) !== count)
    throw damaged("The key's encryption");
  if (count > MAX_ITERATIONS) throw tooCostly(`${MAX_ITERATIONS} iterations`);
  return count;
}

/** Refuses a file whose parts are each within the limit, but too many. */
export function checkTotalCost(parts: readonly Pick<Locked<unknown>, "cost">[]): void {
  const total = parts.reduce((sum, { cost }) => sum + cost, 0);
  if (total > MAX_TOTAL_ITERATIONS) throw tooCostly(`${MAX_TOTAL_ITERATIONS} iterations in all`);
}

/** The error for a key derivation that is past `limit`. */
export function tooCostly(limit: string): KeyhingeError {
  return new KeyhingeError(
    "LIMIT_EXCEEDED",
    `The file's password derivation is past the limit of ${limit}. If you trust the file, export it again at a lower cost.`,
  );
}

/** The error for a cipher, hash or derivation that is not read here. It must never pass for a wrong password. */
export function unsupportedProtection(name: string): KeyhingeError {
  return new KeyhingeError(
    "UNSUPPORTED",
    `The file is protected with ${name}, which is not supported. Export it again with AES-256 and SHA-256.`,
  );
}
