import { realpath } from "node:fs/promises";
import type { HashName } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { writeAtomically } from "../../core/files.js";
import { checkOptionNames } from "../../core/options.js";
import { quote } from "../../core/text.js";
import { sequence } from "../asn1/write.js";
import { digestOf } from "../cms/integrity.js";
import { MAX_SIGNERS } from "../cms/signed-data.js";
import {
  type Draft,
  type Outcome,
  onlyResult,
  type Profile,
  type ProgressOptions,
  SIGNING_OPTIONS,
  type SigningOptions,
  type SigningResult,
  signAll,
} from "../cms/signing.js";
import { fieldsOf } from "../x509/certificate-fields.js";
import { PURPOSES } from "../x509/extensions.js";
import { allowsPurpose, isSelfIssued } from "../x509/path.js";
import { type Identity, resolveIdentity, unfitCertificate } from "../x509/signer.js";
import { openSignable } from "./open.js";
import { type AuthenticodeFileType, decodeSignatures, type Existing, type Signable } from "./signable.js";
import { Output, Source } from "./source.js";
import {
  encodeIndirectData,
  encodeProgram,
  type FileSignature,
  type Program,
  readSignatures,
  SPC,
  withNested,
} from "./structures.js";
import { digestsOf, matchesFile } from "./verify.js";

/** Options of {@link signAuthenticode} and {@link signAuthenticodeMany}. */
export interface AuthenticodeSignOptions extends SigningOptions, Program {
  /** Keep the file's signatures, and add this one. By default it replaces them. */
  append?: boolean;
}

/** A file that has been signed. */
export interface AuthenticodeSignResult extends SigningResult {
  type: AuthenticodeFileType;
  /** Something about the file that deserves a look. */
  warning: string | undefined;
}

const OPTIONS = [...SIGNING_OPTIONS, "description", "url", "append"];

interface Target {
  path: string;
  output?: string | undefined;
}

/**
 * Signs an executable, an MSI or a PowerShell file in place, or with `output` as a copy. The file is replaced
 * whole or not at all, and keeps its mode.
 *
 * @example
 * await signAuthenticode(key, "dist/app.exe", { description: "Acme", timestamp: "http://tsa.example" });
 */
export async function signAuthenticode(
  key: Key,
  path: string,
  options: AuthenticodeSignOptions & { output?: string } = {},
): Promise<AuthenticodeSignResult> {
  checkOptionNames(options, [...OPTIONS, "output"]);
  const { output } = options;
  if (output !== undefined && typeof output !== "string") throw wrongType("output", "a path", output);
  return onlyResult(await signTargets(key, [{ path, output }], options));
}

/**
 * Signs each file in place, under one approval where the backend has that. Outcomes keep their order. A file that
 * fails has an `error`, stays as it was, and does not stop the rest; a failure of the key is thrown.
 */
export async function signAuthenticodeMany(
  key: Key,
  paths: readonly string[],
  options: AuthenticodeSignOptions & ProgressOptions<AuthenticodeSignResult> = {},
): Promise<Outcome<AuthenticodeSignResult>[]> {
  if (!Array.isArray(paths)) throw wrongType("The paths", "an array", paths);
  checkOptionNames(options, [...OPTIONS, "onResult"]);
  // A file that is named twice, or also through a link, is signed once.
  const real = await Promise.all(paths.map((path) => realpath(path).catch(() => path)));
  const files = new Map<string, { path: string; indexes: number[] }>();
  for (const [index, name] of real.entries()) {
    if (!files.has(name)) files.set(name, { path: paths[index], indexes: [] });
    files.get(name)?.indexes.push(index);
  }
  const targets = [...files.values()];
  const outcomes = new Array<Outcome<AuthenticodeSignResult>>(paths.length);
  const onResult = (outcome: Outcome<AuthenticodeSignResult>, position: number): void => {
    for (const index of targets[position]?.indexes ?? []) {
      outcomes[index] = outcome;
      options.onResult?.(outcome, index);
    }
  };
  await signTargets(key, targets, { ...options, onResult });
  return outcomes;
}

