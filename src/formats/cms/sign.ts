import { createHash } from "node:crypto";
import { DIGEST_BYTES, type HashName } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { holdingStreams } from "../../core/message.js";
import { checkOptionNames } from "../../core/options.js";
import type { SignInput } from "../../core/types.js";
import { attribute, explicit, octetString, sequence, time } from "../asn1/write.js";
import { fieldsOf } from "../x509/certificate-fields.js";
import { checkedDate } from "../x509/certificates.js";
import { type Identity, resolveIdentity } from "../x509/signer.js";
import { givenDigest, MAX_ATTACHED_BYTES, readContent } from "./content.js";
import { digestOf } from "./integrity.js";
import { CMS } from "./signed-data.js";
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
} from "./signing.js";

/** Options of {@link signCms}. */
export interface CmsSignOptions extends SigningOptions {
  /** Put the content, up to 256 MiB, inside the signature. By default it is detached. */
  attached?: boolean;
  /** The time that the signer claims; by default now. `false` leaves it out, as PAdES demands. */
  signingTime?: Date | false;
}

/** A CMS signature. */
export interface CmsSignResult extends SigningResult {
  /** `ContentInfo` in DER, as a `.p7s` or `.p7m` file holds it. */
  signature: Uint8Array;
}

const OPTIONS = [...SIGNING_OPTIONS, "attached", "signingTime"];

/**
 * Signs content as CMS SignedData, with the key's chain and the CAdES baseline attributes. A detached signature
 * takes a stream of any length, or the content's digest.
 *
 * @example
 * const { signature } = await signCms(key, createReadStream("app.tar.gz"), { timestamp: "http://tsa.example" });
 */
export function signCms(key: Key, content: SignInput, options: CmsSignOptions = {}): Promise<CmsSignResult> {
  return holdingStreams([content], async () => {
    checkOptionNames(options, OPTIONS);
    return onlyResult(await signCmsMany(key, [content], options));
  });
}

/**
 * Signs each content, under one approval where the backend has that. Outcomes keep their order. Content that
 * cannot be read or timestamped has an `error`, and does not stop the rest; a failure of the key is thrown.
 */
export function signCmsMany(
  key: Key,
  contents: readonly SignInput[],
  options: CmsSignOptions & ProgressOptions<CmsSignResult> = {},
): Promise<Outcome<CmsSignResult>[]> {
  return holdingStreams(Array.isArray(contents) ? contents : [], async () => {
    if (!Array.isArray(contents)) throw wrongType("The contents", "an array", contents);
    checkOptionNames(options, [...OPTIONS, "onResult"]);
    const { signingTime = new Date() } = options;
    const claimed =
      signingTime === false
        ? []
        : [attribute(CMS.signingTime, time(checkedDate(signingTime, "signingTime")))];
    const first = await resolveIdentity(key, options);
    const profile: Profile<SignInput, CmsSignResult> = {
      contentType: CMS.data,
      timestampType: CMS.timestampToken,
      nullParameters: false,
      attributes: (identity) => [...claimed, signingCertificate(identity)],
      certificates: ({ chain }) => chain,
      draft: async (content) => ({
        ...(await digestContent(content, first.scheme.hash, options)),
        finish: (signature, result) => ({ signature, ...result }),
      }),
    };
    return signAll(key, first, contents, profile, options);
  });
}

function signingCertificate({ certificate }: Identity): Buffer {
  const { issuer, serialNumber } = fieldsOf(certificate);
  const issuerSerial = sequence(sequence(explicit(4, issuer.encoded)), serialNumber.encoded);
  const id = sequence(octetString(digestOf("sha256", certificate.raw)), issuerSerial);
  return attribute(CMS.signingCertificateV2, sequence(sequence(id)));
}

async function digestContent(
  content: SignInput,
  hashName: HashName,
  { attached, signal }: CmsSignOptions,
): Promise<Omit<Draft<unknown>, "finish">> {
  const digest = givenDigest(content);
  if (digest && attached)
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "An attached signature holds the content. Pass that, not its digest.",
    );
  if (digest?.length === DIGEST_BYTES[hashName]) return { digest, content: undefined };
  if (digest) {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `This key signs a ${hashName} digest of ${DIGEST_BYTES[hashName]} bytes, and this one has ${digest.length}. Pass the raw digest, or the algorithm that fits it.`,
    );
  }
  const hash = createHash(hashName);
  const kept: Buffer[] = [];
  let size = 0;
  await readContent(content, signal, (chunk) => {
    size += chunk.length;
    if (attached && size > MAX_ATTACHED_BYTES)
      throw new KeyhingeError(
        "LIMIT_EXCEEDED",
        "Attached content may have 256 MiB. Make a detached signature, which has no limit.",
      );
    hash.update(chunk);
    if (attached) kept.push(Buffer.from(chunk));
  });
  return { digest: hash.digest(), content: attached ? octetString(Buffer.concat(kept)) : undefined };
}
