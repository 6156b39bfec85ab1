// Gets the file key out of a header with the caller's keys, and says truly why when it cannot.
import type { Key } from "../../core/api.js";
import { hasCode, KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import type { CallOptions } from "../../core/types.js";
import { type Context, contextTag, NO_CONTEXT, wrongContext } from "./context.js";
import { damaged } from "./damage.js";
import { type KeyStanza, keyStanzasOf, recipientOf, unwrapWithKey } from "./key-stanza.js";
import { FILE_KEY_BYTES } from "./primitives.js";
import { firstAnswer } from "./staggered.js";
import type { Stanza } from "./stanza.js";
import { type Identity, unwrapWithIdentities } from "./x25519.js";

const MAX_LISTED_RECIPIENTS = 8;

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
  #refusal: KeyhingeError | undefined;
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
    return fileKey && this.#accepts(fileKey) ? fileKey : undefined;
  }

  /** The stanzas that name a key and that it opens. One key has many URIs: failing those, any that it opens. */
  async *withKey(key: Key, call: CallOptions, { tryOthers = true } = {}): AsyncGenerator<Opened> {
    const usable = this.#ours.filter(({ algorithm }) => algorithm);
    const named = usable.filter(({ uri }) => uri === key.uri);
    for (const candidate of new Set([...named, ...usable])) {
      if (!tryOthers && candidate.uri !== key.uri) return;
      let fileKey: Uint8Array;
      try {
        fileKey = await unwrapWithKey(key, candidate, this.#context, call);
      } catch (error) {
        if (hasCode(error, "ABORTED")) throw error;
        if (hasCode(error, "DECRYPTION_FAILED", "UNSUPPORTED", "LIMIT_EXCEEDED")) {
          if (candidate.uri === key.uri) this.#refusal ??= error;
          continue;
        }
        if (!this.failures.has(key) || isOutage(error)) this.failures.set(key, error);
        // These two may concern only the version that this stanza names.
        if (hasCode(error, "KEY_DISABLED", "INVALID_ARGUMENT")) continue;
        return;
      }
      if (!this.#accepts(fileKey)) continue;
      if (candidate.uri === key.uri) tryOthers = false;
      yield { stanza: candidate.stanza, uri: candidate.uri, fileKey };
    }
  }

  /** Why nothing opened the file. A key that could not be asked might have, so its failure comes first. */
  failure(): unknown {
    if (this.#altered) return damaged("header", "it does not match its MAC");
    const failures = [...this.failures.values()];
    if (failures.length > 0) return failures.find(isOutage) ?? failures[0];
    const names = [...new Set(this.#stanzas.map(recipientOf).map(({ key, type }) => quote(key ?? type)))];
    const more = names.length > MAX_LISTED_RECIPIENTS ? " and more" : "";
    const listed = names.slice(0, MAX_LISTED_RECIPIENTS).join(", ") + more;
    const message = `None of the given keys opens the file, which says that it is for ${listed}. ${this.#advice()}`;
    return new KeyhingeError("DECRYPTION_FAILED", message, { cause: this.#refusal });
  }

  #advice(): string {
    if (this.#stanzas[0]?.type === "scrypt") return "That is a passphrase: use `age --decrypt`.";
    if (!this.#refusal) return `Give one of those${this.#context ? ", with the file's context" : ""}.`;
    if (this.#refusal.code !== "DECRYPTION_FAILED") return this.#refusal.message;
    const causes = "the key was made anew under that name, or the header is damaged";
    return `One was given, so ${this.#context ? "the context is wrong, " : ""}${causes}.`;
  }

  #tags(): string[] {
    return this.#ours.length > 0 ? this.#ours.map((ours) => ours.contextTag) : [NO_CONTEXT];
  }

  #accepts(fileKey: Uint8Array): boolean {
    if (fileKey.length !== FILE_KEY_BYTES) return false;
    if (!this.#authentic(fileKey)) {
      this.#altered = true;
      return false;
    }
    const tags = this.#tags();
    if (!tags.includes(contextTag(fileKey, this.#context)))
      throw wrongContext(tags[0] as string, this.#context);
    return true;
  }
}

/** Whether a backend could not be reached, or would not answer just now. */
export function isOutage(error: unknown): boolean {
  return hasCode(error, "UNAVAILABLE", "TIMEOUT", "THROTTLED");
}
