import type { Hmac } from "node:crypto";
import { ALGORITHMS, algorithmsFor, type HashName, type SignatureAlgorithm } from "./algorithms.js";
import type { Backend, BackendSignature, Call, SignData, SignRequest } from "./backend.js";
import { asBuffer, wrongType } from "./bytes.js";
import { chainFor } from "./certificates.js";
import { mapConcurrently } from "./concurrency.js";
import { Deadline } from "./deadline.js";
import { ecdsaToDer, ecdsaToRaw } from "./ecdsa-encoding.js";
import type { Job } from "./engine.js";
import { KeyhingeError } from "./errors.js";
import { keyTypeOf } from "./key-types.js";
import { verifyLocally } from "./local-crypto.js";
import { isStream, type Message, messageOf, messageTooLong, readStream, unfitDigest } from "./message.js";
import { forgetIfChanged, pinnedVersion, type Selection, select } from "./selection.js";
import type { DsaEncoding, SignInput, SignOptions, SignResult } from "./types.js";

const BATCH_CONCURRENCY = 16;

type SignJob = Job<SignOptions>;

/** `sign`. */
export async function sign(job: SignJob, input: SignInput): Promise<SignResult> {
  const selection = await selectForSigning(job);
  const request = requestFor(job, selection);
  const data = isStream(input)
    ? await readToSign(job, request, input)
    : signData(job, request, messageOf(input));
  if ("signature" in data) return finish(job, selection, data);
  let made: BackendSignature;
  try {
    made = await send(job, request, data, job.call);
  } catch (error) {
    made = await sendAgain(job, selection, data, job.call, error);
  }
  const result = finish(job, selection, made);
  if (job.defaults.certificates) await checkCertificate(selection, data, result);
  return result;
}

/** `signMany`. */
export async function signMany(job: SignJob, inputs: readonly SignInput[]): Promise<SignResult[]> {
  if (!Array.isArray(inputs)) throw wrongType("The inputs", "an array", inputs);
  if (inputs.length === 0) return [];
  const selection = await selectForSigning(job);
  const request = requestFor(job, selection);
  // Every input is read and checked before anything is signed or anybody is asked.
  const all = await mapConcurrently(inputs, BATCH_CONCURRENCY, async (input: SignInput) =>
    isStream(input) ? readToSign(job, request, input) : signData(job, request, messageOf(input)),
  );
  const unsigned = all.filter((data): data is SignData => !("signature" in data));
  const made = (await sendMany(job, selection, request, unsigned)).values();
  return mapConcurrently(all, BATCH_CONCURRENCY, async (data) => {
    if ("signature" in data) return finish(job, selection, data);
    const result = finish(job, selection, made.next().value as BackendSignature);
    if (job.defaults.certificates) await checkCertificate(selection, data, result);
    return result;
  });
}

/** Checks a caller's `dsaEncoding`. Other algorithms have one encoding, which is what either name asks for. */
export function parseDsaEncoding(encoding: unknown): DsaEncoding | undefined {
  if (encoding === undefined || encoding === "der" || encoding === "ieee-p1363") return encoding;
  throw new KeyhingeError("INVALID_ARGUMENT", 'dsaEncoding must be "der" or "ieee-p1363".');
}

const never = (): boolean => false;

function selectForSigning(job: SignJob): Promise<Selection> {
  parseDsaEncoding(job.options.dsaEncoding);
  return select(job, "sign", never);
}

function requestFor(
  { name, defaults }: SignJob,
  { version, algorithm, description }: Selection,
): SignRequest {
  // Another key's certificate is refused before anything is signed.
  if (defaults.certificates && description?.publicKey) chainFor(defaults.certificates, description.publicKey);
  return { name, version, algorithm: algorithm as SignatureAlgorithm };
}

function signData({ engine }: SignJob, { algorithm }: SignRequest, message: Message): SignData {
  const data = message.dataFor(algorithm);
  if (!data) throw unfitDigest(algorithm);
  const { prehashed, scheme } = ALGORITHMS[algorithm];
  const { maxMessageBytes } = engine.capabilities.limits;
  const unlimited = prehashed || (scheme === "hmac" && engine.backend.startMac);
  if (!unlimited && (data.message?.length ?? 0) > maxMessageBytes)
    throw messageTooLong(algorithm, maxMessageBytes);
  return data;
}

