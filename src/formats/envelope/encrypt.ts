import { randomBytes } from "node:crypto";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { armor } from "./armor.js";
import { ByteReader } from "./byte-reader.js";
import { formatHeader } from "./header.js";
import { checkKeyCount, wrapForKey } from "./key-stanza.js";
import { type Arguments, type EncryptOptions, type Keys, parseArguments } from "./options.js";
import { encryptPayload } from "./payload.js";
import { FILE_KEY_BYTES } from "./primitives.js";
import { collect, type Source, transforming } from "./source.js";
import type { Stanza } from "./stanza.js";
import { wrapForRecipient } from "./x25519.js";

/**
 * Encrypts data as an age file that any one of `keys` opens. If one of them fails, so does the call.
 *
 * @example
 * const file = await encrypt([vaultKey, awsKey], report, { context: { tenant: "7" } });
 */
export function encrypt(keys: Keys, data: Source, options?: EncryptOptions): Promise<Buffer> {
  return collect(encryptStream(keys, data, options));
}

/**
 * Like {@link encrypt}, in flat memory.
 *
 * @example
 * await pipeline(encryptStream(key, createReadStream("db.dump")), createWriteStream("db.dump.age"));
 */
export function encryptStream(
  keys: Keys,
  data: Source,
  options: EncryptOptions = {},
): AsyncGenerator<Buffer> {
  return transforming(data, options, async function* (plaintext) {
    const given = await parseArguments(keys, options, ["recipients", "armor"]);
    const { armor: armored = false } = options;
    if (typeof armored !== "boolean") throw wrongType("armor", "a boolean", armored);
    if (given.context && given.keys.length === 0)
      throw new KeyhingeError(
        "INVALID_ARGUMENT",
        "A context is bound to keys, not to age recipients. Add a key, or leave the context out.",
      );
    // An input that cannot be read fails before a key is called or a byte comes out.
    const reader = new ByteReader(plaintext);
    await reader.peek(1);
    const fileKey = randomBytes(FILE_KEY_BYTES);
    const header = formatHeader(await wrapForAll(given, fileKey), fileKey);
    yield* assemble(header, encryptPayload(fileKey, reader.rest()), armored);
  });
}

/** A stanza for each key, then one for each recipient. */
export async function wrapForAll(
  { keys, recipients, context, call }: Omit<Arguments, "identities">,
  fileKey: Uint8Array,
): Promise<Stanza[]> {
  checkKeyCount(keys.length);
  const native = recipients.map((recipient) => wrapForRecipient(recipient, fileKey));
  return [...(await Promise.all(keys.map((key) => wrapForKey(key, fileKey, context, call)))), ...native];
}

/** A whole file. */
export function assemble(
  header: Buffer,
  payload: AsyncIterable<Buffer>,
  armored: boolean,
): AsyncIterable<Buffer> {
  const file = (async function* () {
    yield header;
    yield* payload;
  })();
  return armored ? armor(file) : file;
}