async function signTargets(
  key: Key,
  targets: readonly Target[],
  options: AuthenticodeSignOptions & ProgressOptions<AuthenticodeSignResult>,
): Promise<Outcome<AuthenticodeSignResult>[]> {
  const program = encodeProgram(options);
  const first = await resolveIdentity(key, options);
  checkAlgorithm(first);
  const profile: Profile<Target, AuthenticodeSignResult> = {
    contentType: SPC.indirectData,
    timestampType: SPC.timestampToken,
    nullParameters: true,
    attributes({ certificate }) {
      if (allowsPurpose(fieldsOf(certificate), PURPOSES.codeSigning)) return program;
      throw unfitCertificate(
        certificate,
        "is not for code signing. Use one with the extended key usage codeSigning",
      );
    },
    // A root is of no use in the file: Windows trusts only its own copy.
    certificates: ({ chain }) => chain.filter((entry, index) => index === 0 || !isSelfIssued(entry)),
    draft: (target) => draft(target, first.scheme.hash, options),
  };
  return signAll(key, first, targets, profile, options);
}

function checkAlgorithm({ algorithm }: Identity): void {
  if (/^[RE]S\d+$/.test(algorithm)) return;
  throw new KeyhingeError(
    "UNSUPPORTED",
    `Authenticode has no ${algorithm}. Use RS256, RS384 or RS512, or a P-256, P-384 or P-521 key.`,
  );
}

/** Hashes a file. It is opened again to be written, so that a batch holds few files open. */
function draft(
  { path, output }: Target,
  hash: HashName,
  { append, signal }: AuthenticodeSignOptions,
): Promise<Draft<AuthenticodeSignResult>> {
  const existing = append ? "keep" : "replace";
  return Source.with(path, signal, async (source) => {
    const signable = await openSignable(source, existing);
    const { type, warning } = signable;
    const digestFor = digestsOf(signable);
    // Decoded even to be replaced, since data may hide behind them that would be lost.
    const stored = decodeSignatures(source, signable);
    if (append) await checkAppendable(source, readSignatures(stored, type), digestFor);
    const digest = await digestFor(hash);
    if (!digest) {
      throw new KeyhingeError(
        "UNSUPPORTED",
        `The signature of ${quote(path)} fixes the hash of any other, and it is not ${hash}. Sign with that hash, or replace the signature.`,
      );
    }
    const indirectData = encodeIndirectData(type, hash, digest);
    return {
      digest: digestOf(hash, indirectData),
      content: sequence(indirectData),
      finish: finisher({ path, output, signal, existing, stats: source.stats, hash, digest, type, warning }),
    };
  });
}

async function checkAppendable(
  source: Source,
  signatures: FileSignature[],
  digestFor: Signable["digest"],
): Promise<void> {
  if (signatures.length === MAX_SIGNERS)
    throw new KeyhingeError(
      "LIMIT_EXCEEDED",
      `${quote(source.path)} has ${MAX_SIGNERS} signatures already. Replace them.`,
    );
  for (const signature of signatures) {
    // One with a hash that we do not have, such as MD5, cannot be judged.
    if (!signature.signer.hash || (await matchesFile(signature, digestFor))) continue;
    throw new KeyhingeError(
      "INTEGRITY",
      `${quote(source.path)} was changed after it was signed, so Windows would reject it whatever is appended. Replace its signature instead.`,
    );
  }
}

interface Hashed extends Target, Pick<AuthenticodeSignResult, "type" | "warning"> {
  signal: AbortSignal | undefined;
  existing: Existing;
  stats: Source["stats"];
  hash: HashName;
  digest: Buffer;
}

/** Kept apart from `draft`, so that a batch does not hold on to what was read of each file. */
function finisher(hashed: Hashed): Draft<AuthenticodeSignResult>["finish"] {
  const { path, output, signal, existing, stats, hash, digest, type, warning } = hashed;
  return async (signature, result) => {
    // The source is closed before the rename, which Windows may refuse over an open file.
    const fill: Parameters<typeof writeAtomically>[1] = (file) =>
      Source.with(path, signal, async (source) => {
        const signable = await openSignable(source, existing);
        const copy = new Output(file);
        await signable.write(copy, existing === "keep" ? appended(source, signable, signature) : [signature]);
        await copy.flush();
        await source.checkUnchanged(stats, async () => !!(await signable.digest(hash))?.equals(digest));
      });
    await writeAtomically(output ?? path, fill, { mode: stats.mode & 0o7777 });
    return { ...result, type, warning };
  };
}

function appended(source: Source, signable: Signable, signature: Buffer): Uint8Array[] {
  const signatures = decodeSignatures(source, signable);
  const [first] = signatures;
  const stored = signatures.map(({ encoded }) => encoded);
  return first && !signable.sideBySide
    ? [withNested(first, signature), ...stored.slice(1)]
    : [...stored, signature];
}