/** Reads a stream. A long one under a local MAC is signed by the time it has been read. */
async function readToSign(
  job: SignJob,
  request: SignRequest,
  stream: AsyncIterable<Uint8Array>,
): Promise<SignData | BackendSignature> {
  const { backend, capabilities } = job.engine;
  const { prehashed, scheme, hash } = ALGORITHMS[request.algorithm];
  let started: { mac: Hmac; version: string } | undefined;
  const macs = async (): Promise<Hmac[]> => {
    started = await backend.startMac?.(request, job.call);
    return started ? [started.mac] : [];
  };
  const whole =
    scheme === "hmac" && backend.startMac ? { macs } : { maxBytes: capabilities.limits.maxMessageBytes };
  const message = await readStream(
    stream,
    request.algorithm,
    prehashed ? { hashes: [hash as HashName] } : whole,
    job.call,
  );
  return started
    ? { signature: started.mac.digest(), version: started.version }
    : signData(job, request, message);
}

/** A version that we chose from the cache may have been retired since. Any other failure is thrown again. */
async function sendAgain(
  job: SignJob,
  selection: Selection,
  data: SignData,
  call: Deadline,
  error: unknown,
): Promise<BackendSignature> {
  if (!forgetIfChanged(job, error) || !selection.version || pinnedVersion(job)) throw error;
  const fresh = await select({ ...job, call }, "sign", never);
  if (fresh.version === selection.version || fresh.algorithm !== selection.algorithm) throw error;
  return send(job, requestFor(job, fresh), data, call);
}

function send(
  { engine }: SignJob,
  request: SignRequest,
  data: SignData,
  call: Call,
): Promise<BackendSignature> {
  return (engine.backend as Required<Backend>).sign(request, data, call);
}

async function sendMany(
  job: SignJob,
  selection: Selection,
  request: SignRequest,
  all: SignData[],
): Promise<BackendSignature[]> {
  const { engine, call, options } = job;
  if (engine.backend.signMany && all.length > 0) {
    const made = await engine.backend.signMany(request, all, call).catch((error: unknown) => {
      forgetIfChanged(job, error);
      throw error;
    });
    if (made.length === all.length) return made;
    throw new KeyhingeError(
      "INTEGRITY",
      `The service gave ${made.length} signatures for ${all.length} inputs. Try again.`,
    );
  }
  // Each request has the whole deadline, or a long batch could never finish.
  return call.withoutDeadline(() =>
    mapConcurrently(all, BATCH_CONCURRENCY, async (data) => {
      const own = new Deadline(options.timeout ?? engine.timeout, options.signal);
      try {
        return await own.run(async () => {
          try {
            return await send(job, request, data, own);
          } catch (error) {
            return sendAgain(job, selection, data, own, error);
          }
        });
      } finally {
        call.attempts += own.attempts;
      }
    }),
  );
}

function finish(job: SignJob, selection: Selection, made: BackendSignature): SignResult {
  const { version } = made;
  const algorithm = selection.algorithm as SignatureAlgorithm;
  job.version = version;
  if (selection.version === undefined) job.engine.cache.noteCurrent(job.name, version);

  const result: SignResult = { signature: asBuffer(made.signature), algorithm, version };
  const { scalarBytes } = ALGORITHMS[algorithm];
  const encoding = job.options.dsaEncoding ?? "der";
  if (scalarBytes && encoding !== (made.dsaEncoding ?? "der")) {
    const converted = (encoding === "der" ? ecdsaToDer : ecdsaToRaw)(made.signature, scalarBytes);
    if (!converted) {
      throw new KeyhingeError(
        "INTEGRITY",
        `The backend's reply is no ${algorithm} signature. Check the key's type.`,
      );
    }
    result.signature = converted;
  }
  if (scalarBytes && encoding !== "der") result.dsaEncoding = encoding;

  const given = job.defaults.certificates;
  if (given) result.certificates = chainFor(given, signerKeyOf(selection, version));
  else if (made.certificates?.length) result.certificates = [...made.certificates];
  return result;
}

function signerKeyOf(
  { description }: Selection,
  version: string,
): NonNullable<Selection["description"]>["publicKey"] {
  return description?.version === version ? description.publicKey : undefined;
}

/** Where the signer's public key was not read, the signature itself shows whether the certificate is its own. */
async function checkCertificate(selection: Selection, data: SignData, result: SignResult): Promise<void> {
  const { algorithm, signature, version, certificates = [], dsaEncoding } = result;
  const [leaf] = certificates;
  if (!leaf || signerKeyOf(selection, version)) return;
  const der = dsaEncoding ? ecdsaToDer(signature, signature.length / 2) : signature;
  const fits = algorithmsFor(keyTypeOf(leaf.publicKey)).includes(algorithm);
  if (fits && der && (await verifyLocally(leaf.publicKey, algorithm, data, der))) return;
  throw new KeyhingeError(
    "CERTIFICATE_MISMATCH",
    "The signature does not verify under the given certificate. Give the certificate that was issued for this key and version.",
  );
}
