// The strict PEM of RFC 7468, in a stream.
import { damaged } from "./damage.js";

const BEGIN = "-----BEGIN AGE ENCRYPTED FILE-----";
const END = "-----END AGE ENCRYPTED FILE-----";
const COLUMNS = 64;
const LINE_BYTES = 48;
const LINE_FEED = 10;

/** Longer strings outlive the young generation, and pile up until a full collection. */
const MAX_TEXT_BYTES = 32 * 1024;

/** How much white space may stand before the armor, and after it. */
export const MAX_MARGIN = 1024;

/** Armors a file. */
export async function* armor(file: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const pending = Buffer.allocUnsafeSlow(1024 * LINE_BYTES);
  let filled = 0;
  yield Buffer.from(`${BEGIN}\n`);
  for await (const block of file) {
    for (let start = 0; start < block.length; filled %= pending.length) {
      const copied = block.copy(pending, filled, start);
      start += copied;
      filled += copied;
      if (filled === pending.length) yield linesOf(pending);
    }
  }
  yield Buffer.concat([linesOf(pending.subarray(0, filled)), Buffer.from(`${END}\n`)]);
}

function linesOf(bytes: Buffer): Buffer {
  const base64 = bytes.toString("base64");
  const count = Math.ceil(base64.length / COLUMNS);
  const lines = Buffer.allocUnsafeSlow(base64.length + count);
  lines.write(base64, "latin1");
  // From the last line back, each moves right by the line feeds before it.
  for (let line = count - 1, end = base64.length; line >= 0; end = COLUMNS * line--) {
    lines.copyWithin((COLUMNS + 1) * line, COLUMNS * line, end);
    lines[end + line] = LINE_FEED;
  }
  return lines;
}

/** The encoding of a file that begins like armor, as an editor or PowerShell may have saved it. */
export function armorEncoding(start: Buffer): string | undefined {
  return ["utf-8", "utf-16le", "utf-16be"].find((encoding) => {
    const text = new TextDecoder(encoding).decode(start);
    return /^[ \t\r\n]*-----/.test(text) || text.includes(BEGIN);
  });
}

/** Takes the armor off a file. */
export async function* dearmor(file: AsyncIterable<Buffer>, encoding: string): AsyncGenerator<Buffer> {
  const decoder = new TextDecoder(encoding);
  const parser = new ArmorParser();
  for await (const block of file) {
    for (let start = 0; start < block.length; start += MAX_TEXT_BYTES)
      yield parser.take(decoder.decode(block.subarray(start, start + MAX_TEXT_BYTES), { stream: true }));
  }
  yield parser.take(`${decoder.decode()}\n`);
  parser.finish();
}

class ArmorParser {
  #place: "before" | "inside" | "after last line" | "after" = "before";
  #unfinished = "";
  #margin = 0;

  take(text: string): Buffer {
    const lines = (this.#unfinished + text).split("\n");
    this.#unfinished = lines.pop() as string;
    if (this.#unfinished.length > MAX_MARGIN + COLUMNS) throw damaged("armor", "a line is too long");
    const base64 = lines
      .map((line) => this.#base64Of(line.endsWith("\r") ? line.slice(0, -1) : line))
      .join("");
    const bytes = Buffer.from(base64, "base64");
    if (bytes.toString("base64") !== base64) throw damaged("armor", "it is not canonical base64");
    return bytes;
  }

  finish(): void {
    if (this.#place !== "after") throw damaged("armor", "its END line is missing");
  }

  #base64Of(line: string): string {
    if (this.#place === "before" && line.trimStart() === BEGIN) {
      this.#place = "inside";
    } else if (this.#place === "before" && line.trimStart().startsWith(BEGIN)) {
      throw damaged("armor", "its lines must end in LF or CRLF, with no space before that");
    } else if (this.#place === "before" || this.#place === "after") {
      this.#margin += line.length + 1;
      if (/[^ \t\r]/.test(line) || this.#margin > 2 * MAX_MARGIN)
        throw damaged("armor", `only a little white space may stand outside "${BEGIN}" and its END line`);
    } else if (line.startsWith(END) && line.trimEnd() === END) {
      this.#place = "after";
    } else {
      if (this.#place !== "inside" || line === "" || line.length > COLUMNS)
        throw damaged("armor", "its lines are not 64 characters long, up to the last and the END line");
      if (line.length < COLUMNS || line.endsWith("=")) this.#place = "after last line";
      return line;
    }
    return "";
  }
}
