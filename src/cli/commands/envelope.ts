// Files of any size, in the age format.
import { stat } from "node:fs/promises";
import { decodeText } from "../../core/text.js";
import type { Recipient, RecipientChanges } from "../../formats/envelope/index.js";
import type { Key } from "../../index.js";
import { defineCommand, type Flags, UsageError, type Values } from "../command.js";
import type { Cli } from "../context.js";
import { eachFile } from "../each-file.js";
import { KEYS, OUTPUT, recordOf } from "../flags.js";
import { isPlainText, refuseBinaryOnTerminal } from "../output.js";
import { isTerminal } from "../stdio.js";

const MAX_KEY_LIST_BYTES = 1024 * 1024;
const MAX_TERMINAL_BYTES = 1024 * 1024;

const CONTEXT = {
  value: "NAME=VALUE",
  many: true,
  help: "What the file is for; decryption needs the same",
} as const;
const IDENTITY = {
  short: "i",
  value: "FILE",
  many: true,
  help: "A file of age identities, from age-keygen",
} as const;
const RECIPIENTS = {
  recipient: { short: "r", value: "age1…", many: true, help: "An age key that opens the file too" },
  "recipients-file": { short: "R", value: "FILE", many: true, help: "A file of such keys, one a line" },
} as const satisfies Flags;

const library = () => import("../../formats/envelope/index.js");

/** With age keys to work with, no key of ours is needed. */
async function keysBeside(cli: Cli, uris: readonly string[], ageKeys: readonly string[]): Promise<Key[]> {
  return uris.length === 0 && ageKeys.length > 0 && !process.env.KEYHINGE_KEY ? [] : cli.keys(uris);
}

async function readKeyLists(cli: Cli, paths: readonly string[]): Promise<string[]> {
  // A failure to read it would print it.
  if (paths.some((path) => /AGE-SECRET-KEY-/i.test(path)))
    throw new UsageError(
      "Secrets stay off the command line. Give the name of the file that holds the identity.",
    );
  return Promise.all(paths.map(async (path) => decodeText(await cli.read(path, MAX_KEY_LIST_BYTES))));
}

async function recipientsOf(cli: Cli, flags: Values<typeof RECIPIENTS>): Promise<string[]> {
  return [...flags.recipient, ...(await readKeyLists(cli, flags["recipients-file"]))];
}

/** `keyhinge encrypt`. */
export const encrypt = defineCommand({
  summary: "Encrypt a file of any size to one or more keys",
  operands: "FILE",
  flags: {
    key: KEYS,
    ...RECIPIENTS,
    context: CONTEXT,
    armor: { short: "a", help: "Write text instead of binary" },
    output: OUTPUT,
  },
  details: "The result is an age file, which any one of the keys and recipients opens.",
  examples: [
    "keyhinge encrypt --key file:keys/orders db.dump -o db.dump.age",
    "pg_dump shop | keyhinge encrypt --key hashivault://backup --key awskms:///alias/backup - -o shop.age",
  ],
  async run(cli, [file], flags) {
    const { armor, output = "-" } = flags;
    const context = recordOf("context", flags.context);
    const recipients = await recipientsOf(cli, flags);
    const keys = await keysBeside(cli, flags.key, recipients);
    const encrypted = (await library()).encryptStream(keys, cli.stream(file, { lent: true }), {
      recipients,
      context,
      armor,
    });
    await cli.write(output, encrypted, {
      text: armor,
      inputs: [file, ...flags["recipients-file"]],
      sync: false,
    });
    cli.result([], { file, output, keys: keys.map(({ uri }) => uri) });
  },
});

