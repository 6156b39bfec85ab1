#!/usr/bin/env node
// Starts the command line. As modules it would take longer to load than Node takes to start, so the build
// makes three scripts of it: "first", which can sign with a key file, "services" and "rest". V8's bytecode for
// the first is kept for the Node that built it; any other Node compiles it afresh.
import fs = require("node:fs");
import vm = require("node:vm");

/** A script's source files, by `SCRIPT:PATH`. */
type Modules = Record<string, () => unknown>;

const scripts = new Map<string, Modules>();

function runScript(name: string): Modules {
  const filename = `${__dirname}/cli/${name}.js`;
  const bytecode = `${filename}.${process.version}-${process.platform}-${process.arch}`;
  const cachedData = fs.existsSync(bytecode) ? fs.readFileSync(bytecode) : undefined;
  const script = { exports: { modules: {} } };
  new vm.Script(fs.readFileSync(filename, "latin1"), { filename, cachedData }).runInThisContext()(
    script,
    load,
  );
  scripts.set(name, script.exports.modules);
  return script.exports.modules;
}

function load(id: string): unknown {
  const name = ["first", "services", "rest"].find((script) => id.startsWith(`${script}:`));
  return name ? (scripts.get(name) ?? runScript(name))[id]?.() : require(id);
}

// If nothing is left to wait for while the command is still under way, Node exits, and that is no success.
process.exitCode = 3;
const run = load("first:src/cli/run.ts") as { runCommandLine(argv: string[]): Promise<number> };
run.runCommandLine(process.argv.slice(2)).then((status) => {
  process.exitCode = status;
});
