// Signatures and MACs.
import { ALGORITHMS, type SignatureAlgorithm } from "../../src/core/algorithms.js";
import type { BackendSignature, Call, SignData, SignRequest } from "../../src/core/backend.js";
import { ecdsaToRaw } from "../../src/core/ecdsa-encoding.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { itemError, strangeReply } from "./errors.js";
import { versionNumber } from "./keys.js";
import type { Transit } from "./transit.js";
import { base64, frame, unframe } from "./wire.js";

/** OpenBao takes 1,000 JSON strings in a request, names included, and both servers take 32 MiB. */
const MAX_BATCH_STRINGS = 960;
const MAX_BATCH_CHARACTERS = 16 * 1024 * 1024;

/** How many versions are offered to the server for a signature whose version nobody can tell us. */
const MAX_GUESSED_VERSIONS = 100;

const ED25519_BYTES = 64;
const RSA_BYTES = [256, 384, 512];

const isMac = (algorithm: SignatureAlgorithm): boolean => ALGORITHMS[algorithm].scheme === "hmac";

/** Signs one input. */
export async function sign(
  transit: Transit,
  request: SignRequest,
  data: SignData,
  call: Call,
): Promise<BackendSignature> {
  const body = { ...signingParameters(request), ...itemOf(transit, request, data) };
  return signatureIn(await transit.post(call, signingPath(request), body), request);
}

/** Signs in one request, or in as few as the server's limits allow. */
export async function signMany(
  transit: Transit,
  request: SignRequest,
  all: readonly SignData[],
  call: Call,
): Promise<BackendSignature[]> {
  const signatures: BackendSignature[] = [];
  for (const batch of batchesOf(transit, request, all)) {
    const body = { ...signingParameters(request), batch_input: batch };
    const { batch_results: results } = await transit.post(call, signingPath(request), body);
    if (!Array.isArray(results) || results.length !== batch.length) throw strangeReply();
    for (const result of results) {
      if (result?.error) throw itemError(String(result.error));
      signatures.push(signatureIn(Object(result), request));
    }
  }
  return signatures;
}

/** Has the server verify. It must be told the version, so without one each is offered in turn. */
export async function verify(
  transit: Transit,
  request: SignRequest,
  data: SignData,
  signature: Uint8Array,
  call: Call,
): Promise<boolean> {
  const { name, algorithm } = request;
  if (!isMac(algorithm) && !hasFormOf(algorithm, signature)) return false;
  const body = { ...algorithmParameters(algorithm), ...itemOf(transit, request, data) };
  const isValidUnder = async (version: number): Promise<boolean> => {
    const claim = { [isMac(algorithm) ? "hmac" : "signature"]: frame(signature, version) };
    return (await transit.post(call, `verify/${name}`, { ...body, ...claim })).valid === true;
  };
  if (request.version) return isValidUnder(versionNumber(request.version));
  for (let version = 1; version <= MAX_GUESSED_VERSIONS; version++) {
    try {
      if (await isValidUnder(version)) return true;
    } catch (error) {
      if (version > 1 && hasCode(error, "NOT_FOUND")) return false;
      if (!hasCode(error, "KEY_DISABLED")) throw error;
    }
  }
  throw new KeyhingeError(
    "LIMIT_EXCEEDED",
    `None of the first ${MAX_GUESSED_VERSIONS} versions verifies it, and the key may not be read. Pass version.`,
  );
}

function signingPath({ name, algorithm }: SignRequest): string {
  return `${isMac(algorithm) ? "hmac" : "sign"}/${name}`;
}

function signingParameters({ algorithm, version }: SignRequest): object {
  return { ...algorithmParameters(algorithm), key_version: version && versionNumber(version) };
}

/** Always spelled out: the defaults are PSS, the longest salt, and SHA-256 on every curve. */
function algorithmParameters(algorithm: SignatureAlgorithm): object {
  const { scheme, hash } = ALGORITHMS[algorithm];
  if (!hash) return {};
  const hashName = hash.replace("sha", "sha2-");
  if (scheme === "hmac") return { algorithm: hashName };
  return {
    prehashed: true,
    hash_algorithm: hashName,
    ...(scheme === "pkcs1" && { signature_algorithm: "pkcs1v15" }),
    ...(scheme === "pss" && { signature_algorithm: "pss", salt_length: "hash" }),
  };
}

type Item = { input: string; context: string | undefined };

function itemOf({ context }: Transit, { algorithm }: SignRequest, data: SignData): Item {
  const input = ALGORITHMS[algorithm].prehashed ? data.digest : (data.message as Uint8Array);
  return { input: base64(input), context };
}

function* batchesOf(transit: Transit, request: SignRequest, all: readonly SignData[]): Generator<Item[]> {
  const maxItems = MAX_BATCH_STRINGS / (transit.context ? 4 : 2);
  let batch: Item[] = [];
  let characters = 0;
  for (const data of all) {
    const item = itemOf(transit, request, data);
    if (batch.length === maxItems || characters + item.input.length > MAX_BATCH_CHARACTERS) {
      yield batch;
      batch = [];
      characters = 0;
    }
    batch.push(item);
    characters += item.input.length;
  }
  yield batch;
}

function signatureIn(result: Record<string, unknown>, { algorithm }: SignRequest): BackendSignature {
  const made = unframe(isMac(algorithm) ? result.hmac : result.signature);
  if (!made) throw strangeReply();
  if (isMac(algorithm) || hasFormOf(algorithm, made.bytes))
    return { signature: made.bytes, version: made.version };
  throw new KeyhingeError(
    "UNSUPPORTED",
    `The key is not of the type that ${algorithm} needs. Pass the algorithm that fits the key.`,
  );
}

/**
 * Transit signs by the key's type, whatever was asked for, and an identity that may only sign cannot look the
 * type up. The signature shows it: the lengths of the types are far apart.
 */
function hasFormOf(algorithm: SignatureAlgorithm, signature: Uint8Array): boolean {
  const { scheme, scalarBytes = 0 } = ALGORITHMS[algorithm];
  if (scheme === "eddsa") return signature.length === ED25519_BYTES;
  if (scheme !== "ecdsa") return RSA_BYTES.includes(signature.length);
  // Transit has no secp256k1, whose signatures look like P-256's.
  if (algorithm === "ES256K") return false;
  // A smaller curve's numbers would fit too, but would leave the first 16 bytes zero.
  const raw = ecdsaToRaw(signature, scalarBytes);
  return raw?.subarray(0, 16).some((byte) => byte !== 0) ?? false;
}
