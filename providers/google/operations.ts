// Signing, MACs, encryption and decryption, each with its checksums. Every `key` here is a resource name.
import {
  ALGORITHMS,
  DIGEST_BYTES,
  type HashName,
  type SignatureAlgorithm,
} from "../../src/core/algorithms.js";
import type { BackendSignature, Call, CipherRequest, SignData, SignRequest } from "../../src/core/backend.js";
import { ecdsaToRaw } from "../../src/core/ecdsa-encoding.js";
import { type ErrorCode, hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import { checksumOf, corrupted, intact, requireConfirmed } from "./checksums.js";
import { concernsKindOrRole } from "./errors.js";
import { PERMISSIONS } from "./methods.js";
import { idOf, sameResource, versionName } from "./names.js";
import type { Service } from "./service.js";

/** The most plaintext, additional data or message that a software key takes. */
export const MAX_INPUT_BYTES = 64 * 1024;
/** An HSM key's limit for plaintext and additional data together, and the lowest for a message. */
const MAX_HSM_BYTES = 8 * 1024;
const ED25519_BYTES = 64;
const RSA_BYTES = [256, 384, 512];

/** Signs, or makes a MAC. */
export async function sign(
  service: Service,
  key: string,
  { version, algorithm }: SignRequest,
  data: SignData,
  call: Call,
): Promise<BackendSignature> {
  const name = versionName(key, version);
  const { scheme, prehashed, hash } = ALGORITHMS[algorithm];
  const message = prehashed ? undefined : messageOf(data);
  const fields = message
    ? { name, data: message, dataCrc32c: checksumOf(message) }
    : { name, digest: { [hash as HashName]: data.digest }, digestCrc32c: checksumOf(data.digest) };
  const made =
    scheme === "hmac"
      ? service.call(call, "macSign", fields, (reply) => {
          requireConfirmed(reply.verifiedDataCrc32c, sameResource(name, reply.name ?? ""));
          return intact("The MAC", reply.mac, reply.macCrc32c);
        })
      : service.call(call, "asymmetricSign", fields, (reply) => {
          const confirmed = message ? reply.verifiedDataCrc32c : reply.verifiedDigestCrc32c;
          requireConfirmed(confirmed, sameResource(name, reply.name ?? ""));
          return intact("The signature", reply.signature, reply.signatureCrc32c);
        });
  const signature = await made.catch(
    (message?.length ?? 0) > MAX_HSM_BYTES
      ? tooLongForHsm
      : invalidAs("UNSUPPORTED", `The version may not be for ${algorithm}.`),
  );
  if (hasShapeOf(algorithm, signature)) return { signature, version: version as string };
  throw new KeyhingeError(
    "UNSUPPORTED",
    `The version is not for ${algorithm}. Pass the algorithm that it was made with.`,
  );
}

/** A request names only the hash, so where the key could not be read, the reply is all there is to check. */
function hasShapeOf(algorithm: SignatureAlgorithm, signature: Uint8Array): boolean {
  const { scheme, scalarBytes, hash } = ALGORITHMS[algorithm];
  if (scalarBytes) return ecdsaToRaw(signature, scalarBytes) !== undefined;
  if (scheme === "hmac") return signature.length === DIGEST_BYTES[hash as HashName];
  return scheme === "eddsa" ? signature.length === ED25519_BYTES : RSA_BYTES.includes(signature.length);
}

/** Has the service check a MAC. */
export async function verify(
  service: Service,
  key: string,
  { version, algorithm }: SignRequest,
  data: SignData,
  mac: Uint8Array,
  call: Call,
): Promise<boolean> {
  if (ALGORITHMS[algorithm].asymmetric) throw needsPublicKey("verify");
  if (!hasShapeOf(algorithm, mac)) return false;
  const name = versionName(key, version);
  const message = messageOf(data);
  const fields = { name, data: message, dataCrc32c: checksumOf(message), mac, macCrc32c: checksumOf(mac) };
  const verdict = service.call(call, "macVerify", fields, (reply) => {
    requireConfirmed(reply.verifiedDataCrc32c, reply.verifiedMacCrc32c, sameResource(name, reply.name ?? ""));
    if (reply.success !== reply.verifiedSuccessIntegrity) throw corrupted("The verdict");
    return reply.success === true;
  });
  return message.length > MAX_HSM_BYTES ? verdict.catch(tooLongForHsm) : verdict;
}

/** Encrypts with a symmetric key. */
export async function encrypt(
  service: Service,
  key: string,
  request: CipherRequest,
  plaintext: Uint8Array,
  call: Call,
): Promise<{ ciphertext: Uint8Array; version: string }> {
  if (ALGORITHMS[request.algorithm].asymmetric) throw needsPublicKey("encrypt with RSA");
  const { version, aad } = request;
  const name = version === undefined ? key : versionName(key, version);
  const fields = { name, plaintext, plaintextCrc32c: checksumOf(plaintext), ...aadFields(request) };
  const made = service.call(call, "encrypt", fields, (reply) => {
    requireConfirmed(
      reply.verifiedPlaintextCrc32c,
      !aad || reply.verifiedAdditionalAuthenticatedDataCrc32c,
      sameResource(`${key}/cryptoKeyVersions/${version ?? idOf(reply)}`, reply.name ?? ""),
    );
    return {
      ciphertext: intact("The ciphertext", reply.ciphertext, reply.ciphertextCrc32c),
      version: idOf(reply),
    };
  });
  const long = plaintext.length + (aad?.bytes.length ?? 0) > MAX_HSM_BYTES;
  return (long ? made.catch(tooLongForHsm) : made).catch(ifRsa);
}

/** Decrypts with an RSA version, or with whichever symmetric version the ciphertext names. */
export function decrypt(
  service: Service,
  key: string,
  request: CipherRequest,
  ciphertext: Uint8Array,
  call: Call,
): Promise<Uint8Array> {
  const fields = { ciphertext, ciphertextCrc32c: checksumOf(ciphertext) };
  const opened = ALGORITHMS[request.algorithm].asymmetric
    ? service.call(
        call,
        "asymmetricDecrypt",
        { ...fields, name: versionName(key, request.version) },
        (reply) => {
          requireConfirmed(reply.verifiedCiphertextCrc32c);
          return intact("The plaintext", reply.plaintext, reply.plaintextCrc32c);
        },
      )
    : service
        .call(call, "decrypt", { ...fields, ...aadFields(request), name: key }, (reply) =>
          intact("The plaintext", reply.plaintext, reply.plaintextCrc32c),
        )
        .catch(ifRsa);
  return opened.catch(
    invalidAs("DECRYPTION_FAILED", "The key, version or aad is another, or the data is not whole."),
  );
}

function messageOf({ message }: SignData): Uint8Array {
  if (message?.length) return message;
  throw new KeyhingeError(
    "UNSUPPORTED",
    "Cloud KMS takes no empty message for HMAC or Ed25519. Use an RSA or ECDSA key, which signs the digest.",
  );
}

function aadFields({ aad }: CipherRequest): object {
  if (!aad) return {};
  if (aad.bytes.length > MAX_INPUT_BYTES) {
    const message = `Cloud KMS takes at most ${MAX_INPUT_BYTES} bytes of aad, and this has ${aad.bytes.length}. Pass its hash instead.`;
    throw new KeyhingeError("LIMIT_EXCEEDED", message);
  }
  return { additionalAuthenticatedData: aad.bytes, additionalAuthenticatedDataCrc32c: checksumOf(aad.bytes) };
}

/** The service has one status for every bad input; what was sent tells which it was. */
function invalidAs(code: ErrorCode, reason: string): (error: unknown) => never {
  return (error) => {
    if (!hasCode(error, "INVALID_ARGUMENT")) throw error;
    throw new KeyhingeError(code, `${reason} ${error.message}`, { cause: error.cause });
  };
}

const tooLongForHsm = invalidAs(
  "LIMIT_EXCEEDED",
  `An HSM key may take no more than ${MAX_HSM_BYTES} bytes, aad included. To encrypt more, use keyhinge/envelope.`,
);

/** A key that could not be read is taken to be symmetric, so the service's refusal may point the wrong way. */
function ifRsa(error: unknown): never {
  if (!concernsKindOrRole(error)) throw error;
  const needs = `cloudkms.${PERMISSIONS.getPublicKey} and cloudkms.${PERMISSIONS.listCryptoKeyVersions}`;
  throw reworded(error, `${error.message} An RSA key must be read first, which needs ${needs}.`);
}

function needsPublicKey(action: string): KeyhingeError {
  return new KeyhingeError(
    "PERMISSION_DENIED",
    `Cloud KMS does not ${action}, so that is done here with the public key. This needs cloudkms.${PERMISSIONS.getPublicKey}.`,
  );
}
