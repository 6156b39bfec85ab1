// The commands that take keys into and out of use.
import { type Command, defineCommand, UsageError } from "../command.js";
import { reportChange } from "../describing.js";
import { OUTPUT, VERSION } from "../flags.js";
import { isTerminal } from "../stdio.js";

const MAX_BACKUP_BYTES = 128 * 1024 * 1024;

/** `keyhinge rotate`. */
export const rotate = defineCommand({
  summary: "Add a version, which signs and encrypts from now on",
  operands: "KEY",
  details: "Earlier versions still verify and decrypt.",
  flags: {},
  examples: ["keyhinge rotate file:keys/release"],
  run: async (cli, [uri]) => reportChange(cli, "Rotated", await (await cli.key(uri)).rotate()),
});

function switching(enabled: boolean, help: Pick<Command, "summary" | "details" | "examples">): Command {
  return defineCommand({
    ...help,
    operands: "KEY",
    flags: { version: VERSION },
    async run(cli, [uri], { version }) {
      const key = await cli.key(uri);
      const info = await key.update({ enabled, version });
      cli.result(
        `${enabled ? "Enabled" : "Disabled"} ${version ? `version ${version} of ` : ""}${key.uri}`,
        info,
      );
    },
  });
}

/** `keyhinge enable`. */
export const enable = switching(true, {
  summary: "Put a key or one version back into use",
  examples: ["keyhinge enable file:keys/release --version 1"],
});

/** `keyhinge disable`. */
export const disable = switching(false, {
  summary: "Take a key or one version out of use",
  details: "It neither signs nor verifies, and neither encrypts nor decrypts, until it is enabled.",
  examples: ["keyhinge disable file:keys/release", "keyhinge disable file:keys/release --version 1"],
});

/** `keyhinge delete`. */
export const deleteKey = defineCommand({
  summary: "Delete a key, recoverably where the backend allows",
  operands: "KEY",
  flags: { permanent: { help: "Lose it for good; required where deletion is final" } },
  examples: ["keyhinge delete file:keys/old", "keyhinge delete 'pkcs11:token=ci;object=old' --permanent"],
  async run(cli, [uri], { permanent }) {
    const key = await cli.key(uri);
    await key.delete({ permanent });
    const { operations } = key.capabilities;
    const recoverable = operations.includes("recover") && !(permanent && operations.includes("purge"));
    const outlook = recoverable ? '; "keyhinge recover" brings it back' : " for good";
    cli.result(`Deleted ${key.uri}${outlook}`, {
      name: key.name,
      uri: key.uri,
      state: recoverable ? "deleted" : "destroyed",
    });
  },
});

/** `keyhinge recover`. */
export const recover = defineCommand({
  summary: "Bring back a deleted key",
  operands: "KEY",
  flags: {},
  examples: ["keyhinge list file:keys --deleted", "keyhinge recover file:keys/old"],
  run: async (cli, [uri]) => reportChange(cli, "Recovered", await (await cli.key(uri)).recover()),
});

/** `keyhinge purge`. */
export const purge = defineCommand({
  summary: "Destroy a deleted key for good",
  operands: "KEY",
  details: "Nothing that was encrypted with it can be read again.",
  flags: {},
  examples: ["keyhinge purge file:keys/old"],
  async run(cli, [uri]) {
    const key = await cli.key(uri);
    await key.purge();
    cli.result(`Purged ${key.uri}`, { name: key.name, uri: key.uri, state: "destroyed" });
  },
});

/** `keyhinge backup`. */
export const backup = defineCommand({
  summary: "Save every version of a key, in the backend's own format",
  operands: "KEY",
  details: "Guard the backup like the key. A file is written with mode 0600.",
  flags: { output: OUTPUT },
  examples: ["keyhinge backup file:keys/release -o release.backup"],
  async run(cli, [uri], { output }) {
    const key = await cli.key(uri);
    cli.checkOutput(output ?? "-", {});
    await cli.output(output, await key.backup(), { key: key.uri }, { secret: true });
  },
});

/** `keyhinge restore`. */
export const restore = defineCommand({
  summary: "Make a key again from its backup",
  operands: "KEY [FILE]",
  details: "Without FILE, the backup is read from standard input. It never replaces a key.",
  flags: {},
  examples: ["keyhinge restore file:keys/release release.backup"],
  async run(cli, [uri, file = "-"]) {
    if (file === "-" && isTerminal(0))
      throw new UsageError("FILE is missing. Name the backup, or pipe it in.");
    const key = await cli.key(uri);
    reportChange(cli, "Restored", await key.restore(await cli.read(file, MAX_BACKUP_BYTES)));
  },
});
