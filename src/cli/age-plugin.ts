#!/usr/bin/env node
import { runPlugin } from "./age-plugin/run.js";

runPlugin(process.argv.slice(2)).then((status) => {
  process.exitCode = status;
});
