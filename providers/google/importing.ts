// `import`: the material is wrapped here under an import job's public key, and never travels bare.
import { createPublicKey } from "node:crypto";
import type { Call, ImportedKey, KeyDescription } from "../../src/core/backend.js";
import { hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import { wrapForImport } from "../../src/remote/import-wrapping.js";
import { createRecord, explainMissingRing, promote, updateRecord, whenReady } from "./lifecycle.js";
import { type CryptoKey, dateOf, type Reply } from "./methods.js";
import { readKey, readVersions } from "./reading.js";
import type { Service } from "./service.js";
import { recordFor, SCHEDULE_PATHS } from "./settings.js";

const IMPORT_METHOD = "RSA_OAEP_3072_SHA256_AES_256";
/** An empty key younger than this may belong to an import that is still running. */
const ABANDONED_AFTER = 2 * 60_000;

type ImportJob = Reply<"getImportJob">;

/** Makes a key in `ring` whose first version has this material. */
export async function importKey(
  service: Service,
  ring: string,
  key: ImportedKey,
  call: Call,
): Promise<KeyDescription> {
  const wanted = recordFor(key);
  // The job comes first: the key's name is taken for good once its record exists.
  const job = await activeJob(service, ring, wanted.versionTemplate?.protectionLevel, call);
  const wrappedKey = wrapForImport(key.key, createPublicKey(job.publicKey?.pem ?? ""));
  const record = await emptyKey(service, ring, key.name, wanted, call);
  const request = {
    parent: record.name,
    algorithm: wanted.versionTemplate?.algorithm,
    importJob: job.name,
    wrappedKey,
  };
  const version = await service
    .call(call, "importCryptoKeyVersion", request)
    .then((pending) => whenReady(service, pending, call))
    .catch((error: KeyhingeError) => {
      const nextStep =
        "If the key was left without a version, the same import finishes it after two minutes.";
      throw reworded(error, `${error.message} ${nextStep}`);
    });
  return promote(service, record, version, call);
}

/** Jobs cannot be deleted and last three days, so all imports of one day share one. */
async function activeJob(
  service: Service,
  ring: string,
  protectionLevel: ImportJob["protectionLevel"],
  call: Call,
): Promise<ImportJob> {
  const importJobId = `keyhinge-${new Date().toISOString().slice(0, 10)}-${protectionLevel}`.toLowerCase();
  const importJob = { importMethod: IMPORT_METHOD, protectionLevel } as const;
  await service
    .call(call, "createImportJob", { parent: ring, importJobId, importJob })
    .catch((error: unknown) => {
      if (!hasCode(error, "ALREADY_EXISTS")) explainMissingRing(error);
    });
  const job = await service.remote.poll(call, async () => {
    const latest = await service.call(call, "getImportJob", { name: `${ring}/importJobs/${importJobId}` });
    return latest.state === "PENDING_GENERATION" ? undefined : latest;
  });
  if (job.state === "ACTIVE" && job.importMethod === IMPORT_METHOD && job.protectionLevel === protectionLevel)
    return job;
  const message = `The import job ${importJobId} is ${job.state}, for ${job.importMethod} and ${job.protectionLevel}, and cannot be used. Check this clock, or import with gcloud.`;
  throw new KeyhingeError("UNAVAILABLE", message, { retryable: false });
}

/** A new key with no version, or the one that an earlier import of the same kind left so. */
async function emptyKey(
  service: Service,
  ring: string,
  id: string,
  wanted: CryptoKey,
  call: Call,
): Promise<CryptoKey> {
  try {
    return await createRecord(
      service,
      ring,
      { cryptoKeyId: id, cryptoKey: wanted, skipInitialVersionCreation: true },
      call,
    );
  } catch (error) {
    if (!hasCode(error, "ALREADY_EXISTS")) throw error;
    const name = `${ring}/cryptoKeys/${id}`;
    const abandoned = await isAbandoned(service, name, wanted, call).catch(() => false);
    if (!abandoned) throw error;
    const paths = [...(wanted.labels ? ["labels"] : []), ...(wanted.rotationPeriod ? SCHEDULE_PATHS : [])];
    return paths.length > 0
      ? updateRecord(service, { ...wanted, name }, paths, call)
      : readKey(service, name, call);
  }
}

async function isAbandoned(service: Service, name: string, wanted: CryptoKey, call: Call): Promise<boolean> {
  const { versionTemplate: template, createTime } = await readKey(service, name, call);
  return (
    template?.algorithm === wanted.versionTemplate?.algorithm &&
    template?.protectionLevel === wanted.versionTemplate?.protectionLevel &&
    Date.now() - Number(dateOf(createTime)) > ABANDONED_AFTER &&
    (await readVersions(service, name, call)).every(({ state }) => state === "IMPORT_FAILED")
  );
}
