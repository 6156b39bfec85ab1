import type { Key } from "../../core/api.js";
import { wrongType } from "../../core/bytes.js";
import { hasCode, isOutage, KeyhingeError, reworded } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { keysOf, listOf } from "../key-arguments.js";
import { assemble, wrapForAll } from "./encrypt.js";
import { formatHeader, type Header, macCheck, readHeader } from "./header.js";
import { checkKeyCount, keyStanzasOf, type Recipient, recipientOf, unwrapWithKey } from "./key-stanza.js";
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
import { type Opened, Unlocker } from "./unlock.js";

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
    checkRemaining(stanzas, given);
    if (removed.size > 0) await checkTargets(targets, added, fileKey, given);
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
    for await (const found of unlocker.withKey(key, call, { namedOnly: !leaving })) opened.push(found);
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

function checkRemaining(stanzas: readonly Stanza[], { context }: Arguments): void {
  const ours = keyStanzasOf(stanzas);
  checkKeyCount(ours.length);
  if (stanzas.length > 0 && (ours.length > 0 || !context)) return;
  const loss =
    stanzas.length === 0
      ? "Nobody could open the file any more"
      : "The file would lose its context, which is bound to keys and not to age recipients";
  throw new KeyhingeError("INVALID_ARGUMENT", `${loss}. Drop less, or name a key to move it to.`);
}

/**
 * RSA wraps in this process, so nothing has yet shown that a new key can unwrap. A denial passes: a migration
 * may have the right to encrypt only, and a policy can be changed.
 */
async function checkTargets(
  targets: readonly Key[],
  added: readonly Stanza[],
  fileKey: Uint8Array,
  { context, call }: Arguments,
): Promise<void> {
  const unable: KeyhingeError[] = [];
  for (const [index, ours] of keyStanzasOf(added).entries()) {
    const key = targets[index] as Key;
    try {
      if (Buffer.compare(await unwrapWithKey(key, ours, context, call), fileKey) !== 0)
        throw new KeyhingeError("INTEGRITY", `${quote(key.uri)} unwrapped to other bytes. Use another key.`);
    } catch (error) {
      if (hasCode(error, "UNSUPPORTED")) unable.push(error);
      else if (hasCode(error, "DECRYPTION_FAILED", "INTEGRITY"))
        throw reworded(
          error,
          `A new key does not open what it wrapped, so the file was not moved. ${error.message}`,
        );
      else if (!hasCode(error, "PERMISSION_DENIED")) throw error;
    }
  }
  const [first] = unable;
  if (!first || unable.length < targets.length) return;
  throw reworded(
    first,
    `No new key can open the file here, so it was not moved. ${first.message} Or add the new key beside the old one, and drop that once the new one has opened a file.`,
  );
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
