// CMS SignedData, as `openssl cms` writes and reads it.
import { hasCode, reworded } from "../../core/errors.js";
import type { CmsSignResult } from "../../formats/cms/index.js";
import { base64Line } from "../base64.js";
import { defineCommand, UsageError } from "../command.js";
import { eachFile } from "../each-file.js";
import {
  asUsage,
  CERTIFIED_SIGN_FLAGS,
  CERTIFIED_VERIFY_FLAGS,
  describeVerdict,
  signBatch,
  signingOptions,
  trustOptions,
} from "./certified.js";
import { refuseWithMany, withoutSignatures } from "./shared.js";

/** `keyhinge sign --format cms`. */
export const sign = defineCommand({
  summary: "Sign files with CMS, with the key's certificates",
  operands: "FILE...",
  details:
    "Each signature goes to FILE.sig, or for standard input to standard output. A key that has no certificate of its own takes one by certificate=PATH in its URI.",
  flags: {
    ...CERTIFIED_SIGN_FLAGS,
    output: { short: "o", value: "OUT", help: "Where the signature of one FILE goes" },
    attached: { help: "Put the content inside the signature" },
    base64: { help: "Write the signature as one line of text" },
    pem: { help: "Write the signature as PEM" },
  },
  examples: [
    "keyhinge sign --format cms --key release.pfx app.tar.gz",
    "keyhinge sign --format cms --key 'awskms:///alias/release?certificate=chain.pem' --timestamp http://timestamp.digicert.com dist/*",
  ],
  async run(cli, operands, flags) {
    const files = withoutSignatures(cli, [...new Set(operands)]);
    refuseWithMany(files, "output", flags.output);
    if (files.length > 1 && files.includes("-"))
      throw new UsageError('Sign standard input ("-") on its own.');
    if (flags.base64 && flags.pem) throw new UsageError("Pass --base64 or --pem, not both.");
    const options = { ...(await signingOptions(cli, flags)), attached: flags.attached };
    const [key, { signCmsMany }, { writePem }] = await Promise.all([
      cli.key(flags.key),
      import("../../formats/cms/index.js"),
      import("../../keydata/pem.js"),
    ]);
    const outputOf = (file: string): string => flags.output ?? (file === "-" ? "-" : `${file}.sig`);
    const how = (file: string) => ({ text: flags.base64 || flags.pem, inputs: [file], sync: false });
    for (const file of files) cli.checkOutput(outputOf(file), how(file));

    const contents = files.map((file) => cli.stream(file));
    await signBatch<CmsSignResult>(
      cli,
      files,
      (onResult) => signCmsMany(key, contents, { ...options, onResult }),
      async (file, { signature }) => {
        const output = outputOf(file);
        if (output === "-" && cli.json)
          return { text: "", facts: { key: key.uri, signature: base64Line(signature).trim() } };
        const encoded = flags.pem
          ? writePem("CMS", signature)
          : flags.base64
            ? base64Line(signature)
            : signature;
        await cli.write(output, encoded, how(file));
        return { text: output === "-" ? "" : `, to ${output}`, facts: { key: key.uri, output } };
      },
    );
  },
});

/** `keyhinge verify --format cms`. */
export const verify = defineCommand({
  summary: "Verify CMS signatures against roots or a key",
  operands: "FILE...",
  details: "A signature may be DER, PEM or base64. Without --ca or a key, none is reported as valid.",
  flags: {
    ...CERTIFIED_VERIFY_FLAGS,
    signature: { short: "s", value: "SIG", help: "The signature of one FILE (default FILE.sig)" },
    attached: { help: "Each FILE is a signature that holds its content" },
    output: { short: "o", value: "OUT", help: "With --attached, where the content goes if it is trusted" },
    purpose: { value: "USAGE", help: "The extended key usage to demand, such as codeSigning, or any" },
  },
  examples: [
    "keyhinge verify --format cms --ca roots.pem app.tar.gz",
    "keyhinge verify --format cms --ca roots.pem --attached notes.p7m -o notes.txt",
  ],
  async run(cli, operands, flags) {
    const { attached, output, purpose } = flags;
    const files = attached ? operands : withoutSignatures(cli, operands);
    refuseWithMany(files, "signature", flags.signature);
    refuseWithMany(files, "output", output);
    if (attached && flags.signature)
      throw new UsageError("With --attached, FILE is the signature. Leave out --signature.");
    if (!attached && output)
      throw new UsageError("Only an attached signature has content to write. Add --attached.");
    if (purpose && flags.ca.length === 0) throw new UsageError("--purpose applies to a chain. Add --ca.");
    if (!attached && files.includes("-") && !flags.signature)
      throw new UsageError("To verify standard input, name its signature with --signature.");
    if (purpose && purpose !== "any")
      await import("../../formats/x509/profile.js")
        .then(({ purposeId }) => purposeId(purpose))
        .catch(asUsage);
    const options = { ...(await trustOptions(cli, flags)), purpose };
    const { MAX_SIGNATURE_BYTES, verifyCms } = await import("../../formats/cms/verify.js");
    await eachFile(cli, files, async (file) => {
      const named = attached ? file : flags.signature;
      const signature = await cli
        .read(named ?? `${file}.sig`, MAX_SIGNATURE_BYTES)
        .catch((error: unknown) => {
          if (named || !hasCode(error, "NOT_FOUND")) throw error;
          throw reworded(error, `${error.message} For a signature that holds its content, add --attached.`);
        });
      const verification = await verifyCms(signature, {
        ...options,
        content: attached ? undefined : cli.stream(file),
      });
      if (output && verification.content) await cli.write(output, verification.content, { inputs: [file] });
      return describeVerdict(verification, options);
    });
  },
});
