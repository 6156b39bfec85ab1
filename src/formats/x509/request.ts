// Certificate signing requests (PKCS#10, RFC 2986).
import { createPublicKey } from "node:crypto";
import type { Key } from "../../core/api.js";
import { KeyhingeError } from "../../core/errors.js";
import { checkOptionNames } from "../../core/options.js";
import type { Bytes } from "../../core/types.js";
import { writePem } from "../../keydata/pem.js";
import { unarmor } from "../asn1/armor.js";
import { decode, readAttributes } from "../asn1/read.js";
import { attribute, bitString, constructedTag, explicit, integer, sequence, TAG } from "../asn1/write.js";
import { isSignedBy, readSigned, signatureIdentifier } from "./algorithms.js";
import { encodePublicKey, soundKey, weakKeyFault } from "./certificate-fields.js";
import { readExtensions, readUsage } from "./extensions.js";
import { encodeName, readName } from "./names.js";
import { encodeProfile, PROFILE_OPTIONS, type ProfileOptions, type Subject } from "./profile.js";
import { resolveSigner, SIGNER_OPTIONS, type SignerOptions, signAs } from "./signer.js";

const EXTENSION_REQUEST = "1.2.840.113549.1.9.14";

/** The largest request that is read. */
export const MAX_REQUEST_BYTES = 1024 * 1024;

/** Options of {@link createCsr}. */
export interface CsrOptions extends ProfileOptions, SignerOptions {
  /** A distinguished name, as `CN=Acme,O=Acme Inc,C=US` or `/C=US/O=Acme Inc/CN=Acme`. */
  subject: string;
}

/**
 * Makes a certificate signing request for the key, in PEM.
 *
 * @example
 * const csr = await createCsr(key, { subject: "CN=Acme,C=US", preset: "code-signing" });
 */
export async function createCsr(key: Key, options: CsrOptions): Promise<string> {
  checkOptionNames(options, ["subject", ...PROFILE_OPTIONS, ...SIGNER_OPTIONS]);
  const name = encodeName(options.subject);
  const signer = await resolveSigner(key, options);
  const { publicKey } = signer;
  const extensions = sequence(...encodeProfile(options, { name, publicKey }));
  const body = sequence(
    integer(0),
    name,
    encodePublicKey(publicKey),
    explicit(0, attribute(EXTENSION_REQUEST, extensions)),
  );
  const signature = await signAs(key, signer, body, options);
  return writePem(
    "CERTIFICATE REQUEST",
    sequence(body, signatureIdentifier(signer.scheme), bitString(signature)),
  );
}

/** Reads a request, and checks that whoever made it holds the key. */
export function readCsr(csr: Bytes): Subject {
  if (csr?.length > MAX_REQUEST_BYTES)
    throw new KeyhingeError(
      "LIMIT_EXCEEDED",
      "The request is larger than 1 MiB. Check that it is the right file.",
    );
  const [der, another] = unarmor(csr, /CERTIFICATE REQUEST$/, "The request");
  if (!der || another) {
    throw new KeyhingeError(
      "INVALID_KEY_DATA",
      `The data holds ${der ? "several certificate requests" : "no certificate request"}. Give one, in PEM or DER, as "keyhinge csr" or "openssl req" writes it.`,
    );
  }
  const signed = readSigned(decode(der, "The request"));
  const fields = signed.body.fields();
  fields.next(TAG.integer);
  const name = fields.next();
  readName(name);
  const key = fields.next().encoded;
  const publicKey = soundKey(() => createPublicKey({ key, type: "spki", format: "der" }), "The request");
  if (!isSignedBy(signed, publicKey)) {
    throw new KeyhingeError(
      "INTEGRITY",
      "The request's signature does not verify: it was changed, or uses an algorithm that is not supported. Ask for a new request.",
    );
  }
  const weak = weakKeyFault(publicKey);
  if (weak) throw new KeyhingeError("UNSUPPORTED", `The request ${weak}. Ask for one with a stronger key.`);
  const [extensions] = readAttributes(fields.optional(constructedTag(0))).get(EXTENSION_REQUEST) ?? [];
  return { name: name.encoded, publicKey, requested: readUsage(readExtensions(extensions)) };
}
