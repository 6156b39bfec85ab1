// What the formats with a certificate do alike: timestamps, batches, and whom to trust.
import type { X509Certificate } from "node:crypto";
import { hasCode, KeyhingeError, reworded } from "../../core/errors.js";
import type { Outcome, SigningOptions, SigningResult } from "../../formats/cms/signing.js";
import type { SignerReport, TrustOptions, Verification } from "../../formats/cms/trust.js";
import type { SignatureAlgorithm } from "../../index.js";
import { type Flags, UsageError, type Values } from "../command.js";
import type { Cli } from "../context.js";
import { eachFile, type FileResult } from "../each-file.js";
import { algorithmOf, dateOf, numberOf, secondsOf, VERSION } from "../flags.js";
import { SIGN_FLAGS, VERIFY_FLAGS } from "./shared.js";

const MAX_TRUST_FILE_BYTES = 8 * 1024 * 1024;

/** The flags of `sign`. */
export const CERTIFIED_SIGN_FLAGS = {
  ...SIGN_FLAGS,
  version: VERSION,
  timestamp: { value: "URL", many: true, help: "An RFC 3161 authority; repeat it for fallback" },
  "timestamp-ca": { value: "PEM", many: true, help: "Roots that the authority must lead to" },
  "timestamp-timeout": { value: "DURATION", help: "How long each authority may take (default 20s)" },
  "timestamp-rate": { value: "NUMBER", help: "The most requests a second to an authority (default 10)" },
} as const satisfies Flags;

/** The flags of `verify`. */
export const CERTIFIED_VERIFY_FLAGS = {
  ...VERIFY_FLAGS,
  key: { ...VERIFY_FLAGS.key, help: "The key that must have signed (without --ca, default $KEYHINGE_KEY)" },
  ca: { value: "PEM", many: true, help: "The roots to trust" },
  intermediates: { value: "PEM", many: true, help: "Certificates that the signature lacks" },
  "timestamp-ca": { value: "PEM", many: true, help: "The roots for timestamps (default those of --ca)" },
  crl: { value: "FILE", many: true, help: "Revocation lists, which must cover the signer's chain" },
  at: { value: "DATE", help: "When certificates must be valid, without a timestamp (default now)" },
} as const satisfies Flags;

/** For a call whose every argument came from a flag. */
export function asUsage(error: unknown): never {
  throw hasCode(error, "INVALID_ARGUMENT") ? new UsageError(error.message) : error;
}

