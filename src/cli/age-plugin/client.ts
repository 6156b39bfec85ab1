// The age client at the other end of standard input and output.
import { printable } from "../../core/text.js";
import { ByteReader } from "../../formats/envelope/byte-reader.js";
import { formatStanza, type Stanza, StanzaReader } from "../../formats/envelope/stanza.js";
import { type Key, KeyhingeError, openKey } from "../../index.js";
import { stdout } from "../stdio.js";

/** Sends the plugin's commands one at a time, and opens keys whose questions the client shows. */
export class Client {
  readonly #input: StanzaReader;
  readonly #keys = new Map<string, Key>();
  #lastExchange: Promise<unknown> = Promise.resolve();

  constructor(input: AsyncIterable<Buffer>) {
    this.#input = new StanzaReader(new ByteReader(input));
  }

  /** The client's commands, up to its `done`. */
  async readPhase(): Promise<Stanza[]> {
    const commands: Stanza[] = [];
    for (let next = await this.#read(); next.type !== "done"; next = await this.#read()) commands.push(next);
    return commands;
  }

  /** Sends a command, and gives the body of an `ok`. Undefined if the client could not do it. */
  send(type: string, args: readonly string[], body: Uint8Array | string): Promise<Buffer | undefined> {
    const exchange = this.#lastExchange.then(async () => {
      await this.#write({ type, args, body: Buffer.from(body) });
      const reply = await this.#read();
      return reply.type === "ok" ? reply.body : undefined;
    });
    this.#lastExchange = exchange;
    return exchange;
  }

  /** Ends the plugin's phase. */
  async finish(): Promise<void> {
    await this.#lastExchange;
    await this.#write({ type: "done", args: [], body: Buffer.alloc(0) });
  }

  /** Opens a key, once. Its password or PIN is `KEYHINGE_PASSWORD`, or else asked for through the client. */
  async openKey(uri: string): Promise<Key> {
    const ask = (): Promise<Buffer | undefined> =>
      this.send("request-secret", [], `Password or PIN for ${printable(key.uri)}:`);
    const key: Key =
      this.#keys.get(uri) ??
      (await openKey(uri, {
        password: async () => process.env.KEYHINGE_PASSWORD ?? (await ask()),
      }));
    this.#keys.set(uri, key);
    return key;
  }

  /** Closes every key that was opened. */
  async closeKeys(): Promise<void> {
    await Promise.allSettled([...this.#keys.values()].map((key) => key.close()));
  }

  async #read(): Promise<Stanza> {
    try {
      return await this.#input.stanza(await this.#input.line());
    } catch (cause) {
      const message =
        "The age client left, or does not speak the plugin protocol. Let age start this program.";
      throw new KeyhingeError("INVALID_ARGUMENT", message, { cause });
    }
  }

  #write(stanza: Stanza): Promise<void> {
    stdout.write(formatStanza(stanza));
    return stdout.flush();
  }
}
