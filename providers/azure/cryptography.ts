// The operations that use a key.
import type * as Keys from "@azure/keyvault-keys";
import { ALGORITHMS, DIGEST_BYTES, type HashName } from "../../src/core/algorithms.js";
import type {
  BackendSignature,
  Call,
  CipherRequest,
  KeyRef,
  SignData,
  SignRequest,
} from "../../src/core/backend.js";
import { isBytes } from "../../src/core/bytes.js";
import { ecdsaToRaw } from "../../src/core/ecdsa-encoding.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { unless } from "./reading.js";
import { malformedReply } from "./refusals.js";
import type { LastReply, Vault } from "./vault.js";

const IV_BYTES = 12;
const TAG_BYTES = 16;

const inputOf = ({ algorithm }: SignRequest, data: SignData): Uint8Array =>
  ALGORITHMS[algorithm].prehashed ? data.digest : (data.message as Uint8Array);

/** The service has AES-GCM only under encrypt and decrypt. */
const wraps = ({ wrap, algorithm }: CipherRequest): boolean =>
  wrap && ALGORITHMS[algorithm].scheme !== "aead";

/** The version that the service says it used. */
function versionUsed(last: LastReply, asked: KeyRef): string {
  const [, name, version] = /\/keys\/([^/]+)\/([^/]+)$/.exec(String(last().kid)) ?? [];
  if (!version) throw malformedReply();
  const same = (given: string | undefined, wanted: string): boolean =>
    given?.toLowerCase() === wanted.toLowerCase();
  if (same(name, asked.name) && same(version, asked.version ?? version)) return version;
  throw new KeyhingeError(
    "INTEGRITY",
    "The reply is from another key or version than the one asked for. Check any proxy on the way.",
  );
}

/** The SDK hands back an empty value as the string that it was. */
function bytesOf(value: unknown): Uint8Array {
  if (isBytes(value)) return value;
  if (value === "") return new Uint8Array();
  throw malformedReply();
}

/** Signs a digest, or makes the MAC of a message. */
export function sign(
  vault: Vault,
  request: SignRequest,
  data: SignData,
  call: Call,
): Promise<BackendSignature> {
  return vault.cryptography({ call, permission: "sign" }, request, async (client, last) => {
    const { result } = await client.sign(request.algorithm, inputOf(request, data));
    if (!result?.length) throw malformedReply();
    return { signature: result, version: versionUsed(last, request), dsaEncoding: "ieee-p1363" };
  });
}

/** Has the service verify. */
export async function verify(
  vault: Vault,
  request: SignRequest,
  data: SignData,
  signature: Uint8Array,
  call: Call,
): Promise<boolean> {
  const { scalarBytes, scheme, hash } = ALGORITHMS[request.algorithm];
  const raw = scalarBytes ? ecdsaToRaw(signature, scalarBytes) : signature;
  if (!raw || (scheme === "hmac" && raw.length !== DIGEST_BYTES[hash as HashName])) return false;
  const verdict = vault.cryptography({ call, permission: "verify" }, request, async (client, last) => {
    await client.verify(request.algorithm, inputOf(request, data), raw);
    // The SDK reads a reply without a verdict as "no", and any other text as "yes".
    const { value } = last();
    if (typeof value !== "boolean") throw malformedReply();
    return value;
  });
  // The digest has been checked, so a parameter that the service finds bad is the signature.
  return scheme === "hmac" ? verdict : ((await unless(verdict, "INVALID_ARGUMENT")) ?? false);
}

/** Encrypts or wraps. AES-GCM comes out as `iv ‖ data ‖ tag`. */
export function encrypt(
  vault: Vault,
  request: CipherRequest,
  plaintext: Uint8Array,
  call: Call,
): Promise<{ ciphertext: Uint8Array; version: string }> {
  const { algorithm, aad } = request;
  const permission = wraps(request) ? "wrapKey" : "encrypt";
  return vault.cryptography({ call, permission }, request, async (client, last) => {
    const made: Partial<Keys.EncryptResult> = wraps(request)
      ? await client.wrapKey(algorithm as Keys.KeyWrapAlgorithm, plaintext)
      : await client.encrypt({
          algorithm,
          plaintext,
          additionalAuthenticatedData: aad?.bytes,
        } as Keys.EncryptParameters);
    const data = bytesOf(made.result);
    const version = versionUsed(last, request);
    if (ALGORITHMS[algorithm].scheme !== "aead") {
      if (data.length === 0) throw malformedReply();
      return { ciphertext: data, version };
    }
    const { iv, authenticationTag: tag } = made;
    if (iv?.length !== IV_BYTES || tag?.length !== TAG_BYTES || data.length !== plaintext.length)
      throw malformedReply();
    return { ciphertext: Buffer.concat([iv, data, tag]), version };
  });
}

/** Decrypts or unwraps. */
export async function decrypt(
  vault: Vault,
  request: CipherRequest,
  ciphertext: Uint8Array,
  call: Call,
): Promise<Uint8Array> {
  const { algorithm } = request;
  const parts = ALGORITHMS[algorithm].scheme === "aead" ? unframed(ciphertext, request) : { ciphertext };
  const permission = wraps(request) ? "unwrapKey" : "decrypt";
  return vault.cryptography({ call, permission }, request, async (client) => {
    const { result } = wraps(request)
      ? await client.unwrapKey(algorithm as Keys.KeyWrapAlgorithm, ciphertext)
      : await client.decrypt({ algorithm, ...parts } as Keys.DecryptParameters);
    return bytesOf(result);
  });
}

function unframed(
  framed: Uint8Array,
  { aad }: CipherRequest,
): Omit<Keys.AesGcmDecryptParameters, "algorithm"> {
  if (framed.length < IV_BYTES + TAG_BYTES)
    throw new KeyhingeError(
      "DECRYPTION_FAILED",
      "The ciphertext is too short for AES-GCM. Check that it is whole.",
    );
  return {
    iv: framed.subarray(0, IV_BYTES),
    ciphertext: framed.subarray(IV_BYTES, -TAG_BYTES),
    authenticationTag: framed.subarray(-TAG_BYTES),
    additionalAuthenticatedData: aad?.bytes,
  };
}
