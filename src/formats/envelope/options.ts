import type { Key } from "../../core/api.js";
import { Deadline } from "../../core/deadline.js";
import { KeyhingeError } from "../../core/errors.js";
import { CALL_OPTIONS, checkOptionNames } from "../../core/options.js";
import type { CallOptions } from "../../core/types.js";
import { keysOf } from "../key-arguments.js";
import { type Context, parseContext } from "./context.js";
import { type Identity, parseIdentities, parseRecipients } from "./x25519.js";

/** One key, or any number. */
export type Keys = Key | readonly Key[];

/** What every operation on a file takes. `timeout` is for each call on a key, and `signal` for all the work. */
interface FileOptions extends CallOptions {
  /** What the file is for, such as `{ tenant: "7" }`. It is not stored, and decryption needs the same. */
  context?: Readonly<Record<string, string>>;
}

/** Options of `encrypt` and `encryptStream`. */
export interface EncryptOptions extends FileOptions {
  /** `age1…` keys that open the file too. Each string is one key, or the text of a recipients file. */
  recipients?: string | readonly string[];
  /** Write ASCII armor. Decryption tells the form by itself. */
  armor?: boolean;
}

/** Options of `decrypt` and `decryptStream`. */
export interface DecryptOptions extends FileOptions {
  /** `AGE-SECRET-KEY-1…` keys to try. Each string is one key, or the text of an identity file. */
  identities?: string | readonly string[];
}

/** A caller's keys and options, checked. */
export interface Arguments {
  readonly keys: readonly Key[];
  readonly context: Context | undefined;
  readonly recipients: readonly Buffer[];
  readonly identities: readonly Identity[];
  readonly call: CallOptions;
}

/** Checks what a caller gave. `names` are the options that this operation has besides the common ones. */
export async function parseArguments(
  given: Keys,
  options: EncryptOptions & DecryptOptions,
  names: readonly string[],
): Promise<Arguments> {
  checkOptionNames(options, [...CALL_OPTIONS, "context", ...names]);
  const { signal, timeout } = options;
  // Refuses a malformed signal or timeout, and one that has aborted, even where no key will be called.
  await new Deadline(timeout ?? Infinity, signal).run(async () => {});
  const keys = keysOf(given);
  const recipients = await parseRecipients(options.recipients);
  const identities = await parseIdentities(options.identities);
  const [instead, others] = names.includes("identities")
    ? ["identities", identities]
    : ["recipients", recipients];
  if (keys.length + others.length === 0)
    throw new KeyhingeError("INVALID_ARGUMENT", `No key was given. Pass at least one, or ${instead}.`);
  return { keys, context: parseContext(options.context), recipients, identities, call: { signal, timeout } };
}
