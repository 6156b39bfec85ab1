// Gets the file key out of a header with the caller's keys, and says truly why when it cannot.
import type { Key } from "../../core/api.js";
import { hasCode, isOutage, KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import type { CallOptions } from "../../core/types.js";
import { type Context, contextTag, NO_CONTEXT, wrongContext } from "./context.js";
import { damaged } from "./damage.js";
import {
  type KeyStanza,
  keyStanzasOf,
  MAX_KEY_STANZAS,
  recipientOf,
  unwrapWithKey,
  withoutVersion,
} from "./key-stanza.js";
import { FILE_KEY_BYTES } from "./primitives.js";
import { firstAnswer } from "./staggered.js";
import type { Stanza } from "./stanza.js";
import { type Identity, unwrapWithIdentities } from "./x25519.js";

const MAX_LISTED_RECIPIENTS = 8;

/** A key's ways of saying that a stanza is not its own. */
const REFUSALS = ["DECRYPTION_FAILED", "UNSUPPORTED", "LIMIT_EXCEEDED"] as const;

/** A stanza, and the authentic file key that came out of it. */
export interface Opened {
  readonly stanza: Stanza;
  readonly uri: string;
  readonly fileKey: Uint8Array;
}

/** One attempt to open one header. */
export class Unlocker {
  /** What kept a key from giving an answer, such as an outage. */
  readonly failures = new Map<Key, unknown>();
  readonly #stanzas: readonly Stanza[];
  readonly #ours: readonly KeyStanza[];
  readonly #context: Context | undefined;
  readonly #authentic: (fileKey: Uint8Array) => boolean;
  /** A key's answer to a stanza that names it, and so should have opened. */
  #refusal: { error: KeyhingeError; version: string } | undefined;
  /** The tag of a stanza that opened, and is bound to another context than others in the file. */
  #otherTag: string | undefined;
  #altered = false;

  constructor(
    stanzas: readonly Stanza[],
    context: Context | undefined,
    authentic: (fileKey: Uint8Array) => boolean,
  ) {
    this.#stanzas = stanzas;
    this.#ours = keyStanzasOf(stanzas);
    this.#context = context;
    this.#authentic = authentic;
    const tags = this.#tags();
    if (tags.every((tag) => (tag === NO_CONTEXT) === (context !== undefined)))
      throw wrongContext(tags[0] as string, context);
  }

  /** The file key, from whichever identity or key gives it first. */
  async withAny(
    identities: readonly Identity[],
    keys: readonly Key[],
    call: CallOptions,
  ): Promise<Uint8Array | undefined> {
    const local = this.withIdentities(identities);
    if (local) return local;
    const named = keys.filter((key) => this.#ours.some(({ uri }) => uri === key.uri));
    const firstOpened = async (key: Key, signal: AbortSignal): Promise<Uint8Array | undefined> => {
      for await (const { fileKey } of this.withKey(key, { ...call, signal })) return fileKey;
      return undefined;
    };
    return firstAnswer(new Set([...named, ...keys]), firstOpened, call.signal);
  }

  /** The file key, if an identity opens a stanza. */
  withIdentities(identities: readonly Identity[]): Uint8Array | undefined {
    const fileKey = unwrapWithIdentities(identities, this.#stanzas);
    return fileKey && this.#accepts(fileKey, undefined) ? fileKey : undefined;
  }

  /**
   * The stanzas that name a key and that it opens. URI and version are hints, as a key may have been renamed or
   * imported: failing those, it is any that it opens, and failing those, any that another of its versions opens.
   */
  async *withKey(key: Key, call: CallOptions, { namedOnly = false } = {}): AsyncGenerator<Opened> {
    const usable = this.#ours.filter(({ algorithm }) => algorithm);
    const named = usable.filter(({ uri }) => uri === key.uri);
    const candidates = [...new Set(namedOnly ? named : [...named, ...usable])].slice(0, MAX_KEY_STANZAS);
    const denied = new Set<KeyStanza>();
    let first: KeyStanza | undefined;
    for (const hinted of namedOnly ? [true] : [true, false]) {
      for (const candidate of candidates) {
        if (first?.uri === key.uri && candidate.uri !== key.uri) break;
        if (denied.has(candidate)) continue;
        let fileKey: Uint8Array;
        try {
          fileKey = await unwrapWithKey(
            key,
            hinted ? candidate : withoutVersion(candidate),
            this.#context,
            call,
          );
        } catch (error) {
          if (hasCode(error, "ABORTED")) throw error;
          // The search of all versions is a guess, and its refusals say less than the first answer did.
          if (hinted || isOutage(error)) this.#note(key, candidate, error);
          if (!mayConcernOneStanza(error)) return;
          if (hasCode(error, "PERMISSION_DENIED")) denied.add(candidate);
          continue;
        }
        if (!this.#accepts(fileKey, candidate.contextTag)) continue;
        first ??= candidate;
        yield { stanza: candidate.stanza, uri: candidate.uri, fileKey };
      }
      if (first) return;
    }
  }

  /** Why nothing opened the file. A key that could not be asked might have, so its failure comes first. */
  failure(): unknown {
    if (this.#altered) return damaged("header", "it does not match its MAC");
    if (this.#otherTag) return wrongContext(this.#otherTag, this.#context);
    const failures = [...this.failures.values()];
    if (failures.length > 0) return failures.find(isOutage) ?? failures[0];
    const names = [...new Set(this.#stanzas.map(recipientOf).map(({ key, type }) => quote(key ?? type)))];
    const more = names.length > MAX_LISTED_RECIPIENTS ? " and more" : "";
    const listed = names.slice(0, MAX_LISTED_RECIPIENTS).join(", ") + more;
    const message = `None of the given keys opens the file, which says that it is for ${listed}. ${this.#advice()}`;
    return new KeyhingeError("DECRYPTION_FAILED", message, { cause: this.#refusal?.error });
  }

  #note(key: Key, { uri, version }: KeyStanza, error: unknown): void {
    if (hasCode(error, ...REFUSALS)) {
      if (uri === key.uri) this.#refusal ??= { error, version };
    } else if (!this.failures.has(key) || isOutage(error)) this.failures.set(key, error);
  }

  #advice(): string {
    if (this.#stanzas[0]?.type === "scrypt") return "That is a passphrase: use `age --decrypt`.";
    if (!this.#refusal) return `Give one of those${this.#context ? ", with the file's context" : ""}.`;
    const { error, version } = this.#refusal;
    if (error.code !== "DECRYPTION_FAILED") return error.message;
    const causes = `its version ${quote(version)} is gone, the name now stands for another key, or the header is damaged`;
    const bound = this.#tags().some((tag) => tag !== NO_CONTEXT);
    return `One was given, so ${bound ? "the context is wrong, " : ""}${causes}.`;
  }

  #tags(): string[] {
    return this.#ours.length > 0 ? this.#ours.map((ours) => ours.contextTag) : [NO_CONTEXT];
  }

  /** Through the plugin, each stanza of a file may have its own context. One of age's own has none, so any will do. */
  #accepts(fileKey: Uint8Array, ownTag: string | undefined): boolean {
    if (fileKey.length !== FILE_KEY_BYTES) return false;
    if (!this.#authentic(fileKey)) {
      this.#altered = true;
      return false;
    }
    const tags = this.#tags();
    const tag = contextTag(fileKey, this.#context);
    if (!tags.includes(tag)) throw wrongContext(ownTag ?? (tags[0] as string), this.#context);
    if (ownTag === undefined || ownTag === tag) return true;
    this.#otherTag = ownTag;
    return false;
  }
}

/** A stanza names a version. And AWS denies access to a ciphertext of another account's or region's key. */
function mayConcernOneStanza(error: unknown): boolean {
  return hasCode(error, ...REFUSALS, "KEY_DISABLED", "INVALID_ARGUMENT", "PERMISSION_DENIED");
}
