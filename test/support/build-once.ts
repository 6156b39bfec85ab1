import { execFileSync } from "node:child_process";

/** Tests of the command line and the examples run the built package, so it must match the source. */
export default function buildOnce() {
  execFileSync(process.execPath, ["scripts/build.mjs"], { stdio: "inherit" });
}