/** The library's options for the flags of `sign`. */
export async function signingOptions(
  cli: Cli,
  flags: Values<typeof CERTIFIED_SIGN_FLAGS>,
): Promise<SigningOptions> {
  const {
    timestamp: url,
    "timestamp-ca": roots,
    "timestamp-timeout": timeout,
    "timestamp-rate": rate,
  } = flags;
  if (url.length === 0 && (roots.length > 0 || timeout || rate))
    throw new UsageError("The options of timestamps need an authority. Add --timestamp URL.");
  if (!url.every((text) => /^https?:\/\//i.test(text) && URL.canParse(text)))
    throw new UsageError("--timestamp takes a URL such as http://HOST/PATH.");
  const timestamp = {
    url,
    timeout: timeout === undefined ? undefined : 1000 * secondsOf("timestamp-timeout", timeout),
    rate: rate === undefined ? undefined : numberOf("timestamp-rate", rate),
    roots: await readCertificateFiles(cli, roots),
  };
  const algorithm = algorithmOf<SignatureAlgorithm>(flags.algorithm);
  return { algorithm, version: flags.version, timestamp: url.length > 0 ? timestamp : undefined };
}

/** The library's options for the flags of `verify`. */
export async function trustOptions(
  cli: Cli,
  flags: Values<typeof CERTIFIED_VERIFY_FLAGS>,
): Promise<TrustOptions> {
  const hasRoots = flags.ca.length > 0;
  if (!hasRoots && (flags.crl.length > 0 || flags.at))
    throw new UsageError("--crl and --at apply to a chain. Add --ca.");
  // A pipeline's signing key is usually set, and must not narrow what --ca trusts.
  const usesKey = flags.key !== undefined || (!hasRoots && !!process.env.KEYHINGE_KEY);
  const crls = await Promise.all(flags.crl.map((path) => readCrlFile(cli, path)));
  return {
    at: flags.at === undefined ? undefined : dateOf("at", flags.at),
    roots: await readCertificateFiles(cli, flags.ca),
    intermediates: await readCertificateFiles(cli, flags.intermediates),
    timestampRoots: await readCertificateFiles(cli, flags["timestamp-ca"]),
    crls: crls.length > 0 ? crls : undefined,
    key: usesKey ? await cli.key(flags.key) : undefined,
  };
}

/** Checked here, so that a fault is reported once and against this file. */
async function readCrlFile(cli: Cli, path: string): Promise<Uint8Array> {
  const { MAX_CRL_BYTES, readCrls } = await import("../../formats/x509/revocation.js");
  const bytes = await cli.read(path, MAX_CRL_BYTES);
  try {
    readCrls(bytes);
    return bytes;
  } catch (error) {
    throw error instanceof KeyhingeError
      ? reworded(error, `Cannot use --crl ${path}. ${error.message}`)
      : error;
  }
}

/** Decoded here, so that a long list of roots is not decoded again for each file. */
async function readCertificateFiles(
  cli: Cli,
  paths: readonly string[],
): Promise<X509Certificate[] | undefined> {
  if (paths.length === 0) return undefined;
  const { readCertificates } = await import("../../formats/x509/certificate-input.js");
  const lists = paths.map(async (path) =>
    readCertificates(await cli.read(path, MAX_TRUST_FILE_BYTES), `certificates in ${path}`),
  );
  return (await Promise.all(lists)).flatMap((list) => list ?? []);
}

/** Runs one batch over files that all differ, and reports each as soon as it is done. */
export async function signBatch<Result extends SigningResult>(
  cli: Cli,
  files: readonly string[],
  sign: (onResult: (outcome: Outcome<Result>, index: number) => void) => Promise<unknown>,
  finish: (file: string, result: Result) => Promise<FileResult>,
): Promise<void> {
  const { displayName } = await import("../../formats/x509/names.js");
  const settle: ((outcome: Outcome<Result> | { error: unknown }) => void)[] = [];
  const outcomes = new Map(
    files.map((file) => [
      file,
      new Promise<Parameters<(typeof settle)[0]>[0]>((resolve) => settle.push(resolve)),
    ]),
  );
  const batch = sign((outcome, index) => settle[index]?.(outcome)).catch((error: unknown) => {
    for (const resolve of settle) resolve({ error });
  });
  const report = async (file: string): Promise<FileResult> => {
    const outcome = await outcomes.get(file);
    if (outcome?.error) throw outcome.error;
    const { certificate, timestamp } = outcome as Result;
    const { text, facts } = await finish(file, outcome as Result);
    return {
      text: `signed as ${displayName(certificate)}, ${timestamp ? `timestamped ${timestamp.toISOString()}` : "without a timestamp"}${text}`,
      facts: {
        signer: displayName(certificate),
        thumbprint: certificate.fingerprint256,
        timestamp,
        ...facts,
      },
    };
  };
  await eachFile(cli, files, report);
  await batch;
}

/** A verdict as the command line reports it. Only a trusted signature is valid. */
export async function describeVerdict(
  { trusted, intact, reason, revocation, signers }: Verification,
  { roots }: TrustOptions,
): Promise<FileResult> {
  const { displayName } = await import("../../formats/x509/names.js");
  const describe = ({ chain, timestamp, ...report }: SignerReport): object => ({
    ...report,
    chain: chain.map((certificate) => ({
      subject: displayName(certificate),
      thumbprint: certificate.fingerprint256,
    })),
    timestamp: timestamp && {
      ...timestamp,
      certificate: undefined,
      authority: displayName(timestamp.certificate),
    },
  });
  const facts = { trusted, intact, reason, revocation, signers: signers.map(describe) };
  const { chain: [certificate] = [], timestamp } = signers.find((signer) => signer.trusted) ?? {};
  if (!trusted || !certificate) {
    const advice = reason?.replace("Give the roots to trust, or the key.", "Pass --ca or --key.");
    return { valid: false, text: `${intact ? "NOT TRUSTED" : "INVALID"}. ${advice}`, facts };
  }
  const stamp = timestamp?.trusted
    ? `timestamped ${timestamp.time.toISOString()}`
    : `no ${timestamp ? "trusted " : ""}timestamp`;
  // Without roots, nobody vouches for the name in the certificate.
  const signer = roots ? `by ${displayName(certificate)}` : "with the given key";
  const text = `valid, signed ${signer}; ${stamp}; revocation ${revocation.replace("-", " ")}`;
  return { valid: true, text, facts };
}
