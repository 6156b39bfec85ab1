// The commands that make keys and set what they allow.
import { algorithmsFor } from "../../core/algorithms.js";
import { KeyhingeError } from "../../core/errors.js";
import { readSecretFile } from "../../core/files.js";
import { KEY_TYPES } from "../../core/key-types.js";
import type { Algorithm, Key, KeyChanges, KeySettings, KeyType } from "../../index.js";
import { defineCommand, type Flags, UsageError, type Values } from "../command.js";
import type { Cli } from "../context.js";
import { reportChange } from "../describing.js";
import { algorithmOf, dateOf, recordOf, secondsOf, VERSION } from "../flags.js";
import { canAsk } from "../person.js";

const MAX_KEY_FILE_BYTES = 16 * 1024 * 1024;

/** Without `--type`, the first of these that fits the usage, the algorithm and the backend. */
const PREFERRED_TYPES: readonly KeyType[] = ["ec-p256", "aes-256", "rsa-3072", ...KEY_TYPES];

const CHANGEABLE = {
  tag: { value: "NAME=VALUE", many: true, help: "A tag" },
  "not-before": { value: "DATE", help: "When it starts to sign or encrypt, such as 2030-01-31" },
  "expires-at": { value: "DATE", help: "When it stops; it still verifies and decrypts" },
  "rotation-period": { value: "DURATION", help: "How often the service rotates it, such as 90d" },
} as const satisfies Flags;

const SETTINGS = {
  usage: { value: "USAGE", choices: ["sign", "encrypt"], help: "What an RSA key is for" },
  algorithm: { value: "NAME", help: "Its one algorithm, on backends that fix it" },
  hsm: { help: "Hold it in hardware" },
  exportable: { help: "Let the backend give it out, as some demand for backup" },
  ...CHANGEABLE,
} as const satisfies Flags;

function timesOf<Removed>(
  flags: Values<typeof CHANGEABLE>,
  removal: (text: string) => Removed | undefined,
): Record<"notBefore" | "expiresAt", Date | Removed | undefined> & {
  rotationPeriod: number | Removed | undefined;
} {
  const read = <Value>(
    flag: Exclude<keyof typeof CHANGEABLE, "tag">,
    parse: (flag: string, text: string) => Value,
  ) => {
    const text = flags[flag];
    if (text === undefined) return undefined;
    const removed = removal(text);
    return removed === undefined ? parse(flag, text) : removed;
  };
  return {
    notBefore: read("not-before", dateOf),
    expiresAt: read("expires-at", dateOf),
    rotationPeriod: read("rotation-period", secondsOf),
  };
}

function settingsOf(flags: Values<typeof SETTINGS>): KeySettings {
  return {
    usage: flags.usage,
    algorithm: algorithmOf<Algorithm>(flags.algorithm),
    hsm: flags.hsm || undefined,
    exportable: flags.exportable || undefined,
    tags: flags.tag.length > 0 ? recordOf("tag", flags.tag) : undefined,
    ...timesOf<never>(flags, () => undefined),
  };
}

function defaultType({ capabilities }: Key, { usage, algorithm }: KeySettings): KeyType {
  const fits = (type: KeyType): boolean =>
    algorithm ? algorithmsFor(type).includes(algorithm) : algorithmsFor(type, usage ?? "sign").length > 0;
  const fitting = PREFERRED_TYPES.filter(fits);
  // If the backend has none, the library says which it has.
  return fitting.find((type) => capabilities.keyTypes.includes(type)) ?? fitting[0] ?? "ec-p256";
}

/** `keyhinge create`. */
export const create = defineCommand({
  summary: "Make a new key",
  operands: "KEY",
  details:
    "It never replaces one. The type is ec-p256 by default, or aes-256 with --usage encrypt. A key on disk is encrypted if there is a password.",
  flags: { type: { value: "TYPE", choices: KEY_TYPES, help: "The kind of key" }, ...SETTINGS },
  examples: [
    "keyhinge create file:keys/release",
    "keyhinge create awskms:///alias/orders --type aes-256 --tag team=orders",
    "keyhinge create inbox.pem --type rsa-3072 --usage encrypt",
  ],
  async run(cli, [uri], flags) {
    const settings = settingsOf(flags);
    const key = await cli.key(uri);
    reportChange(
      cli,
      "Created",
      await key.create({ ...settings, type: flags.type ?? defaultType(key, settings) }),
    );
  },
});

