import { createHash, createVerify, type Verify } from "node:crypto";
import { DIGEST_BYTES } from "../../core/algorithms.js";
import { toBytes } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { holdingStreams } from "../../core/message.js";
import { checkOptionNames } from "../../core/options.js";
import type { Bytes, SignInput } from "../../core/types.js";
import { unarmor } from "../asn1/armor.js";
import { decodeFirst, malformed } from "../asn1/read.js";
import { oid, TAG } from "../asn1/write.js";
import { type ExtendedKeyUsage, PURPOSES } from "../x509/extensions.js";
import { purposeId } from "../x509/profile.js";
import { givenDigest, MAX_ATTACHED_BYTES, readContent } from "./content.js";
import { type Content, contentOf, damageOf } from "./integrity.js";
import { CMS, readSignedData, type SignedData, type SignerInfo } from "./signed-data.js";
import {
  conclude,
  judge,
  loadTrust,
  rejection,
  type SignerReport,
  TRUST_OPTIONS,
  type TrustOptions,
  type Verification,
} from "./trust.js";

/** The largest signature that is read: the most attached content, in base64. */
export const MAX_SIGNATURE_BYTES = 1.5 * MAX_ATTACHED_BYTES;

/** Besides the standard ones, Microsoft's and Adobe's for documents. */
const SIGNING_PURPOSES = [
  PURPOSES.codeSigning,
  PURPOSES.emailProtection,
  PURPOSES.documentSigning,
  "1.3.6.1.4.1.311.10.3.12",
  "1.2.840.113583.1.1.5",
];
const HEAD_BYTES = 1024;

/** Options of {@link verifyCms}. */
export interface CmsVerifyOptions extends TrustOptions {
  /** What a detached signature signs. With an attached one, this must be the same as what it holds. */
  content?: SignInput;
  /** The extended key usage that the chain must allow, or `"any"`. By default code, e-mail or document signing. */
  purpose?: ExtendedKeyUsage;
}

/** The verdict on a CMS signature. */
export interface CmsVerification extends Verification {
  /** What an attached signature holds. It is given only if the signature is trusted. */
  content: Uint8Array | undefined;
}

/**
 * Verifies CMS SignedData in DER, BER, PEM or base64. A wrong or malformed signature is reported, not thrown.
 *
 * @example
 * const { trusted, reason } = await verifyCms(signature, { content, roots: await readFile("roots.pem") });
 * if (!trusted) throw new Error(reason);
 */
export function verifyCms(signature: Bytes, options: CmsVerifyOptions = {}): Promise<CmsVerification> {
  return holdingStreams([options?.content], async () => {
    checkOptionNames(options, [...TRUST_OPTIONS, "content", "purpose"]);
    const bytes = toBytes(signature, "The signature");
    if (bytes.length > MAX_SIGNATURE_BYTES)
      throw new KeyhingeError(
        "LIMIT_EXCEEDED",
        "The signature is larger than 384 MiB. Check that it is the right file.",
      );
    const trust = await loadTrust(options, purposesFor(options));
    let signedData: SignedData;
    let attached: Buffer | undefined;
    try {
      signedData = readSignature(bytes);
      attached = signedData.content?.octets();
    } catch (error) {
      return { ...rejection(damageOf(error)), signers: [], content: undefined };
    }
    const content = await hashContent(signedData, attached, options);
    const signers: SignerReport[] = [];
    for (const signer of signedData.signers)
      signers.push(await judge({ signedData, signer, content, timestampTypes: [CMS.timestampToken] }, trust));
    const verification = conclude(signers);
    return { ...verification, content: verification.trusted ? attached : undefined };
  });
}

function purposesFor({ purpose, roots }: CmsVerifyOptions): readonly string[] | undefined {
  if (purpose === undefined) return SIGNING_PURPOSES;
  if (!roots)
    throw new KeyhingeError("INVALID_ARGUMENT", "A purpose applies to a chain. Give its roots too.");
  return purpose === "any" ? undefined : [purposeId(purpose)];
}

function readSignature(bytes: Buffer): SignedData {
  if (bytes.length === 0) throw malformed("The signature", "it is empty");
  const [der, another] = unarmor(bytes, /(CMS|PKCS ?#?7.*)$/, "The signature");
  if (!der || another) throw malformed("The signature", "it is not one CMS signature in DER, PEM or base64");
  const contentInfo = decodeFirst(der, "The signature");
  // A PDF pads its signature with zeros.
  if (der.subarray(contentInfo.encoded.length).some(Boolean))
    throw contentInfo.fault("other data follows it");
  const signedData = readSignedData(contentInfo);
  // What the same key signed as a timestamp or a receipt must not pass for signed data.
  if (signedData.contentType !== CMS.data)
    throw contentInfo.fault(`it signs content of type ${signedData.contentType}, not data`);
  return signedData;
}

/** Reads the content once, for every signer. */
async function hashContent(
  { signers }: SignedData,
  attached: Buffer | undefined,
  { content = attached, signal }: CmsVerifyOptions,
): Promise<Content> {
  if (content === undefined)
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "This signature is detached. Give the content that it signs.",
    );
  const names = new Set(signers.flatMap(({ hash }) => hash ?? []));
  const given = givenDigest(content);
  const hashes = new Map([...names].map((name) => [name, createHash(name)]));
  const verifiers = new Map<SignerInfo, Verify>();
  if (!given) {
    for (const signer of signers)
      if (!signer.message && signer.scheme) verifiers.set(signer, createVerify(signer.scheme.hash));
    let head = Buffer.alloc(0);
    await readContent(content, signal, (chunk) => {
      if (head.length < HEAD_BYTES) head = Buffer.concat([head, chunk.subarray(0, HEAD_BYTES)]);
      for (const sink of [...hashes.values(), ...verifiers.values()]) sink.update(chunk);
    });
    // Any signature over attributes is also one without attributes, over those attributes as content.
    if (head[0] === TAG.set && head.includes(oid(CMS.messageDigest))) verifiers.clear();
  }
  const digests = new Map([...hashes].map(([name, hash]) => [name, given ?? hash.digest()]));
  for (const [name, digest] of digests) {
    const held = content === attached ? undefined : attached && contentOf(CMS.data, attached).digest(name);
    if (digest.length === DIGEST_BYTES[name] && (!held || Buffer.compare(held, digest) === 0)) continue;
    return { type: CMS.data, digest: () => undefined };
  }
  return { type: CMS.data, digest: (name) => digests.get(name), verifiers };
}
