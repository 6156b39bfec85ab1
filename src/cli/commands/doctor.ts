import { defineCommand, EXIT } from "../command.js";
import { table } from "../describing.js";

/** `keyhinge doctor`. */
export const doctor = defineCommand({
  summary: "Check that a key is ready for use, and say what to fix",
  operands: "[KEY]",
  details:
    "It checks the URI, the dependency, the credentials, the key and its certificate, and then signs or encrypts a test message. It changes nothing. KEY defaults to $KEYHINGE_KEY.",
  flags: {},
  examples: [
    "keyhinge doctor awskms:///alias/release",
    "KEYHINGE_PROFILE=prod keyhinge doctor config:release --json",
  ],
  async run(cli, [uri]) {
    const checks = await (await import("../diagnosis.js")).diagnose(cli, uri);
    const ok = checks.every(({ status }) => status !== "failed");
    const rows = checks.map(({ status, check, message }) => [
      status === "failed" ? "FAILED" : status,
      check,
      message,
    ]);
    cli.result(table(undefined, rows), { ok, checks });
    if (!ok) cli.status = EXIT.failed;
  },
});
