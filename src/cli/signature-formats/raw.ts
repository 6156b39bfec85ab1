// The signature alone, as `openssl dgst` writes and reads it.
import type { SignatureAlgorithm, SignOptions } from "../../index.js";
import { base64Line, fromBase64File } from "../base64.js";
import { defineCommand, type Flags, UsageError, type Values } from "../command.js";
import { eachFile } from "../each-file.js";
import { ALGORITHM, algorithmOf, VERSION } from "../flags.js";
import { refuseWithMany, SIGN_FLAGS, signEach, VERIFY_FLAGS, withoutSignatures } from "./shared.js";

/** Far above an RSA-16384 signature in UTF-16 base64. */
const MAX_SIGNATURE_FILE_BYTES = 1024 * 1024;

const OPTION_FLAGS = {
  algorithm: ALGORITHM,
  version: VERSION,
  "dsa-encoding": {
    value: "ENCODING",
    choices: ["der", "ieee-p1363"],
    help: "How ECDSA is written (default der)",
  },
} as const satisfies Flags;

function optionsOf(flags: Values<typeof OPTION_FLAGS>): SignOptions {
  const algorithm = algorithmOf<SignatureAlgorithm>(flags.algorithm);
  return { algorithm, version: flags.version, dsaEncoding: flags["dsa-encoding"] };
}

/** `keyhinge sign`. */
export const sign = defineCommand({
  summary: "Sign files",
  operands: "FILE...",
  details: "Each signature goes to FILE.sig, or for standard input to standard output.",
  flags: {
    ...SIGN_FLAGS,
    ...OPTION_FLAGS,
    output: { short: "o", value: "OUT", help: "Where the signature of one FILE goes" },
    base64: { help: "Write the signature as text" },
  },
  examples: [
    "keyhinge sign --key file:keys/release app.tar.gz",
    "keyhinge sign --key awskms:///alias/release --algorithm PS256 --base64 dist/*",
  ],
  async run(cli, operands, flags) {
    const files = withoutSignatures(cli, operands);
    refuseWithMany(files, "output", flags.output);
    if (files.length > 1 && files.includes("-"))
      throw new UsageError('Sign standard input ("-") on its own.');
    const options = optionsOf(flags);
    await signEach(cli, await cli.key(flags.key), files, async (key, file) => {
      const output = flags.output ?? (file === "-" ? "-" : `${file}.sig`);
      const how = { text: flags.base64, inputs: [file], sync: false };
      cli.checkOutput(output, how);
      const { signature, algorithm, version } = await key.sign(cli.stream(file, { lent: true }), options);
      if (output !== "-" || !cli.json)
        await cli.write(output, flags.base64 ? base64Line(signature) : signature, how);
      return {
        text: `signed with ${algorithm}, version ${version}${output === "-" ? "" : `, to ${output}`}`,
        facts: {
          key: key.uri,
          algorithm,
          version,
          signature: base64Line(signature).trim(),
          ...(output !== "-" && { output }),
        },
      };
    });
  },
});

/** `keyhinge verify`. */
export const verify = defineCommand({
  summary: "Verify the signatures of files",
  operands: "FILE...",
  details:
    "A signature may be binary or base64. The key may also be a public key or a certificate, and every enabled version is tried.",
  flags: {
    ...VERIFY_FLAGS,
    ...OPTION_FLAGS,
    signature: { short: "s", value: "SIG", help: "The signature of one FILE (default FILE.sig)" },
  },
  examples: [
    "keyhinge verify --key file:keys/release app.tar.gz",
    "keyhinge verify --key release.pub.pem --algorithm PS256 --signature app.asc app.tar.gz",
  ],
  async run(cli, operands, flags) {
    const files = withoutSignatures(cli, operands);
    refuseWithMany(files, "signature", flags.signature);
    if (files.includes("-") && !flags.signature)
      throw new UsageError("To verify standard input, name its signature with --signature.");
    const options = optionsOf(flags);
    const key = await cli.key(flags.key);
    await eachFile(cli, files, async (file) => {
      const content = await cli.read(flags.signature ?? `${file}.sig`, MAX_SIGNATURE_FILE_BYTES);
      // The shortest signature has 32 bytes; that all are base64 by chance happens once in 2^58.
      const valid = await key.verify(
        cli.stream(file, { lent: true }),
        fromBase64File(content) ?? content,
        options,
      );
      const cause =
        content.length === 0
          ? "The signature file is empty."
          : "The file was changed, or signed with another key or algorithm.";
      const text = valid ? "valid" : `INVALID. ${cause}`;
      return { valid, text, facts: { key: key.uri } };
    });
  },
});
