// age starts the plugin with --age-plugin; a person starts it to get a recipient or an identity.
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { parseArgs } from "node:util";
import { hasCode } from "../../core/errors.js";
import { printable, quote } from "../../core/text.js";
import { parseContext } from "../../formats/envelope/context.js";
import { openKey } from "../../index.js";
import { EXIT, UsageError } from "../command.js";
import { describeFailure } from "../failures.js";
import { recordOf } from "../flags.js";
import { stderr, stdout } from "../stdio.js";
import { Client } from "./client.js";
import { encodeReference, independentUri, type Reference } from "./references.js";
import { unwrapFileKeys, wrapFileKeys } from "./state-machines.js";

const HELP = `Lets age encrypt to, and decrypt with, any keyhinge key.

Usage:
  age-plugin-keyhinge --recipient KEY [--context NAME=VALUE]...
  age-plugin-keyhinge --identity KEY [--context NAME=VALUE]...

Both only name the key, and hold no secret. This program must be on the PATH.

Examples:
  age -r "$(age-plugin-keyhinge --recipient awskms:///alias/backup)" -o db.age db.dump
  age-plugin-keyhinge --identity awskms:///alias/backup > backup.id
  age --decrypt -i backup.id db.age
  KEYHINGE_KEY=awskms:///alias/backup age --decrypt -j keyhinge db.age`;

const OPTIONS = {
  "age-plugin": { type: "string" },
  recipient: { type: "string", short: "r" },
  identity: { type: "string", short: "i" },
  context: { type: "string", multiple: true },
  help: { type: "boolean", short: "h" },
} as const;

/** Runs the plugin, and gives its exit status. It never rejects. */
export async function runPlugin(args: string[]): Promise<number> {
  try {
    const { "age-plugin": machine, recipient, identity, context = [], help } = parse(args);
    const uri = recipient ?? identity;
    if (help) stdout.line(HELP);
    else if (machine !== undefined) await serve(machine);
    else if (uri === undefined || (recipient && identity))
      throw new UsageError("Give --recipient KEY or --identity KEY.");
    else {
      // Opening makes no request, and finds a mistyped scheme or parameter.
      await (await openKey(uri)).close();
      const reference = { key: independentUri(uri), context: parseContext(recordOf("context", context)) };
      stdout.line(recipient ? encodeReference("recipient", reference) : identityFile(reference));
    }
    await stdout.flush();
    return EXIT.ok;
  } catch (error) {
    const { message, status } = describeFailure(error);
    stderr.line(`age-plugin-keyhinge: ${printable(message)}`);
    if (status === EXIT.usage) stderr.line("See: age-plugin-keyhinge --help");
    return status;
  }
}

function parse(args: string[]): ReturnType<typeof parseArgs<{ options: typeof OPTIONS }>>["values"] {
  try {
    return parseArgs({ args, options: OPTIONS }).values;
  } catch {
    throw new UsageError("It takes --recipient KEY or --identity KEY, and --context NAME=VALUE.");
  }
}

function identityFile(reference: Reference): string {
  const lines = [`# key: ${printable(reference.key)}`];
  try {
    lines.push(`# recipient: ${encodeReference("recipient", reference)}`);
  } catch (error) {
    if (!hasCode(error, "UNSUPPORTED")) throw error;
  }
  return [...lines, encodeReference("identity", reference)].join("\n");
}

async function serve(name: string): Promise<void> {
  const machine =
    name === "recipient-v1" ? wrapFileKeys : name === "identity-v1" ? unwrapFileKeys : undefined;
  if (!machine)
    throw new UsageError(`There is no state machine ${quote(name)}. Use recipient-v1 or identity-v1.`);
  // age starts plugins in the temporary folder, where anybody could plant a keyhinge.json or a key.
  process.chdir(existsSync(homedir()) ? homedir() : "/");
  const client = new Client(process.stdin);
  try {
    await machine(client, await client.readPhase());
    await client.finish();
  } finally {
    process.stdin.destroy();
    await client.closeKeys();
  }
}
