import { removeUnfinishedFiles } from "../core/files.js";
import { printable } from "../core/text.js";
import { type Key, type KeyProvider, type OpenOptions, openKey, openProvider } from "../index.js";
import { EXIT, UsageError } from "./command.js";
import { readInput, streamInput } from "./input.js";
import {
  type Content,
  keyFiles,
  type OutputOptions,
  refuseBinaryOnTerminal,
  refuseToReplace,
  refuseToReplaceKey,
  writeOutput,
} from "./output.js";
import { personOptions } from "./person.js";
import { Progress } from "./progress.js";
import { stderr, stdout } from "./stdio.js";

const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** One run of a command: its keys, input and output. */
export class Cli {
  readonly json: boolean;
  readonly progress = new Progress();
  /** The exit status, if the command returns. */
  status: number = EXIT.ok;
  /** Replaces the usual answer to a signal, which is to remove half-written files and end by it. */
  onSignal: ((signal: NodeJS.Signals) => void) | undefined;
  readonly #name: string;
  readonly #opened: { close(): Promise<void> }[] = [];
  readonly #keyFiles: string[] = [];
  #quiet = false;
  #timeout: number | undefined;
  #stdinTaken = false;
  #lastQuestion: Promise<unknown> = Promise.resolve();

  constructor({ name, json }: { name: string; json: boolean }) {
    this.#name = name;
    this.json = json;
  }

  /** Called once the arguments are known to be good. */
  start({ quiet, timeout }: { quiet: boolean; timeout: number | undefined }): void {
    this.#quiet = quiet;
    this.#timeout = timeout;
    if (!quiet) this.progress.start(this.#name);
    for (const signal of SIGNALS) process.on(signal, () => (this.onSignal ?? this.#endBy.bind(this))(signal));
  }

  /** Opens a key, by default `KEYHINGE_KEY`. It is closed when the command ends. */
  async key(uri: string | undefined, options: OpenOptions = {}): Promise<Key> {
    const named = uri ?? (process.env.KEYHINGE_KEY || undefined);
    if (named === undefined) throw new UsageError("No key is given. Pass --key KEY, or set KEYHINGE_KEY.");
    const key = await this.#open(openKey, named, options);
    this.#keyFiles.push(...keyFiles(key));
    return key;
  }

  /** Opens each key, or with none given, `KEYHINGE_KEY`. */
  async keys(uris: readonly string[], options?: OpenOptions): Promise<Key[]> {
    const keys: Key[] = [];
    for (const uri of uris.length > 0 ? uris : [undefined]) keys.push(await this.key(uri, options));
    return keys;
  }

  /** Opens a provider. It is closed when the command ends. */
  provider(uri: string): Promise<KeyProvider> {
    return this.#open(openProvider, uri, {});
  }

  /** All of a file, or for `-` of standard input, up to a limit. */
  read(path: string, maxBytes: number): Promise<Buffer> {
    return readInput(this.#claim(path), maxBytes, this.progress);
  }

  /** A file, or for `-` standard input, in chunks that count as progress. For `lent`, see {@link streamInput}. */
  stream(path: string, { lent = false } = {}): AsyncGenerator<Buffer> {
    return streamInput(this.#claim(path), this.progress, lent);
  }

  /** Throws what `write` would for this output, for use before costly work. */
  checkOutput(path: string, { text, inputs = [] }: OutputOptions): void {
    refuseToReplace(path, inputs, "its own input");
    refuseToReplaceKey(path, this.#keyFiles);
    if (!text && !this.json) refuseBinaryOnTerminal(path);
  }

  /** Writes a file whole or not at all, or for `-` writes to standard output. */
  async write(path: string, content: Content, options: OutputOptions = {}): Promise<void> {
    if (path === "-" && this.json)
      throw new UsageError("With --json, standard output carries the report. Name a file with -o.");
    this.checkOutput(path, { text: typeof content === "string", ...options });
    if (path === "-") this.progress.clear();
    await writeOutput(path, content, options);
  }

  /**
   * Delivers a command's one product, by default to standard output. With `--json` the facts are printed,
   * with `output` (the file) or else `data` (the text, or the bytes in base64).
   */
  async output(
    path: string | undefined,
    data: string | Uint8Array,
    facts: object,
    options?: OutputOptions,
  ): Promise<void> {
    const target = path ?? "-";
    if (target !== "-" || !this.json) await this.write(target, data, options);
    if (!this.json) return;
    const text = typeof data === "string" ? data : Buffer.from(data).toString("base64");
    this.result("", { ...facts, ...(target === "-" ? { data: text } : { output: target }) });
  }

  /** Prints a result on standard output: these lines, or with `--json` this value. */
  result(lines: string | readonly string[], json: unknown): void {
    if (this.json) this.#print(JSON.stringify(json, null, 2).split("\n"));
    else this.#print([lines].flat());
  }

  /** Prints a line on standard error, even with `--quiet`. */
  say(message: string): void {
    this.progress.clear();
    stderr.line(printable(message));
  }

  /** Prints a line on standard error, unless `--quiet`. */
  note(message: string): void {
    if (!this.#quiet) this.say(message);
  }

  warn(message: string): void {
    this.say(`keyhinge: warning: ${message}`);
  }

  /** Asks for a secret on the terminal, one question at a time. Undefined if none is given. */
  ask(question: string, signal?: AbortSignal): Promise<string | undefined> {
    const ask = async (): Promise<string | undefined> =>
      (await import("./prompt.js")).askHidden(printable(question), signal);
    const answer = this.#lastQuestion.then(() => this.progress.paused(ask));
    this.#lastQuestion = answer.catch(() => {});
    return answer;
  }

  /** Closes what was opened. By now the work is done, so a failure is only a warning. */
  async close(): Promise<void> {
    this.progress.stop();
    const warn = (error: Error): void => this.warn(error.message);
    await Promise.all(this.#opened.map((opened) => opened.close().catch(warn)));
  }

  async #open<Opened extends Key | KeyProvider>(
    open: (uri: string, options: OpenOptions) => Promise<Opened>,
    uri: string,
    options: OpenOptions,
  ): Promise<Opened> {
    let opened: Opened | undefined;
    opened = await open(uri, {
      ...personOptions(this, () => opened?.uri),
      timeout: this.#timeout,
      onEvent: (event) => event.type === "warning" && this.warn(event.message),
      ...options,
    });
    this.#opened.push(opened);
    return opened;
  }

  #print(lines: readonly string[]): void {
    this.progress.clear();
    if (lines.length > 0) stdout.line(lines.map(printable).join("\n"));
  }

  #claim(path: string): string {
    if (path === "-" && this.#stdinTaken)
      throw new UsageError('Standard input can be read only once. Give "-" for one file.');
    this.#stdinTaken ||= path === "-";
    return path;
  }

  #endBy(signal: NodeJS.Signals): void {
    this.progress.stop();
    removeUnfinishedFiles();
    // Ending by the signal itself lets a shell's loop see that it was interrupted.
    process.removeAllListeners(signal).kill(process.pid, signal);
  }
}
