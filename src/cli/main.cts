#!/usr/bin/env node
// Starts the command line. Loading it as modules would take longer than Node takes to start, so the build
// makes one script of it, and keeps V8's bytecode for the Node that built it. Any other Node compiles afresh.
import fs = require("node:fs");
import vm = require("node:vm");

const filename = `${__dirname}/cli/program.js`;
const bytecode = `${__dirname}/cli/${process.version}-${process.platform}-${process.arch}.bytecode`;
const script = new vm.Script(fs.readFileSync(filename, "latin1"), {
  filename,
  cachedData: fs.existsSync(bytecode) ? fs.readFileSync(bytecode) : undefined,
});
const program = {} as { exports: { runCommandLine(argv: string[]): Promise<number> } };
script.runInThisContext()(program, require);

program.exports.runCommandLine(process.argv.slice(2)).then((status) => {
  process.exitCode = status;
});
