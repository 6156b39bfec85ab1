// The second phases of recipient-v1 and identity-v1, from the C2SP age-plugin specification.
import { hasCode } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import type { Context } from "../../formats/envelope/context.js";
import { type KeyStanza, keyStanzasOf, wrapForKey } from "../../formats/envelope/key-stanza.js";
import type { Stanza } from "../../formats/envelope/stanza.js";
import { Unlocker } from "../../formats/envelope/unlock.js";
import type { Key } from "../../index.js";
import { describeFailure } from "../failures.js";
import type { Client } from "./client.js";
import { decodeReference, type Kind } from "./references.js";

/** A recipient or an identity. */
interface Party {
  /** How an `error` command names it. */
  readonly blame: readonly string[];
  readonly uri: string;
  readonly context: Context | undefined;
}

const messageOf = (error: unknown): string => printable(describeFailure(error).message);

async function fail(client: Client, blame: readonly string[], error: unknown): Promise<undefined> {
  await client.send("error", blame, messageOf(error));
}

/** Undefined after an error, since one invalid party stops the work for all. */
async function partiesOf(
  client: Client,
  commands: readonly Stanza[],
  kinds: readonly Kind[],
): Promise<Party[] | undefined> {
  const parties: Party[] = [];
  for (const kind of kinds) {
    for (const [index, { args }] of commands.filter(({ type }) => type === `add-${kind}`).entries()) {
      const blame = [kind, String(index)];
      try {
        const { key, context } = decodeReference(kind, args[0] ?? "");
        parties.push({ blame, uri: key, context });
      } catch (error) {
        return fail(client, blame, error);
      }
    }
  }
  return parties;
}

/** `recipient-v1`: every file key for every party, or no stanza at all. */
export async function wrapFileKeys(client: Client, commands: readonly Stanza[]): Promise<void> {
  const parties = await partiesOf(client, commands, ["recipient", "identity"]);
  const fileKeys = commands.filter(({ type }) => type === "wrap-file-key");
  const wrapped: [file: string, Stanza][] = [];
  for (const { blame, uri, context } of parties ?? []) {
    try {
      const key = await client.openKey(uri);
      for (const [file, { body }] of fileKeys.entries())
        wrapped.push([String(file), await wrapForKey(key, body, context, {})]);
    } catch (error) {
      return fail(client, blame, error);
    }
  }
  for (const [file, { type, args, body }] of wrapped)
    await client.send("recipient-stanza", [file, type, ...args], body);
}

/** `identity-v1`: the key of each file that an identity opens. */
export async function unwrapFileKeys(client: Client, commands: readonly Stanza[]): Promise<void> {
  const parties = await partiesOf(client, commands, ["identity"]);
  if (!parties) return;
  const files = new Map<string, Stanza[]>();
  for (const {
    type: command,
    args: [file = "", type = "", ...args],
    body,
  } of commands) {
    if (command !== "recipient-stanza") continue;
    if (!files.has(file)) files.set(file, []);
    files.get(file)?.push({ type, args, body });
  }
  for (const [file, stanzas] of files) await unwrapOne(client, parties, file, stanzas);
}

async function unwrapOne(
  client: Client,
  parties: readonly Party[],
  file: string,
  stanzas: Stanza[],
): Promise<void> {
  const ours: KeyStanza[] = [];
  for (const [index, stanza] of stanzas.entries()) {
    try {
      ours.push(...keyStanzasOf([stanza]));
    } catch (error) {
      return fail(client, ["stanza", file, String(index)], error);
    }
  }
  if (ours.length === 0) return;

  for (const [index, { blame, uri, context }] of parties.entries()) {
    let key: Key | undefined;
    try {
      // Opened only now, so that a missing SDK or setting does not stop age's other identities.
      key = await client.openKey(uri);
      // The client checks the header's MAC, which a plugin is not shown.
      const unlocker = new Unlocker(stanzas, context, () => true);
      const fileKey = await unlocker.withAny([], [key], {});
      if (!fileKey) throw unlocker.failure();
      await client.send("file-key", [file], fileKey);
      return;
    } catch (error) {
      const refused = hasCode(error, "DECRYPTION_FAILED");
      const named = ours.some((stanza) => stanza.uri === key?.uri);
      if (refused && !named) continue;
      // After an error age tries no other identity, so where one might open the file, this is only a message.
      const othersMayOpen = refused || !named || stanzas.length > 1 || index < parties.length - 1;
      if (!othersMayOpen || !(await client.send("msg", [], messageOf(error))))
        return fail(client, blame, error);
    }
  }
}
