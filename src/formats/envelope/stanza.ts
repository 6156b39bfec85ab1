// Stanzas, which make up both a file's header and the plugin protocol.
import { KeyhingeError } from "../../core/errors.js";
import type { ByteReader } from "./byte-reader.js";
import { damaged } from "./damage.js";
import { fromBase64, toBase64 } from "./primitives.js";

const COLUMNS = 64;

/** The most that a header, or one side of a talk with a plugin, may hold. */
export const MAX_HEADER_BYTES = 2 * 1024 * 1024;

/** A file key wrapped for one recipient, or a command of the plugin protocol. */
export interface Stanza {
  readonly type: string;
  readonly args: readonly string[];
  readonly body: Buffer;
}

/** The one encoding of a stanza. */
export function formatStanza({ type, args, body }: Stanza): string {
  const text = toBase64(body);
  let lines = `-> ${[type, ...args].join(" ")}\n`;
  // A short line ends the body, even if it has to be empty.
  for (let start = 0; start <= text.length; start += COLUMNS)
    lines += `${text.slice(start, start + COLUMNS)}\n`;
  return lines;
}

/** Reads lines and stanzas, up to {@link MAX_HEADER_BYTES} in all. */
export class StanzaReader {
  readonly #bytes: ByteReader;
  #allowance = MAX_HEADER_BYTES;

  constructor(bytes: ByteReader) {
    this.#bytes = bytes;
  }

  /** The next line, without its line feed. */
  async line(): Promise<string> {
    const line = await this.#bytes.readLine(this.#allowance);
    this.#allowance -= line.length;
    if (line.endsWith("\n")) return line.slice(0, -1);
    if (this.#allowance > 0) throw damaged("header", "it is cut short");
    throw new KeyhingeError(
      "LIMIT_EXCEEDED",
      `The file's header is longer than the limit of ${MAX_HEADER_BYTES} bytes. Check that it is the right file.`,
    );
  }

  /** The stanza that begins with this line. */
  async stanza(firstLine: string): Promise<Stanza> {
    const [arrow, type, ...args] = firstLine.split(" ");
    if (arrow !== "->" || !type || args.includes("") || /[^ -~]/.test(firstLine))
      throw damaged("header", "a line is neither a stanza nor the MAC");
    let text = "";
    let line: string;
    do {
      line = await this.line();
      text += line;
    } while (line.length === COLUMNS);
    const body = line.length < COLUMNS && fromBase64(text);
    if (!body) throw damaged("header", "a stanza's body is not base64 in lines of 64");
    return { type, args, body };
  }
}
