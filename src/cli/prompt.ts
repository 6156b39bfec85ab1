import { openSync } from "node:fs";
import { createInterface } from "node:readline";
import { Writable } from "node:stream";
import { ReadStream } from "node:tty";
import { isTerminal, stderr } from "./stdio.js";

/** The terminal's keyboard, also when standard input carries data. */
function openKeyboard(): NodeJS.ReadStream | undefined {
  if (isTerminal(0)) return process.stdin;
  try {
    return new ReadStream(openSync(process.platform === "win32" ? "\\\\.\\CONIN$" : "/dev/tty", "r+"));
  } catch {
    return undefined;
  }
}

/** Asks on the terminal, and shows nothing of the answer. Undefined if input ends or `signal` aborts first. */
export async function askHidden(question: string, signal?: AbortSignal): Promise<string | undefined> {
  const input = openKeyboard();
  if (!input) return undefined;
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  const reader = createInterface({ input, output, terminal: true, historySize: 0, signal });
  // Only now, with the echo off, may the person start to type.
  stderr.write(question);
  try {
    return await new Promise((resolve) => {
      reader.once("line", resolve).once("close", () => resolve(undefined));
      // In raw mode Ctrl-C is a key. The answer stays open, so that nothing goes ahead without it.
      reader.once("SIGINT", () => {
        input.setRawMode(false);
        stderr.line("");
        process.kill(process.pid, "SIGINT");
      });
    });
  } finally {
    reader.close();
    if (input !== process.stdin) input.destroy();
    stderr.line("");
  }
}
