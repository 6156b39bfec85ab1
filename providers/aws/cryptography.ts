// Signing, MACs and encryption.
import { hash } from "node:crypto";
import type * as sdk from "@aws-sdk/client-kms";
import { ALGORITHMS, type SignatureAlgorithm } from "../../src/core/algorithms.js";
import type { BackendSignature, Call, CipherRequest, SignData, SignRequest } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { noAesInChina, strangeReply } from "./errors.js";
import type { Target } from "./names.js";
import { type Service, unless } from "./service.js";
import { algorithmSpec, usesSm4 } from "./specs.js";

/** Stored ciphertext is bound to this name and to the form of its value, so neither can change. */
const AAD_CONTEXT = "keyhinge:aad-sha256";

/** A version to sign or encrypt with is the caller's choice. One to verify or decrypt with may come with the data. */
const TRUSTED = { trusted: true };

const MAX_SIGNATURE_BYTES = 6144;

const isMac = (algorithm: SignatureAlgorithm): boolean => ALGORITHMS[algorithm].scheme === "hmac";

/** Signs, or makes a MAC. */
export async function sign(
  { kms, lineage, curves }: Service,
  request: SignRequest,
  data: SignData,
  call: Call,
): Promise<BackendSignature> {
  const { algorithm } = request;
  const send = async (key: Target): Promise<sdk.SignResponse & sdk.GenerateMacResponse> =>
    isMac(algorithm)
      ? kms.send(call, key, "GenerateMac", macInput(key, algorithm, data))
      : kms.send(call, key, "Sign", signInput(key, algorithm, data));
  const { Signature, Mac, version } = await lineage.use(call, request, send, TRUSTED);
  const signature = Signature ?? Mac;
  if (!signature) throw strangeReply();
  if (algorithm === "ES256" || algorithm === "ES256K")
    await curves.check(call, { ...request, version }, data.digest, signature);
  return { signature, version };
}

/** Has KMS verify. It answers a wrong signature with an exception. */
export async function verify(
  { kms, lineage }: Service,
  request: SignRequest,
  data: SignData,
  signature: Uint8Array,
  call: Call,
): Promise<boolean> {
  const { algorithm } = request;
  if (
    signature.length > MAX_SIGNATURE_BYTES ||
    (data.message?.length === 0 && !ALGORITHMS[algorithm].prehashed)
  )
    return false;
  const send = async (key: Target): Promise<sdk.VerifyResponse & sdk.VerifyMacResponse> =>
    isMac(algorithm)
      ? kms.send(call, key, "VerifyMac", { ...macInput(key, algorithm, data), Mac: signature })
      : kms.send(call, key, "Verify", { ...signInput(key, algorithm, data), Signature: signature });
  const reply = await unless(["DECRYPTION_FAILED"], lineage.use(call, request, send));
  return (reply?.MacValid ?? reply?.SignatureValid) === true;
}

/** Encrypts at KMS. */
export async function encrypt(
  { kms, lineage }: Service,
  request: CipherRequest,
  Plaintext: Uint8Array,
  call: Call,
): Promise<{ ciphertext: Uint8Array; version: string }> {
  const send = (key: Target): Promise<sdk.EncryptResponse> =>
    kms.send(call, key, "Encrypt", { ...cipherInput(key, request), Plaintext });
  const { CiphertextBlob: ciphertext, KeyId = "", version } = await lineage.use(call, request, send, TRUSTED);
  if (!ciphertext) throw strangeReply();
  if (request.algorithm === "A256GCM" && usesSm4(KeyId)) throw noAesInChina();
  return { ciphertext, version };
}

/** Decrypts. The key is always named: a symmetric ciphertext would otherwise choose its own. */
export async function decrypt(
  { kms, lineage }: Service,
  request: CipherRequest,
  CiphertextBlob: Uint8Array,
  call: Call,
): Promise<Uint8Array> {
  const send = (key: Target): Promise<sdk.DecryptResponse> =>
    kms.send(call, key, "Decrypt", { ...cipherInput(key, request), CiphertextBlob });
  const { Plaintext } = await lineage.use(call, request, send);
  // Only RSA can hold an empty plaintext, which comes back as none at all.
  if (!Plaintext && request.algorithm === "A256GCM") throw strangeReply();
  return Plaintext ?? new Uint8Array();
}

function signInput({ keyId }: Target, algorithm: SignatureAlgorithm, data: SignData): sdk.SignRequest {
  const { prehashed } = ALGORITHMS[algorithm];
  return {
    KeyId: keyId,
    SigningAlgorithm: algorithmSpec(algorithm),
    MessageType: prehashed ? "DIGEST" : "RAW",
    Message: prehashed ? data.digest : wholeMessage(algorithm, data),
  };
}

function macInput({ keyId }: Target, algorithm: SignatureAlgorithm, data: SignData): sdk.GenerateMacRequest {
  return { KeyId: keyId, MacAlgorithm: algorithmSpec(algorithm), Message: wholeMessage(algorithm, data) };
}

function wholeMessage(algorithm: SignatureAlgorithm, { message }: SignData): Uint8Array {
  if (message?.length) return message;
  throw new KeyhingeError(
    "UNSUPPORTED",
    `KMS takes no empty message for ${algorithm}. Use an RSA or EC key.`,
  );
}

function cipherInput(
  { keyId }: Target,
  { algorithm, aad }: CipherRequest,
): Omit<sdk.EncryptRequest, "Plaintext"> {
  return {
    KeyId: keyId,
    EncryptionAlgorithm: algorithmSpec(algorithm),
    // A context holds only text, is limited in length and is logged, so bytes go as their digest.
    EncryptionContext: aad && (aad.record ?? { [AAD_CONTEXT]: hash("sha256", aad.bytes, "base64") }),
  };
}
