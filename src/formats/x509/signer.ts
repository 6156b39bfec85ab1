// Signing for formats that embed a public key or a certificate: learn it, sign pinned to it, check the result.
import type { KeyObject, X509Certificate } from "node:crypto";
import { ALGORITHMS, type SignatureAlgorithm } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { wrongType } from "../../core/bytes.js";
import { certifies } from "../../core/chain.js";
import { hasCode, KeyhingeError } from "../../core/errors.js";
import { VERSION_OPTIONS } from "../../core/options.js";
import { quote } from "../../core/text.js";
import type { SignOptions, SignResult } from "../../core/types.js";
import { type Scheme, schemeOf, verifies } from "./algorithms.js";
import { publicKeyOf, validityFault } from "./certificate-fields.js";
import { displayName } from "./names.js";

/** How often signing starts over because the service has renewed its certificate. */
const MAX_RENEWALS = 2;

/** How far this machine's clock may be behind a CA's, in milliseconds. */
export const CLOCK_SKEW = 5 * 60_000;

/** Which algorithm and version sign, and the deadline of each call to the key. */
export type SignerOptions = Omit<SignOptions, "dsaEncoding">;

/** The names in {@link SignerOptions}. */
export const SIGNER_OPTIONS: readonly string[] = [...VERSION_OPTIONS, "algorithm"];

/** One version of a key, and how it will sign. */
export interface Signer {
  algorithm: SignatureAlgorithm;
  scheme: Scheme;
  version: string | undefined;
  publicKey: KeyObject;
}

/** A signer with its certificate. */
export interface Identity extends Signer {
  certificate: X509Certificate;
  /** Leaf first. */
  chain: X509Certificate[];
}

/** A message, and its signature by an identity. */
export interface SignedMessage {
  identity: Identity;
  message: Buffer;
  signature: Uint8Array;
}

async function resolveVersion(
  key: Key,
  options: SignerOptions,
): Promise<Partial<Signer> & Omit<Signer, "publicKey">> {
  if (typeof key?.resolve !== "function") throw wrongType("The key", "a Key from openKey", key);
  const { algorithm: asked, version: pinned, signal, timeout } = options;
  const { version, publicKey, ...resolved } = await key.resolve({
    algorithm: asked,
    version: pinned,
    signal,
    timeout,
  });
  const algorithm = resolved.algorithm as SignatureAlgorithm;
  if (ALGORITHMS[algorithm].asymmetric) return { algorithm, scheme: schemeOf(algorithm), version, publicKey };
  throw new KeyhingeError(
    "UNSUPPORTED",
    `${quote(key.uri)} is a secret key, which no certificate can name. Use an RSA, EC or Ed25519 key.`,
  );
}

/** What `key` would sign with now. */
export async function resolveSigner(key: Key, options: SignerOptions): Promise<Signer> {
  const resolved = await resolveVersion(key, options);
  const { signal, timeout } = options;
  const publicKey =
    resolved.publicKey ?? (await key.publicKey({ version: resolved.version, signal, timeout }));
  return { ...resolved, publicKey };
}

/** The same, with its certificate. One that is missing, another key's or out of date is refused. */
export async function resolveIdentity(key: Key, options: SignerOptions): Promise<Identity> {
  const { signal, timeout } = options;
  for (let renewals = 0; ; renewals++) {
    try {
      const resolved = await resolveVersion(key, options);
      return identityOf(
        key,
        resolved,
        await key.certificates({ version: resolved.version, signal, timeout }),
      );
    } catch (error) {
      if (!isRenewal(error) || renewals === MAX_RENEWALS) throw error;
    }
  }
}

