// Standard output and error. Node's own streams take milliseconds to set up, so they are a fallback.
import { fstatSync, writeSync } from "node:fs";
import { fileError, systemCodeOf } from "../core/files.js";

/** Whether standard input (0), output (1) or error (2) is a terminal. */
export function isTerminal(fd: 0 | 1 | 2): boolean {
  if (process.platform !== "win32" && !fstatSync(fd).isCharacterDevice()) return false;
  return process[(["stdin", "stdout", "stderr"] as const)[fd]].isTTY === true;
}

class Channel {
  /** Whether anything was written. */
  used = false;
  readonly #fd: 1 | 2;
  #stream: NodeJS.WriteStream | undefined;
  #pending: Promise<void> | undefined;
  #failure: unknown;

  constructor(fd: 1 | 2) {
    this.#fd = fd;
  }

  /** Whether the other end of the pipe was closed. */
  get readerLeft(): boolean {
    return systemCodeOf(this.#failure) === "EPIPE";
  }

  /** Writes in order. A failure is kept for `flush`. */
  write(data: string | Uint8Array): void {
    this.used = true;
    let rest = typeof data === "string" ? Buffer.from(data) : data;
    // A Windows console needs the stream, which converts from UTF-8.
    while (rest.length > 0 && !this.#failure && !this.#stream && process.platform !== "win32") {
      try {
        rest = rest.subarray(writeSync(this.#fd, rest));
      } catch (error) {
        if (systemCodeOf(error) === "EAGAIN") break;
        this.#failure = error;
      }
    }
    if (rest.length === 0 || this.#failure) return;
    this.#stream ??= (this.#fd === 1 ? process.stdout : process.stderr).on("error", () => {});
    this.#pending = new Promise((resolve) => {
      this.#stream?.write(rest, (error) => {
        this.#failure ??= error ?? undefined;
        resolve();
      });
    });
  }

  line(text: string): void {
    this.write(`${text}\n`);
  }

  /** Waits until all is written, and throws if some of it was not. */
  async flush(): Promise<void> {
    await this.#pending;
    if (this.#failure) throw fileError(this.#failure, "write", "standard output");
  }
}

/** For results. */
export const stdout: Channel = new Channel(1);

/** For messages and progress. */
export const stderr: Channel = new Channel(2);
