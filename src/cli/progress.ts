import { isTerminal, stderr } from "./stdio.js";

/** Quick work shows nothing. */
const TICK = 500;
/** A log gets a line this often; a terminal's one line is redrawn on every tick. */
const TICKS_BETWEEN_LOG_LINES = 10;

const megabytes = (bytes: number): string => (bytes / 1e6).toFixed(0);

/** Tells the person, on standard error, how far long work has come. */
export class Progress {
  readonly files = { done: 0, total: 0 };
  /** `total` is of the inputs opened so far, and NaN once one has no size. */
  readonly bytes = { done: 0, total: 0 };
  #timer: NodeJS.Timeout | undefined;
  #ticks = 0;
  #pauses = 0;
  #drawn = false;

  start(label: string): void {
    this.#timer = setInterval(() => this.#tick(label), TICK).unref();
  }

  /** Ends it for good, also for a command that is meant to keep running. */
  stop(): void {
    clearInterval(this.#timer);
    this.clear();
  }

  /** Takes the line off the terminal, so that something else can be printed. */
  clear(): void {
    if (this.#drawn) stderr.write("\r\x1b[K");
    this.#drawn = false;
  }

  /** Keeps quiet while a person types. */
  async paused<Result>(work: () => Promise<Result>): Promise<Result> {
    this.clear();
    this.#pauses++;
    try {
      return await work();
    } finally {
      this.#pauses--;
    }
  }

  #tick(label: string): void {
    if (this.#pauses > 0) return;
    this.#ticks++;
    const { files, bytes } = this;
    const parts = [
      files.total > 1 && `${files.done} of ${files.total} files`,
      bytes.done >= 1e6 &&
        `${megabytes(bytes.done)}${files.total <= 1 && bytes.total >= bytes.done ? ` of ${megabytes(bytes.total)}` : ""} MB`,
      `${Math.ceil((this.#ticks * TICK) / 1000)} s`,
    ];
    const line = `${label}: ${parts.filter(Boolean).join(", ")}`;
    if (isTerminal(2) && process.env.TERM !== "dumb") {
      stderr.write(`\r${line}\x1b[K`);
      this.#drawn = true;
    } else if (this.#ticks % TICKS_BETWEEN_LOG_LINES === 0) stderr.line(line);
  }
}