const SOURCE = {
  alias: { value: "NAME", help: "Which key to take from a file with several" },
  "source-password-env": { value: "VARIABLE", help: "Holds FILE's password (default KEYHINGE_PASSWORD)" },
  "source-password-file": { value: "PATH", help: "Holds FILE's password" },
} as const satisfies Flags;

async function sourcePassword(
  cli: Cli,
  file: string,
  material: Buffer,
  flags: Values<typeof SOURCE>,
): Promise<string | undefined> {
  const { "source-password-env": variable, "source-password-file": path, alias } = flags;
  if (path !== undefined) return readSecretFile(path);
  const given = process.env[variable ?? "KEYHINGE_PASSWORD"];
  if (given === undefined && variable !== undefined)
    throw new KeyhingeError(
      "BAD_PASSWORD",
      "The variable that --source-password-env names is not set. Set it to the password.",
    );
  if (given !== undefined || !canAsk()) return given;

  // Decoded here only to learn whether to ask. Trying the import twice could send a wrong PIN twice.
  const { decodeKeyData } = await import("../../keydata/index.js");
  let answer: Promise<string | undefined> | undefined;
  const password = (): Promise<string | undefined> => (answer ??= cli.ask(`Password for ${file}: `));
  await decodeKeyData(material, { password, alias }).catch(() => {});
  return answer;
}

/** `keyhinge import`. */
export const importKey = defineCommand({
  summary: "Store an existing key in a backend",
  operands: "KEY FILE",
  details:
    "FILE is PEM, DER, PFX, JWK or OpenSSH, or with --type the bytes of a secret key. It never replaces a key.",
  flags: {
    type: { value: "TYPE", help: "What a secret key is for, such as aes-256 or hmac-256" },
    ...SOURCE,
    ...SETTINGS,
  },
  examples: [
    "keyhinge import hashivault://release signing.pfx",
    "keyhinge import file:keys/orders orders.key --type aes-256",
  ],
  async run(cli, [uri, file = "-"], flags) {
    if (flags["source-password-env"] && flags["source-password-file"])
      throw new UsageError("Give --source-password-env or --source-password-file, not both.");
    const settings = settingsOf(flags);
    const key = await cli.key(uri);
    const material = await cli.read(file, MAX_KEY_FILE_BYTES);
    const password = await sourcePassword(cli, file, material, flags);
    reportChange(
      cli,
      "Imported",
      await key.import(material, { ...settings, type: flags.type, alias: flags.alias, password }),
    );
  },
});

/** `keyhinge update`. */
export const update = defineCommand({
  summary: "Change a key's tags, dates, rotation period or primary version",
  operands: "KEY",
  details: 'Tags that are not named stay. "none" removes a date or the period.',
  flags: {
    ...CHANGEABLE,
    "remove-tag": { value: "NAME", many: true, help: "A tag to take off" },
    "primary-version": { value: "VERSION", help: "The version that signs and encrypts from now on" },
    version: VERSION,
  },
  examples: [
    "keyhinge update file:keys/release --tag owner=platform --expires-at 2030-01-31",
    "keyhinge update file:keys/release --primary-version 1",
  ],
  async run(cli, [uri], flags) {
    const { version, "remove-tag": removed } = flags;
    const added = recordOf("tag", flags.tag);
    const changes: KeyChanges = {
      ...timesOf(flags, (text) => (text === "none" ? null : undefined)),
      primaryVersion: flags["primary-version"],
    };
    const retags = flags.tag.length + removed.length > 0;
    if (!retags && Object.values(changes).every((value) => value === undefined))
      throw new UsageError("There is nothing to change. Give an option such as --tag.");
    const key = await cli.key(uri);
    if (retags) {
      const kept = Object.entries((await key.info({ version })).tags).filter(
        ([name]) => !removed.includes(name),
      );
      changes.tags = { ...Object.fromEntries(kept), ...added };
    }
    reportChange(cli, "Updated", await key.update({ ...changes, version }));
  },
});
