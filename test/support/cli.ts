import { spawn } from "node:child_process";
import { join } from "node:path";
import { root } from "./files.js";

/** The built command line. */
export const cliPath = join(root, "dist/cli.cjs");

export interface RunOptions {
  cwd?: string;
  /** Added to the tests' own environment. */
  env?: Record<string, string | undefined>;
  input?: string | Uint8Array;
}

/** Starts the command line, for a test that signals it or talks to it. `done` gives what {@link keyhinge} does. */
export function startKeyhinge(args: string[], { cwd, env }: RunOptions = {}) {
  const child = spawn(process.execPath, [cliPath, ...args], { cwd, env: { ...process.env, ...env } });
  const [out, err]: Buffer[][] = [[], []];
  child.stdout.on("data", (chunk) => out.push(chunk));
  child.stderr.on("data", (chunk) => err.push(chunk));
  // A command that fails early does not read its input.
  child.stdin.on("error", () => {});
  const done = new Promise<{ status: number | null; signal: string | null }>((resolve, reject) => {
    child.on("error", reject).on("close", (status, signal) => resolve({ status, signal }));
  }).then((end) => {
    const bytes = Buffer.concat(out);
    const stdout = bytes.toString();
    return { ...end, bytes, stdout, stderr: Buffer.concat(err).toString(), json: () => JSON.parse(stdout) };
  });
  return { child, done };
}

/** Runs the command line to its end, without blocking a fake in this process. `bytes` is stdout undecoded. */
export function keyhinge(args: string[], options: RunOptions = {}) {
  const { child, done } = startKeyhinge(args, options);
  child.stdin.end(options.input);
  return done;
}

/** Like {@link keyhinge}, but any exit status other than 0 fails the test. */
export async function keyhingeOk(args: string[], options?: RunOptions) {
  const result = await keyhinge(args, options);
  if (result.status !== 0)
    throw new Error(`keyhinge ${args.join(" ")} exited ${result.status}:\n${result.stderr}${result.stdout}`);
  return result;
}