function identityOf(
  key: Key,
  signer: Partial<Signer> & Omit<Signer, "publicKey">,
  chain: X509Certificate[],
): Identity {
  const [certificate] = chain;
  if (!certificate) {
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `${quote(key.uri)} has no certificate. Add certificate=PATH to its URI. "keyhinge csr" and "keyhinge cert" help to get one.`,
    );
  }
  if (signer.publicKey && !certifies(certificate, signer.publicKey))
    throw unfitCertificate(certificate, "belongs to another key. Give the one that was issued for this key");
  const outOfDate = validityFault(certificate, new Date(), CLOCK_SKEW);
  if (outOfDate) throw unfitCertificate(certificate, `${outOfDate}. Give a current one, or check the clock`);
  return { ...signer, publicKey: publicKeyOf(certificate), certificate, chain };
}

/** The error for a certificate that must not be signed with. */
export function unfitCertificate(certificate: X509Certificate, fault: string): KeyhingeError {
  return new KeyhingeError(
    "CERTIFICATE_MISMATCH",
    `The certificate for ${quote(displayName(certificate))} ${fault}.`,
  );
}

function isRenewal(error: unknown): boolean {
  return hasCode(error, "CERTIFICATE_MISMATCH") && error.retryable;
}

async function send(
  key: Key,
  signer: Signer,
  messages: Buffer[],
  call: SignerOptions,
): Promise<SignResult[]> {
  const options = {
    algorithm: signer.algorithm,
    version: signer.version,
    signal: call.signal,
    timeout: call.timeout,
  };
  return messages.length === 1
    ? [await key.sign(messages[0] as Buffer, options)]
    : key.signMany(messages, options);
}

function checked(key: Key, signer: Signer, message: Buffer, { signature }: SignResult): Uint8Array {
  if (verifies(signer.publicKey, signer.scheme, message, signature)) return signature;
  throw new KeyhingeError(
    "CERTIFICATE_MISMATCH",
    `The signature that ${quote(key.uri)} made does not verify under the public key or certificate that goes with it. Check that the certificate was issued for this key and version.`,
  );
}

/** Signs one message, and checks the signature against the signer's public key. */
export async function signAs(
  key: Key,
  signer: Signer,
  message: Buffer,
  options: SignerOptions,
): Promise<Uint8Array> {
  const [result] = await send(key, signer, [message], options);
  return checked(key, signer, message, result as SignResult);
}

/**
 * Signs a message for each item, under one approval where the backend has that. Where the service turns out
 * to have renewed its certificate, the messages that this affects are built and signed again.
 */
export async function signEachAs<Item>(
  key: Key,
  first: Identity,
  items: readonly Item[],
  build: (item: Item, identity: Identity) => Buffer,
  options: SignerOptions,
): Promise<SignedMessage[]> {
  const signed = new Array<SignedMessage>(items.length);
  let identity = first;
  let pending = items.map((item, index) => ({ item, index }));
  for (let renewals = 0; pending.length > 0; renewals++) {
    const messages = pending.map(({ item }) => build(item, identity));
    const results = await send(key, identity, messages, options).catch((error: unknown) => {
      if (isRenewal(error)) return [];
      throw error;
    });
    let renewed: SignResult | undefined;
    pending = pending.filter(({ index }, position) => {
      const [result, message] = [results[position], messages[position] as Buffer];
      if (!result) return true;
      if (result.certificates?.[0]?.raw.equals(identity.certificate.raw) === false) {
        renewed = result;
        return true;
      }
      signed[index] = { identity, message, signature: checked(key, identity, message, result) };
      return false;
    });
    if (pending.length === 0) break;
    if (renewals === MAX_RENEWALS) {
      throw new KeyhingeError(
        "CERTIFICATE_MISMATCH",
        `The certificate of ${quote(key.uri)} changed each of the ${renewals + 1} times that it signed. Try again in a few minutes.`,
        { retryable: true },
      );
    }
    // The content is already hashed, so the algorithm stays.
    const { algorithm, scheme } = first;
    identity = renewed?.certificates
      ? identityOf(key, { algorithm, scheme, version: renewed.version }, renewed.certificates)
      : await resolveIdentity(key, { ...options, algorithm });
  }
  return signed;
}
