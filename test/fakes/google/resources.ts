// Key rings, keys, versions and import jobs: the methods that read and change them.
import { createPublicKey, type KeyObject } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { status } from "@grpc/grpc-js";
import { freshRsaKey, generate, generateSecret, hashOf, purposeOf, unwrap } from "./material.js";
import { checkName, invalid, type Kind, only, page, Refusal, timestamp, unready } from "./rules.js";

const DAY = 86_400;

export interface Settings {
  /** How long a version or import job stays pending, in milliseconds. */
  generationDelay: number;
  /** The size of a page when the request names none. */
  pageSize: number;
}

/** Everything that the service holds, as the messages that it sends. */
export class Store {
  readonly materials = new Map<string, KeyObject>();
  readonly #byName = new Map<string, any>();
  readonly #byCollection = new Map<string, any[]>();

  get(kind: Kind, name: string) {
    const found = this.#byName.get(checkName(kind, name));
    if (!found) throw new Refusal(status.NOT_FOUND, `${kind} ${name} not found.`);
    return found;
  }

  all(collection: string) {
    return this.#byCollection.get(collection) ?? [];
  }

  add(collection: string, id: string, fields: object): any {
    const name = `${collection}/${checkName("Id", id)}`;
    if (this.#byName.has(name)) throw new Refusal(status.ALREADY_EXISTS, `${name} already exists.`);
    const resource = { ...fields, name, createTime: timestamp() };
    this.#byName.set(name, resource);
    if (!this.#byCollection.get(collection)?.push(resource)) this.#byCollection.set(collection, [resource]);
    return resource;
  }
}

function checkKey({ purpose, versionTemplate, labels = {}, rotationPeriod, nextRotationTime }: any) {
  const { algorithm, protectionLevel } = versionTemplate;
  if (purposeOf(algorithm) !== purpose)
    throw invalid(`Algorithm ${algorithm} does not fit purpose ${purpose}.`);
  if (algorithm.includes(protectionLevel === "HSM" ? "ED25519" : "SECP256K1"))
    throw invalid(`Algorithm ${algorithm} is not supported for protection level ${protectionLevel}.`);
  const entries = Object.entries<string>(labels);
  const part = /^[\p{Ll}\p{Lo}\p{N}_-]{0,63}$/u;
  const bad = ([name, value]: string[]) =>
    !/^[\p{Ll}\p{Lo}]/u.test(name!) || !part.test(name!) || !part.test(value!);
  if (entries.length > 64 || entries.some(bad)) throw invalid("Invalid field crypto_key.labels.");
  if ((rotationPeriod || nextRotationTime) && purpose !== "ENCRYPT_DECRYPT")
    throw invalid(`Keys with purpose ${purpose} do not support automatic rotation.`);
  if (rotationPeriod && !(rotationPeriod.seconds >= DAY && rotationPeriod.seconds <= 36_500 * DAY))
    throw invalid("rotation_period must be between 24 and 876000 hours.");
  if (rotationPeriod && !nextRotationTime)
    throw invalid("next_rotation_time must be set with rotation_period.");
}

function maskOf({ updateMask }: any, ...known: string[]): string[] {
  const paths: string[] = updateMask?.paths ?? [];
  if (paths.length === 0) throw invalid("update_mask is required.");
  for (const path of paths) if (!known.includes(path)) throw invalid(`The field ${path} cannot be updated.`);
  return paths;
}

export function requireState(version: any, ...states: string[]) {
  if (states.includes(version.state)) return version;
  throw unready(
    `${version.name} is not ${states.join(" or ").toLowerCase()}, current state is: ${version.state}.`,
  );
}

export function resourceMethods(store: Store, settings: Settings) {
  const later = () => sleep(settings.generationDelay, undefined, { ref: false });
  const read = (kind: Kind) => (request: any) => {
    only(request, "name");
    return store.get(kind, request.name);
  };
  const list = (parent: Kind, field: string) => (request: any) => {
    if (parent === "Location") checkName(parent, request.parent);
    else store.get(parent, request.parent);
    return page(request, field, store.all(`${request.parent}/${field}`), settings.pageSize);
  };

  function addVersion(key: any, fields: object) {
    const collection = `${key.name}/cryptoKeyVersions`;
    return store.add(collection, String(store.all(collection).length + 1), {
      ...key.versionTemplate,
      ...fields,
    });
  }

  function generateVersion(key: any) {
    const version = addVersion(key, { state: "PENDING_GENERATION" });
    const finish = (material: KeyObject) => {
      store.materials.set(version.name, material);
      Object.assign(version, { state: "ENABLED", generateTime: timestamp() });
    };
    if (!key.purpose.startsWith("ASYMMETRIC")) finish(generateSecret(version.algorithm));
    else later().then(() => version.state === "PENDING_GENERATION" && finish(generate(version.algorithm)));
    return version;
  }

  return {
    GetKeyRing: read("KeyRing"),
    GetCryptoKey: read("CryptoKey"),
    GetCryptoKeyVersion: read("CryptoKeyVersion"),
    GetImportJob: read("ImportJob"),
    ListKeyRings: list("Location", "keyRings"),
    ListCryptoKeys: list("KeyRing", "cryptoKeys"),
    ListCryptoKeyVersions: list("CryptoKey", "cryptoKeyVersions"),

    CreateKeyRing(request: any) {
      only(request.keyRing);
      return store.add(`${checkName("Location", request.parent)}/keyRings`, request.keyRingId, {});
    },

    CreateCryptoKey(request: any) {
      only(request, "parent", "cryptoKeyId", "cryptoKey", "skipInitialVersionCreation");
      only(
        request.cryptoKey,
        "purpose",
        "versionTemplate",
        "labels",
        "rotationPeriod",
        "nextRotationTime",
        "cryptoKeyBackend",
      );
      const fields = {
        ...request.cryptoKey,
        versionTemplate: {
          algorithm: "GOOGLE_SYMMETRIC_ENCRYPTION",
          protectionLevel: "SOFTWARE",
          ...request.cryptoKey?.versionTemplate,
        },
        destroyScheduledDuration: { seconds: 30 * DAY },
      };
      checkKey(fields);
      const key = store.add(
        `${store.get("KeyRing", request.parent).name}/cryptoKeys`,
        request.cryptoKeyId,
        fields,
      );
      const first = request.skipInitialVersionCreation ? undefined : generateVersion(key);
      if (key.purpose === "ENCRYPT_DECRYPT") key.primary = first;
      return key;
    },

    UpdateCryptoKey(request: any) {
      const given = request.cryptoKey ?? {};
      const paths = maskOf(
        request,
        "labels",
        "rotation_period",
        "next_rotation_time",
        "version_template.algorithm",
      );
      const key = store.get("CryptoKey", given.name);
      const changed = structuredClone(key);
      if (paths.includes("labels")) changed.labels = given.labels;
      if (paths.includes("rotation_period")) changed.rotationPeriod = given.rotationPeriod;
      if (paths.includes("next_rotation_time")) changed.nextRotationTime = given.nextRotationTime;
      if (paths.includes("version_template.algorithm"))
        changed.versionTemplate.algorithm = given.versionTemplate?.algorithm ?? "";
      checkKey(changed);
      return Object.assign(key, changed, { primary: key.primary });
    },

    UpdateCryptoKeyPrimaryVersion({ name, cryptoKeyVersionId }: any) {
      const key = store.get("CryptoKey", name);
      if (key.purpose !== "ENCRYPT_DECRYPT")
        throw unready(`Keys with purpose ${key.purpose} have no primary.`);
      const version = store.get("CryptoKeyVersion", `${name}/cryptoKeyVersions/${cryptoKeyVersionId}`);
      key.primary = requireState(version, "ENABLED");
      return key;
    },

    CreateCryptoKeyVersion(request: any) {
      only(request.cryptoKeyVersion);
      return generateVersion(store.get("CryptoKey", request.parent));
    },

    UpdateCryptoKeyVersion(request: any) {
      maskOf(request, "state");
      const { name, state } = request.cryptoKeyVersion ?? {};
      const version = store.get("CryptoKeyVersion", name);
      if (state !== "ENABLED" && state !== "DISABLED") throw invalid(`The state cannot be set to ${state}.`);
      return Object.assign(requireState(version, "ENABLED", "DISABLED"), { state });
    },

    DestroyCryptoKeyVersion({ name }: any) {
      return Object.assign(requireState(store.get("CryptoKeyVersion", name), "ENABLED", "DISABLED"), {
        state: "DESTROY_SCHEDULED",
        destroyTime: timestamp(Date.now() + 30 * DAY * 1000),
      });
    },

    RestoreCryptoKeyVersion({ name }: any) {
      const version = requireState(store.get("CryptoKeyVersion", name), "DESTROY_SCHEDULED");
      return Object.assign(version, { state: "DISABLED", destroyTime: undefined });
    },

    CreateImportJob({ parent, importJobId, importJob }: any) {
      only(importJob, "importMethod", "protectionLevel");
      const bits = /^RSA_OAEP_(\d+)_SHA\d+_AES_256$/.exec(importJob?.importMethod)?.[1];
      if (!bits || !importJob.protectionLevel)
        throw invalid("import_method and protection_level are required.");
      const collection = `${store.get("KeyRing", parent).name}/importJobs`;
      const job = store.add(collection, importJobId, { ...importJob, state: "PENDING_GENERATION" });
      later().then(() => {
        const key = freshRsaKey(Number(bits));
        store.materials.set(job.name, key);
        const pem = createPublicKey(key).export({ type: "spki", format: "pem" });
        Object.assign(job, {
          state: "ACTIVE",
          publicKey: { pem },
          expireTime: timestamp(Date.now() + 3000 * DAY),
        });
      });
      return job;
    },

    ImportCryptoKeyVersion(request: any) {
      only(request, "parent", "algorithm", "importJob", "wrappedKey");
      const { algorithm, importJob, wrappedKey } = request;
      const key = store.get("CryptoKey", request.parent);
      const job = requireState(store.get("ImportJob", importJob), "ACTIVE");
      checkKey({ ...key, versionTemplate: { ...key.versionTemplate, algorithm } });
      if (job.protectionLevel !== key.versionTemplate.protectionLevel)
        throw unready("The import job and the key have different protection levels.");
      const version = addVersion(key, { algorithm, importJob, state: "PENDING_IMPORT" });
      later().then(() => {
        try {
          const hash = hashOf(job.importMethod.replace("_AES_256", ""))!;
          store.materials.set(
            version.name,
            unwrap(store.materials.get(importJob)!, hash, wrappedKey, algorithm),
          );
          Object.assign(version, { state: "ENABLED", importTime: timestamp() });
        } catch {
          Object.assign(version, {
            state: "IMPORT_FAILED",
            importFailureReason: "The key could not be unwrapped.",
          });
        }
      });
      return version;
    },
  };
}
