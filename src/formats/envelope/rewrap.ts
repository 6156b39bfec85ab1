import type { Key } from "../../core/api.js";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { keysOf, listOf } from "../key-arguments.js";
import { assemble, wrapForAll } from "./encrypt.js";
import { formatHeader, type Header, macCheck, readHeader } from "./header.js";
import { keyStanzasOf, type Recipient, recipientOf } from "./key-stanza.js";
import {
  type Arguments,
  type DecryptOptions,
  type EncryptOptions,
  type Keys,
  parseArguments,
} from "./options.js";
import { readNonce } from "./payload.js";
import { collect, openFile, type Source, transforming } from "./source.js";
import type { Stanza } from "./stanza.js";
import { isOutage, type Opened, Unlocker } from "./unlock.js";

/** Who could open a file before `rewrap`, and who can after it. */
export interface RecipientChanges {
  kept: Recipient[];
  removed: Recipient[];
  added: Recipient[];
}

/** Options of `rewrap` and `rewrapStream`. */
export interface RewrapOptions extends DecryptOptions, Pick<EncryptOptions, "recipients"> {
  /** The keys that take the place of the given ones. By default those themselves, at their newest version. */
  to?: Keys;
  /** Other recipients to remove: a key's URI as the file has it, or a stanza type such as `X25519`. */
  drop?: string | readonly string[];
  /** Told the changes before the first byte comes out. */
  onChanges?: (changes: RecipientChanges) => void;
}

/**
 * Gives the file with a new header and the same payload. The stanzas that `keys` open are replaced by ones
 * for `to`. Every other recipient stays, unless `drop` names it.
 *
 * @example
 * const moved = await rewrap(vaultKey, file, { to: awsKey });
 */
export function rewrap(keys: Keys, data: Source, options?: RewrapOptions): Promise<Buffer> {
  return collect(rewrapStream(keys, data, options));
}

/** Like {@link rewrap}, in flat memory. */
export function rewrapStream(keys: Keys, data: Source, options: RewrapOptions = {}): AsyncGenerator<Buffer> {
  return transforming(data, options, async function* (file) {
    const given = await parseArguments(keys, options, [
      "identities",
      "recipients",
      "to",
      "drop",
      "onChanges",
    ]);
    const to = options.to === undefined ? undefined : keysOf(options.to);
    if (to?.length === 0 && given.recipients.length === 0)
      throw new KeyhingeError("INVALID_ARGUMENT", "to is empty. Name a key or a recipient, or leave it out.");
    const { reader, armored } = await openFile(file);
    const header = await readHeader(reader);
    const nonce = await readNonce(reader);
    const dropped = stanzasToDrop(header.stanzas, options.drop);
    const { fileKey, owned } = await openOwnStanzas(header, given, to ?? []);

    const removed = new Set([...owned.values(), dropped].flat());
    const kept = header.stanzas.filter((stanza) => !removed.has(stanza));
    const targets =
      to ?? [...owned.keys()].filter((key) => !owned.get(key)?.some((own) => dropped.includes(own)));
    const added = await wrapForAll({ ...given, keys: targets }, fileKey);
    const stanzas = [...added, ...kept];
    if (stanzas.length === 0)
      throw new KeyhingeError(
        "INVALID_ARGUMENT",
        "Nobody could open the file any more. Drop less, or name a key to move it to.",
      );
    keyStanzasOf(stanzas);
    const newHeader = Buffer.concat([formatHeader(stanzas, fileKey), nonce]);
    options.onChanges?.({
      kept: kept.map(recipientOf),
      removed: [...removed].map(recipientOf),
      added: added.map(recipientOf),
    });
    yield* assemble(newHeader, copies(reader.rest()), armored);
  });
}

/** A URI proves nothing, since two servers may each have a key of that name. Opening a stanza does. */
async function openOwnStanzas(
  header: Header,
  { keys, identities, context, call }: Arguments,
  to: readonly Key[],
): Promise<{ fileKey: Uint8Array; owned: Map<Key, Stanza[]> }> {
  const unlocker = new Unlocker(header.stanzas, context, macCheck(header));
  const owned = new Map<Key, Stanza[]>();
  let fileKey = unlocker.withIdentities(identities);
  for (const key of new Set([...keys, ...to])) {
    const leaving = keys.includes(key);
    const opened: Opened[] = [];
    // A target that is in the file already is replaced, so that an interrupted migration can be run again.
    for await (const found of unlocker.withKey(key, call, { tryOthers: leaving })) opened.push(found);
    // Going on could leave a key in the file that the caller believes gone. A target need not decrypt.
    const failure = unlocker.failures.get(key);
    if (leaving && failure && (opened.length === 0 || isOutage(failure))) throw failure;
    const [first] = opened;
    if (!first) continue;
    fileKey = first.fileKey;
    // One key may have copies in several clouds. If it is unclear which this is, none may lose the file.
    owned.set(key, opened.every(({ uri }) => uri === first.uri) ? opened.map(({ stanza }) => stanza) : []);
  }
  if (!fileKey) throw unlocker.failure();
  return { fileKey, owned };
}

function stanzasToDrop(stanzas: readonly Stanza[], drop: RewrapOptions["drop"]): Stanza[] {
  const names = stanzas.map(recipientOf).map(({ key, type }) => key ?? type);
  return listOf(drop).flatMap((name) => {
    if (typeof name !== "string") throw wrongType("Each entry of drop", "a string", name);
    if (names.includes(name)) return stanzas.filter((_, index) => names[index] === name);
    throw new KeyhingeError(
      "NOT_FOUND",
      `The file has no recipient ${quote(name)} to drop. It has ${[...new Set(names)].slice(0, 16).map(quote).join(", ")}.`,
    );
  });
}

/** The source may fill its blocks again while the caller still holds them. */
async function* copies(blocks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  for await (const block of blocks) yield Buffer.from(block);
}
