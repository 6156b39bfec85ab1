// The key's own encryption of a small input, in the backend's own bytes.
import { hasCode, KeyhingeError } from "../../core/errors.js";
import type { Aad, EncryptionAlgorithm, EncryptOptions } from "../../index.js";
import { base64Line, fromBase64File } from "../base64.js";
import { type Command, defineCommand, type Flags, UsageError, type Values } from "../command.js";
import { ALGORITHM, algorithmOf, KEY, OUTPUT, recordOf, VERSION } from "../flags.js";
import { isPlainText } from "../output.js";

/** Above the most that any backend encrypts, also as base64 in UTF-16. */
const MAX_INPUT_BYTES = 192 * 1024 * 1024;

const FLAGS = {
  key: KEY,
  output: OUTPUT,
  algorithm: { ...ALGORITHM, help: "A JOSE name such as RSA-OAEP (default the key's own)" },
  version: VERSION,
  aad: { value: "TEXT", help: "Additional authenticated data, for AES-GCM keys" },
  context: {
    value: "NAME=VALUE",
    many: true,
    help: "The same as a record, which is AWS's encryption context",
  },
} as const satisfies Flags;

const RAW = { raw: { help: "Use the key itself, with no envelope" } } as const satisfies Flags;

type Help = Pick<Command, "summary" | "details" | "examples">;

function optionsOf({ algorithm, version, aad, context }: Values<typeof FLAGS>): EncryptOptions {
  if (aad !== undefined && context.length > 0) throw new UsageError("Give --aad or --context, not both.");
  const data: Aad = aad ?? recordOf("context", context);
  return { algorithm: algorithmOf<EncryptionAlgorithm>(algorithm), version, aad: data };
}

function adviseEnvelope(error: unknown): never {
  if (!hasCode(error, "LIMIT_EXCEEDED")) throw error;
  const message =
    "No key encrypts this much by itself. Use keyhinge encrypt without --raw, which takes any size.";
  throw new KeyhingeError("LIMIT_EXCEEDED", message);
}

function sealing(operation: "encrypt" | "wrap", help: Help): Command {
  return defineCommand({
    ...help,
    operands: "FILE",
    flags: {
      ...(operation === "encrypt" && RAW),
      ...FLAGS,
      base64: { help: "Write the ciphertext as text" },
    },
    async run(cli, [file], flags) {
      const options = optionsOf(flags);
      const key = await cli.key(flags.key);
      const how = { text: flags.base64, inputs: [file] };
      cli.checkOutput(flags.output ?? "-", how);
      const plaintext = await cli.read(file, MAX_INPUT_BYTES).catch(adviseEnvelope);
      const { ciphertext, algorithm, version } = await key[operation](plaintext, options);
      await cli.output(
        flags.output,
        flags.base64 ? base64Line(ciphertext) : ciphertext,
        { key: key.uri, algorithm, version },
        how,
      );
    },
  });
}

function opening(operation: "decrypt" | "unwrap", help: Help): Command {
  return defineCommand({
    ...help,
    operands: "FILE",
    flags: { ...(operation === "decrypt" && RAW), ...FLAGS },
    async run(cli, [file], flags) {
      const options = optionsOf(flags);
      const key = await cli.key(flags.key);
      cli.checkOutput(flags.output ?? "-", { text: true, inputs: [file] });
      const content = await cli.read(file, MAX_INPUT_BYTES);
      const plaintext = await key[operation](fromBase64File(content) ?? content, options);
      await cli.output(
        flags.output,
        plaintext,
        { key: key.uri },
        { secret: true, text: isPlainText(plaintext) },
      );
    },
  });
}

/** `keyhinge encrypt --raw`. */
export const encrypt = sealing("encrypt", {
  summary: "Encrypt a small file with the key itself",
  details:
    "The result is the backend's own ciphertext, which the vendor's tools read. RSA takes a few hundred bytes, and services a few kilobytes.",
  examples: ["keyhinge encrypt --raw --key file:keys/orders --aad tenant-7 token.txt -o token.bin"],
});

/** `keyhinge decrypt --raw`. */
export const decrypt = opening("decrypt", {
  summary: "Decrypt the key's own ciphertext",
  details: "The ciphertext may be binary or base64. Every enabled version is tried.",
  examples: ["keyhinge decrypt --raw --key file:keys/orders --aad tenant-7 token.bin"],
});

/** `keyhinge wrap`. */
export const wrap = sealing("wrap", {
  summary: "Encrypt a data key",
  details: "It uses the backend's own wrap operation and permission, where there is one.",
  examples: ["keyhinge wrap --key file:keys/orders data.key -o data.key.wrapped"],
});

/** `keyhinge unwrap`. */
export const unwrap = opening("unwrap", {
  summary: "Decrypt a wrapped data key",
  details: "The wrapped key may be binary or base64. Every enabled version is tried.",
  examples: ["keyhinge unwrap --key file:keys/orders data.key.wrapped -o data.key"],
});
