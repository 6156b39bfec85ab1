import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, cpSync, mkdirSync, openSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { tempFolder } from "../../support/files.js";
import { cached, toolsMissing } from "./tools.js";

/** For `describe.skipIf`. */
export const wineMissing = () =>
  toolsMissing("wine", "wineserver", cached("wine/.installed"), cached("windows-node/.installed"));

/** A Windows of its own under wine, with Node and koffi. Only its registry and profile are copies. */
export function startWine() {
  const folder = tempFolder();
  const prefix = join(folder, "prefix");
  const template = cached("wine/prefix");
  const system = join(template, "drive_c/windows");
  cpSync(template, prefix, { recursive: true, verbatimSymlinks: true, filter: (path) => path !== system });
  symlinkSync(system, join(prefix, "drive_c/windows"));
  const work = join(folder, "work");
  mkdirSync(work);
  cpSync(cached("windows-node/node_modules"), join(work, "node_modules"), { recursive: true });
  const env = {
    PATH: process.env.PATH,
    HOME: folder,
    LANG: "C.UTF-8",
    WINEPREFIX: prefix,
    WINEDEBUG: "-all",
    WINEDLLOVERRIDES: "mscoree,mshtml,winemenubuilder.exe=",
  };
  // Keeps the server between programs, each of which would otherwise start Windows again.
  execFileSync("wineserver", ["--persistent=30"], { env, stdio: "ignore" });
  let runs = 0;

  return {
    /** The working folder, in which `koffi` resolves. */
    folder: work,
    /** Runs Node for Windows, and gives what it prints. That goes to a file: under wine, Node cannot write to a pipe. */
    async node(...args: string[]) {
      const path = join(folder, `output-${runs++}`);
      const output = openSync(path, "w");
      const stdio = ["ignore" as const, output, output];
      const [status] = await once(
        spawn("wine", [cached("windows-node/node.exe"), ...args], { cwd: work, env, stdio }),
        "exit",
      );
      closeSync(output);
      const printed = readFileSync(path, "utf8");
      if (status !== 0) throw new Error(`node ${args.join(" ")} exited with ${status}:\n${printed}`);
      return printed;
    },
    /** Ends this prefix's server, and no other. */
    async close() {
      await promisify(execFile)("wineserver", ["--kill"], { env }).catch(() => {});
      await promisify(execFile)("wineserver", ["--wait"], { env });
    },
  };
}