/** `keyhinge decrypt`. */
export const decrypt = defineCommand({
  summary: "Decrypt an age file",
  operands: "FILE",
  flags: { key: KEYS, identity: IDENTITY, context: CONTEXT, output: OUTPUT },
  details:
    "Only the given keys are used. With -o, a damaged file leaves no output; in a pipe, check the exit status, since the intact part has been written.",
  examples: [
    "keyhinge decrypt --key file:keys/orders db.dump.age -o db.dump",
    "keyhinge decrypt --identity recovery.txt shop.age | psql shop",
  ],
  async run(cli, [file], flags) {
    const { output = "-" } = flags;
    const context = recordOf("context", flags.context);
    const identities = await readKeyLists(cli, flags.identity);
    const keys = await keysBeside(cli, flags.key, identities);
    const plaintext = (await library()).decryptStream(keys, cli.stream(file, { lent: true }), {
      identities,
      context,
    });
    const shown = output === "-" && isTerminal(1) ? onlyIfText(plaintext) : plaintext;
    await cli.write(output, shown, {
      text: true,
      secret: true,
      inputs: [file, ...flags.identity],
      sync: false,
    });
    cli.result([], { file, output });
  },
});

/** A terminal gets all of a short text, or nothing. */
async function* onlyIfText(plaintext: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let all = Buffer.alloc(0);
  for await (const chunk of plaintext) {
    all = Buffer.concat([all, chunk]);
    if (all.length > MAX_TERMINAL_BYTES)
      throw new UsageError("The output is too long for a terminal. Name a file with -o, or pipe it.");
  }
  if (!isPlainText(all)) refuseBinaryOnTerminal("-");
  yield all;
}

/** `keyhinge rewrap`. */
export const rewrap = defineCommand({
  summary: "Move age files to other keys, or to the newest version",
  operands: "FILE...",
  flags: {
    key: { ...KEYS, help: "A key that opens the files, and is replaced (default $KEYHINGE_KEY, without -i)" },
    to: { value: "KEY", many: true, help: "A key to take its place (default its own newest version)" },
    ...RECIPIENTS,
    drop: {
      value: "NAME",
      many: true,
      help: "Another recipient to remove: a key's URI in the file, or X25519",
    },
    identity: IDENTITY,
    context: CONTEXT,
    output: { ...OUTPUT, help: "The file to write (default FILE itself)" },
  },
  details:
    "Each file gets a new header and is replaced atomically; its payload is not decrypted. Every other recipient stays, and every change is printed.",
  examples: [
    "keyhinge rewrap --key file:keys/orders backups/*.age",
    "keyhinge rewrap --key hashivault://backup --to awskms:///alias/backup backups/*.age",
  ],
  async run(cli, files, flags) {
    if (flags.output !== undefined && files.length > 1)
      throw new UsageError("-o takes one FILE. Leave it out to replace each.");
    if (files.includes("-") && files.length > 1)
      throw new UsageError("Standard input must be the only FILE.");
    const context = recordOf("context", flags.context);
    const identities = await readKeyLists(cli, flags.identity);
    const recipients = await recipientsOf(cli, flags);
    // A given key is removed from the files, so none comes from the environment unless one is needed.
    const keys = flags.key.length === 0 && identities.length > 0 ? [] : await cli.keys(flags.key);
    const to = flags.to.length > 0 ? await cli.keys(flags.to) : undefined;
    const { rewrapStream } = await library();

    await eachFile(cli, files, async (file) => {
      const output = flags.output ?? file;
      if (output === file && (await stat(file).catch(() => undefined))?.isFIFO())
        throw new UsageError("A pipe cannot be replaced. Name the output with -o.");
      let changes: RecipientChanges = { kept: [], removed: [], added: [] };
      const onChanges = (made: RecipientChanges): void => {
        changes = made;
      };
      const options = { to, recipients, identities, context, drop: flags.drop, onChanges };
      // A named output is replaced at the end. Standard output would be read back as it grows.
      const inputs = [...flags.identity, ...flags["recipients-file"], ...(output === "-" ? [file] : [])];
      await cli.write(output, rewrapStream(keys, cli.stream(file, { lent: true }), options), { inputs });
      return { text: describeChanges(changes), facts: { output, ...changes } };
    });
  },
});

function describeChanges({ removed, added, kept }: RecipientChanges): string {
  const name = ({ type, key, version }: Recipient): string => (key ? `${key} (version ${version})` : type);
  return Object.entries({ removed, added, kept })
    .filter(([, recipients]) => recipients.length > 0)
    .map(([change, recipients]) => `${change} ${recipients.map(name).join(", ")}`)
    .join("; ");
}
