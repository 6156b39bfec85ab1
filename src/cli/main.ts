#!/usr/bin/env node
import { runCommandLine } from "./run.js";

runCommandLine(process.argv.slice(2), new URL("../package.json", import.meta.url)).then((status) => {
  process.exitCode = status;
});
