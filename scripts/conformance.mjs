// Runs the conformance suite against a provider: npm run conformance -- PROVIDER_URI
import { parseArgs } from "node:util";
import { openConformanceSuite } from "../dist/testing.js";

const USAGE = `Usage: npm run conformance -- PROVIDER_URI [options]

Makes keys named keyhinge-test-…, changes no others, and deletes them at the end. A password or PIN comes
from the URI's own parameters or KEYHINGE_PASSWORD.

  --key NAME      An existing key to sign or decrypt with; repeatable. Needed where keys cannot be made
  --type TYPE     Make only keys of this type; repeatable. "none" makes no keys
  --prefix TEXT   Start the names of new keys with this instead
  --only TEXT     Run only the cases whose name holds this
  --list          Print the cases, and run none`;

function readArguments() {
  const [text, list] = [{ type: "string" }, { type: "string", multiple: true }];
  const options = {
    key: list,
    type: list,
    prefix: text,
    only: text,
    list: { type: "boolean" },
    help: { type: "boolean" },
  };
  try {
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    if (positionals.length === 1 && !values.help) return { ...values, uri: positionals[0] };
    console.error(USAGE);
    process.exit(values.help ? 0 : 2);
  } catch (error) {
    console.error(`${error.message}\n\n${USAGE}`);
    process.exit(2);
  }
}

const { uri, key, type, prefix, only = "", list } = readArguments();
const suite = await openConformanceSuite({
  uri,
  options: { password: process.env.KEYHINGE_PASSWORD },
  keys: key,
  keyTypes: type?.filter((name) => name !== "none"),
  prefix,
  persistent: !uri.startsWith("memory:"),
}).catch((error) => {
  console.error(error.message);
  process.exit(3);
});
const cases = suite.cases.filter(({ name }) => name.includes(only));

let stopped;
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
  process.on(signal, () => {
    stopped = "Interrupted";
    console.error("Finishing this case, then deleting the keys that were made.");
  });
}
// A reader that stops early must not end the run before its keys are deleted.
process.stdout.on("error", () => {
  stopped = "Interrupted";
});

const tally = { passed: 0, failed: 0 };
for (const { name, run } of cases) {
  if (stopped) break;
  if (list) {
    console.log(name);
    continue;
  }
  try {
    const note = await run();
    console.log(`ok      ${name}${note ? ` (${note})` : ""}`);
    tally.passed++;
  } catch (error) {
    console.log(`FAILED  ${name}\n${error.message.trimEnd().replace(/^/gm, "        ")}`);
    tally.failed++;
    // Every other case would fail alike, and a wrong PIN must not be tried again.
    if (["BAD_PASSWORD", "UNAUTHENTICATED"].includes(error.code)) stopped = "The login was refused";
  }
}

const leftovers = await suite.close();
for (const { uri, reason } of leftovers)
  console.error(`Not deleted, if it was made: ${uri}\n        ${reason}`);
if (!list) {
  const unrun = cases.length - tally.passed - tally.failed;
  console.log(
    `\n${tally.passed} passed, ${tally.failed} failed${stopped ? `. ${stopped}, so ${unrun} did not run` : ""}.`,
  );
}
process.exitCode = tally.failed > 0 ? 1 : stopped || leftovers.length > 0 || cases.length === 0 ? 3 : 0;
