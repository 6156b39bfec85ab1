import type { HashName } from "../../core/algorithms.js";
import { hasCode } from "../../core/errors.js";
import { checkOptionNames } from "../../core/options.js";
import { CONTENT_CHANGED, contentOf, damageOf } from "../cms/integrity.js";
import { CMS } from "../cms/signed-data.js";
import {
  conclude,
  judge,
  loadTrust,
  rejection,
  type SignerReport,
  TRUST_OPTIONS,
  type TrustOptions,
  type Verdict,
} from "../cms/trust.js";
import { PURPOSES } from "../x509/extensions.js";
import { openSignable } from "./open.js";
import { decodeSignatures, type Signable } from "./signable.js";
import { Source } from "./source.js";
import { type FileSignature, type Program, readProgram, readSignatures, SPC } from "./structures.js";

const TIMESTAMP_TYPES = [SPC.timestampToken, CMS.counterSignature];

/** The verdict on one signature of a file. */
export interface AuthenticodeSignerReport extends SignerReport, Program {}

/** The verdict on a file: intact if all its signatures are, and trusted if one of them is as well. */
export interface AuthenticodeVerification extends Verdict {
  /** The first signature, then those appended. Empty if the file is unsigned or damaged. */
  signers: AuthenticodeSignerReport[];
}

interface Read extends FileSignature {
  program: Program;
  matches: boolean;
}

/**
 * Verifies the signatures in an executable, an MSI or a PowerShell file. One that is unsigned, changed or damaged
 * is reported; one that cannot be read, or is of another kind, is an error.
 *
 * @example
 * const { trusted, reason } = await verifyAuthenticode("app.exe", { roots: await readFile("roots.pem") });
 */
export async function verifyAuthenticode(
  path: string,
  options: TrustOptions = {},
): Promise<AuthenticodeVerification> {
  checkOptionNames(options, TRUST_OPTIONS);
  const trust = await loadTrust(options, [PURPOSES.codeSigning]);
  let signatures: Read[];
  try {
    signatures = await Source.with(path, options.signal, readAndHash);
  } catch (error) {
    if (hasCode(error, "INTEGRITY") && error.retryable) throw error;
    return { ...rejection(damageOf(error)), signers: [] };
  }
  if (signatures.length === 0) return { ...rejection("The file is not signed."), signers: [] };

  const signers: AuthenticodeSignerReport[] = [];
  for (const { signedData, signer, indirectData, program, matches } of signatures) {
    const content = contentOf(SPC.indirectData, indirectData);
    const report = await judge({ signedData, signer, content, timestampTypes: TIMESTAMP_TYPES }, trust);
    signers.push({ ...report, ...program, ...(report.intact && !matches && rejection(CONTENT_CHANGED)) });
  }
  return conclude(signers);
}

async function readAndHash(source: Source): Promise<Read[]> {
  const signable = await openSignable(source, "keep");
  const digestFor = digestsOf(signable);
  const all: Read[] = [];
  for (const signature of readSignatures(decodeSignatures(source, signable), signable.type))
    all.push({
      ...signature,
      program: readProgram(signature.signer),
      matches: await matchesFile(signature, digestFor),
    });
  return all;
}

/** A file's `digest`, which reads it once for each hash. */
export function digestsOf(signable: Signable): Signable["digest"] {
  const digests = new Map<HashName, ReturnType<Signable["digest"]>>();
  return (hash) => {
    const digest = digests.get(hash) ?? signable.digest(hash);
    digests.set(hash, digest);
    return digest;
  };
}

/** Whether the digest in a signature is the file's. */
export async function matchesFile(
  { signer, digest }: FileSignature,
  digestFor: Signable["digest"],
): Promise<boolean> {
  return !!signer.hash && !!digest && (await digestFor(signer.hash))?.equals(digest) === true;
}
