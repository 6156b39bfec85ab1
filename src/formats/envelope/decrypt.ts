import { macCheck, readHeader } from "./header.js";
import { type DecryptOptions, type Keys, parseArguments } from "./options.js";
import { decryptPayload, readNonce } from "./payload.js";
import { collect, openFile, type Source, transforming } from "./source.js";
import { Unlocker } from "./unlock.js";

/**
 * Decrypts an age file, binary or armored, with whichever of `keys` opens it. Nothing else is contacted.
 *
 * @example
 * const report = await decrypt(awsKey, file, { context: { tenant: "7" } });
 */
export function decrypt(keys: Keys, data: Source, options?: DecryptOptions): Promise<Buffer> {
  return collect(decryptStream(keys, data, options));
}

/**
 * Like {@link decrypt}, in flat memory. Every chunk is authentic, but only a stream that ends without an
 * error was the whole file.
 */
export function decryptStream(
  keys: Keys,
  data: Source,
  options: DecryptOptions = {},
): AsyncGenerator<Buffer> {
  return transforming(data, options, async function* (file) {
    const given = await parseArguments(keys, options, ["identities"]);
    const { reader } = await openFile(file);
    const header = await readHeader(reader);
    const nonce = await readNonce(reader);
    const unlocker = new Unlocker(header.stanzas, given.context, macCheck(header));
    const fileKey = await unlocker.withAny(given.identities, given.keys, given.call);
    if (!fileKey) throw unlocker.failure();
    yield* decryptPayload(fileKey, nonce, reader.rest());
  });
}
