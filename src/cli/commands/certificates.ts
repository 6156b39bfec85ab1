// Certificate requests and certificates.
import type { CertificateKeyUsage, CsrOptions } from "../../formats/x509/index.js";
import type { SignatureAlgorithm } from "../../index.js";
import { defineCommand, type Flags, UsageError, type Values } from "../command.js";
import { ALGORITHM, algorithmOf, dateOf, KEY, numberOf, OUTPUT, VERSION } from "../flags.js";
import { asUsage } from "../signature-formats/certified.js";

const SUBJECT = { value: "DN", help: "A name such as 'CN=Acme,O=Acme Inc,C=US'" } as const;

const PROFILE_FLAGS = {
  preset: {
    value: "PRESET",
    choices: ["code-signing", "tls-server", "tls-client", "timestamping", "ca"],
    help: "A usual set of key usages",
  },
  san: { value: "NAME", many: true, help: "An alternative name: DNS:, IP:, email: or URI: and a value" },
  "key-usage": { value: "USAGE", many: true, help: "Such as digitalSignature, in place of the preset's" },
  "extended-key-usage": {
    value: "USAGE",
    many: true,
    help: "Such as codeSigning or an OID, in place of the preset's",
  },
  "path-length": { value: "NUMBER", help: "For a CA, how many CAs may come below it" },
  algorithm: ALGORITHM,
  version: VERSION,
  output: OUTPUT,
} as const satisfies Flags;

function profileOf(flags: Values<typeof PROFILE_FLAGS>): Omit<CsrOptions, "subject"> {
  const list = (values: string[], separator: RegExp): string[] | undefined =>
    values.length > 0 ? values.flatMap((value) => value.split(separator)) : undefined;
  const pathLength = flags["path-length"];
  return {
    preset: flags.preset,
    // A URI may hold a comma, so one parts names only before a prefix.
    altNames: list(flags.san, /,\s*(?=(?:dns|ip|email|uri):)/i),
    keyUsage: list(flags["key-usage"], /\s*,\s*/) as CertificateKeyUsage[] | undefined,
    extendedKeyUsage: list(flags["extended-key-usage"], /\s*,\s*/),
    pathLength:
      pathLength === "0" ? 0 : pathLength === undefined ? undefined : numberOf("path-length", pathLength),
    algorithm: algorithmOf<SignatureAlgorithm>(flags.algorithm),
    version: flags.version,
  };
}

function serialNumberOf(text: string): bigint {
  if (/^(\d{1,48}|0x[0-9a-f]{1,40})$/i.test(text)) return BigInt(text);
  throw new UsageError("--serial takes a whole number, in decimal or as 0x and hex.");
}

/** `keyhinge csr`. */
export const csr = defineCommand({
  summary: "Make a certificate signing request for a key",
  operands: "",
  flags: { key: KEY, subject: { ...SUBJECT, required: true }, ...PROFILE_FLAGS },
  examples: [
    "keyhinge csr --key awskms:///alias/release --subject 'CN=Acme,O=Acme Inc,C=US' --preset code-signing -o release.csr",
  ],
  async run(cli, _, flags) {
    const options = { ...profileOf(flags), subject: flags.subject };
    const key = await cli.key(flags.key);
    cli.checkOutput(flags.output ?? "-", { text: true });
    const { createCsr } = await import("../../formats/x509/index.js");
    await cli.output(flags.output, await createCsr(key, options).catch(asUsage), { key: key.uri });
  },
});

/** `keyhinge cert`. */
export const cert = defineCommand({
  summary: "Make a self-signed certificate, or issue one from a request",
  operands: "",
  details:
    "With --csr, the key is a CA's, with certificate=PATH in its URI unless it has one of its own. The names and usages are then the request's, unless options replace them.",
  flags: {
    key: KEY,
    subject: SUBJECT,
    csr: { value: "FILE", help: "The request to issue from" },
    ...PROFILE_FLAGS,
    days: { value: "NUMBER", help: "How long it is valid (default 365, or 3650 for a CA)" },
    "not-before": { value: "DATE", help: "When it starts (default five minutes ago)" },
    "not-after": { value: "DATE", help: "When it ends, in place of --days" },
    serial: { value: "NUMBER", help: "The serial number (default random)" },
    chain: { help: "With --csr, write the CA's certificates after the new one" },
  },
  examples: [
    "keyhinge cert --key file:keys/root --subject 'CN=Acme Root' --preset ca -o root.pem",
    "keyhinge cert --key 'file:keys/root?certificate=root.pem' --csr release.csr --days 90 --chain -o chain.pem",
  ],
  async run(cli, _, flags) {
    const { subject = "", days, serial, "not-before": notBefore, "not-after": notAfter } = flags;
    if (!flags.csr && !subject)
      throw new UsageError("Give --subject DN for a self-signed certificate, or --csr FILE to issue one.");
    if (!flags.csr && flags.chain)
      throw new UsageError("A self-signed certificate has no chain. Leave out --chain.");
    const options = {
      ...profileOf(flags),
      days: days === undefined ? undefined : numberOf("days", days),
      notBefore: notBefore === undefined ? undefined : dateOf("not-before", notBefore),
      notAfter: notAfter === undefined ? undefined : dateOf("not-after", notAfter),
      serialNumber: serial === undefined ? undefined : serialNumberOf(serial),
    };
    const key = await cli.key(flags.key);
    const how = { text: true, inputs: flags.csr ? [flags.csr] : [] };
    cli.checkOutput(flags.output ?? "-", how);
    const [{ createCertificate, issueCertificate }, { MAX_REQUEST_BYTES }, { displayName }] =
      await Promise.all([
        import("../../formats/x509/index.js"),
        import("../../formats/x509/request.js"),
        import("../../formats/x509/names.js"),
      ]);
    const request = flags.csr && (await cli.read(flags.csr, MAX_REQUEST_BYTES));
    const certificate = await (request
      ? issueCertificate(key, request, { ...options, subject: flags.subject })
      : createCertificate(key, { ...options, subject })
    ).catch(asUsage);
    const issuers = flags.chain ? await key.certificates({ version: flags.version }) : [];
    const facts = {
      subject: displayName(certificate),
      issuer: displayName(certificate, "issuer"),
      serialNumber: certificate.serialNumber,
      notAfter: new Date(certificate.validTo),
      thumbprint: certificate.fingerprint256,
    };
    await cli.output(flags.output, [certificate, ...issuers].join(""), facts, how);
  },
});
