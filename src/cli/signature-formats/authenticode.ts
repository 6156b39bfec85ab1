// Signatures inside Windows executables, installers and PowerShell files.
import type { AuthenticodeSignResult } from "../../formats/authenticode/index.js";
import { defineCommand, UsageError } from "../command.js";
import { eachFile } from "../each-file.js";
import {
  CERTIFIED_SIGN_FLAGS,
  CERTIFIED_VERIFY_FLAGS,
  describeVerdict,
  signBatch,
  signingOptions,
  trustOptions,
} from "./certified.js";
import { refuseWithMany } from "./shared.js";

function refuseStreams(paths: readonly (string | undefined)[]): void {
  if (paths.includes("-")) throw new UsageError('Authenticode works on files, not on "-". Name a file.');
}

/** `keyhinge sign --format authenticode`. */
export const sign = defineCommand({
  summary: "Sign Windows executables, installers and PowerShell files",
  operands: "FILE...",
  details:
    "Each file is signed in place, whole or not at all. A key that has no certificate of its own takes one by certificate=PATH in its URI. Without a timestamp, a signature ends with its certificate.",
  flags: {
    ...CERTIFIED_SIGN_FLAGS,
    output: { short: "o", value: "OUT", help: "Write one signed FILE here, and leave it as it is" },
    description: { value: "TEXT", help: "The program's name, which Windows shows" },
    url: { value: "URL", help: "Where to read more about the program" },
    append: { help: "Keep the signatures that a file has (default replace them)" },
  },
  examples: [
    "keyhinge sign --format authenticode --key release.pfx --timestamp http://timestamp.digicert.com dist/*.exe",
    "keyhinge sign --format authenticode --key 'awskms:///alias/release?certificate=chain.pem' --description Acme setup.msi",
  ],
  async run(cli, operands, flags) {
    const { output, description, url, append } = flags;
    const files = [...new Set(operands)];
    refuseWithMany(files, "output", output);
    refuseStreams([...files, output]);
    if (url && !URL.canParse(url)) throw new UsageError("--url takes a URL such as https://HOST/PATH.");
    const options = { ...(await signingOptions(cli, flags)), description, url, append };
    const [key, { signAuthenticode, signAuthenticodeMany }] = await Promise.all([
      cli.key(flags.key),
      import("../../formats/authenticode/sign.js"),
    ]);
    if (output) cli.checkOutput(output, {});
    await signBatch<AuthenticodeSignResult>(
      cli,
      files,
      async (onResult) =>
        output
          ? onResult(await signAuthenticode(key, operands[0], { ...options, output }), 0)
          : signAuthenticodeMany(key, files, { ...options, onResult }),
      async (_, { type, warning }) => {
        if (warning) cli.warn(warning);
        return { text: output ? `, to ${output}` : "", facts: { key: key.uri, type, output, warning } };
      },
    );
  },
});

/** `keyhinge verify --format authenticode`. */
export const verify = defineCommand({
  summary: "Verify the signatures in Windows files against roots or a key",
  operands: "FILE...",
  details: "Without --ca or a key, no signature is reported as valid.",
  flags: CERTIFIED_VERIFY_FLAGS,
  examples: ["keyhinge verify --format authenticode --ca roots.pem dist/*.exe"],
  async run(cli, files, flags) {
    refuseStreams(files);
    const options = await trustOptions(cli, flags);
    const { verifyAuthenticode } = await import("../../formats/authenticode/verify.js");
    await eachFile(cli, files, async (file) =>
      describeVerdict(await verifyAuthenticode(file, options), options),
    );
  },
});
