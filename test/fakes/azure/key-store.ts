// The keys of one vault or Managed HSM, and their life cycle.
import { createPrivateKey, createSecretKey, type KeyObject, randomBytes } from "node:crypto";
import { issueCertificate } from "./certificates.js";
import { CURVES, curveOf, newEcKey, rsaKeySource } from "./cryptography.js";
import { badParameter, conflict, forbidden, KEY_OPERATIONS, keyNotFound, Refusal } from "./protocol.js";

const DAY = 86_400;
const DEFAULT_OPERATIONS = {
  RSA: KEY_OPERATIONS,
  EC: ["sign", "verify"],
  oct: [...KEY_OPERATIONS, "deriveKey"],
};

export interface StoreOptions {
  /** Be a Managed HSM: every key in hardware, and AES and HMAC keys too. */
  hsm?: boolean;
  purgeProtection?: boolean;
  /** Refuse to read a disabled version, as the service does a secret's. Reports differ on what it does for keys. */
  hidesDisabled?: boolean;
  /** How many requests meet a key half-way through its deletion or recovery. Default 1. */
  lag?: number;
  /** The service's clock, in seconds. */
  now?: () => number;
}

const daysIn = (duration: string) =>
  [...duration.matchAll(/(\d+)([YMD])/g)].reduce(
    (sum, [, count, unit]) => sum + Number(count) * { Y: 365, M: 30, D: 1 }[unit]!,
    0,
  );

export class KeyStore {
  /** By lower-case name. `state` is live, deleting, deleted or recovering; `versions` is oldest first. */
  keys = new Map<string, any>();
  options: StoreOptions;
  now: () => number;
  #newRsaKey = rsaKeySource();
  #backups = new Map<string, any>();

  constructor(options: StoreOptions) {
    this.options = options;
    this.now = options.now ?? (() => Math.floor(Date.now() / 1000));
  }

  /** Looking at a key is what moves its deletion or recovery on, so tests need no timer. */
  #find(name: string) {
    const entry = this.keys.get(name.toLowerCase());
    if (entry?.settlesTo && entry.lag-- <= 0)
      Object.assign(entry, { state: entry.settlesTo, settlesTo: null });
    return entry;
  }

  #move(entry, state: string, settlesTo: string) {
    return Object.assign(entry, { state, settlesTo, lag: this.options.lag ?? 1 });
  }

  #refuseWhileMoving(entry) {
    if (entry?.state === "deleting")
      throw conflict(`Key ${entry.name} is currently being deleted; retry later.`, "ObjectIsBeingDeleted");
    if (entry?.state === "recovering")
      throw conflict(
        `Key ${entry.name} is currently being recovered; retry later.`,
        "ObjectIsBeingRecovered",
      );
  }

  live(name: string) {
    const entry = this.#find(name);
    if (entry?.state !== "live") throw keyNotFound(name);
    return entry;
  }

  deleted(name: string, { toChange = false } = {}) {
    const entry = this.#find(name);
    if (toChange) this.#refuseWhileMoving(entry);
    if (entry?.state !== "deleted") throw new Refusal(404, "KeyNotFound", `Deleted Key not found: ${name}`);
    return entry;
  }

  version(name: string, id?: string) {
    const { versions } = this.live(name);
    const version = id ? versions.findLast((entry) => entry.id === id.toLowerCase()) : versions.at(-1);
    if (!version) throw keyNotFound(`${name}/${id}`);
    return version;
  }

  #family(kty: string) {
    const family = kty.replace(/-HSM$/, "");
    if (!(family in DEFAULT_OPERATIONS) || (family === "oct" && !this.options.hsm))
      throw badParameter(`Invalid kty value: ${kty}`, "KeyTypeNotSupported");
    return family;
  }

  /** An existing name gets another version, with no complaint. */
  create(name: string, { kty, key_size, crv = "P-256", ...rest }) {
    const family = this.#family(kty);
    const sizes = { RSA: [2048, 3072, 4096], oct: [256, 192, 128] }[family];
    const size = key_size ?? sizes?.[0];
    if (sizes ? !sizes.includes(size) : !(crv in CURVES)) throw badParameter("Invalid key size or curve.");
    const key =
      family === "EC"
        ? newEcKey(crv)
        : family === "RSA"
          ? this.#newRsaKey(size)
          : createSecretKey(randomBytes(size / 8));
    return this.#add(name, family, kty !== family, key, rest);
  }

  import(name: string, { key: { kty, key_ops, ...jwk }, Hsm, ...rest }) {
    const family = this.#family(kty);
    let key: KeyObject;
    try {
      key =
        family === "oct"
          ? createSecretKey(Buffer.from(jwk.k, "base64url"))
          : createPrivateKey({ format: "jwk", key: { ...jwk, kty: family, crv: CURVES[jwk.crv]?.jose } });
    } catch {
      throw badParameter("The key is not valid.");
    }
    const bits = key.asymmetricKeyDetails?.modulusLength ?? 8 * key.symmetricKeySize!;
    if (family !== "EC" && ![128, 192, 256, 2048, 3072, 4096].includes(bits))
      throw badParameter(`Invalid key size: ${bits}`, "KeySizeNotSupported");
    const version = this.#add(name, family, Hsm || kty !== family, key, { key_ops, ...rest });
    // The service keeps a curve's name even on an RSA key.
    return Object.assign(version, { crv: jwk.crv });
  }

  #add(
    name: string,
    family: string,
    hardware: boolean,
    key: KeyObject,
    { key_ops, attributes, tags, release_policy }: any,
  ) {
    const entry = this.#find(name) ?? { name, state: "live", versions: [] };
    this.#refuseWhileMoving(entry);
    if (entry.state === "deleted") {
      const message = `Key ${name} is currently in a deleted but recoverable state, and its name cannot be reused.`;
      throw conflict(message, "ObjectIsDeletedButRecoverable");
    }
    if (family === "EC" && key_ops?.some((operation) => !DEFAULT_OPERATIONS.EC.includes(operation)))
      throw badParameter("Invalid key_ops for an EC key.");
    const created = this.now();
    const lifetime = entry.policy?.attributes.expiryTime;
    const version = {
      name: entry.name,
      id: randomBytes(16).toString("hex"),
      kty: hardware || this.options.hsm ? `${family}-HSM` : family,
      key,
      operations: key_ops ?? DEFAULT_OPERATIONS[family],
      attributes: {
        enabled: true,
        ...(lifetime && { exp: created + daysIn(lifetime) * DAY }),
        ...attributes,
        created,
        updated: created,
      },
      tags,
      release_policy,
    } as any;
    entry.versions.push(version);
    this.keys.set(name.toLowerCase(), entry);
    return version;
  }

  #unmanaged(name: string) {
    const entry = this.live(name);
    if (entry.versions.at(-1).certificate)
      throw forbidden("Operation is not allowed on this key, since it is associated with a certificate.");
    return entry;
  }

  rotate(name: string) {
    // Microsoft documents the rule, but not the reply.
    if (this.options.hsm && !this.live(name).policy) throw badParameter("The key has no rotation policy.");
    const { kty, key, operations, tags } = this.#unmanaged(name).versions.at(-1);
    const size = key.asymmetricKeyDetails?.modulusLength ?? 8 * key.symmetricKeySize;
    const shape = key.asymmetricKeyType === "ec" ? { crv: curveOf(key) } : { key_size: size };
    return this.create(name, { kty, ...shape, key_ops: operations, tags } as any);
  }

  update(name: string, id: string | undefined, { key_ops, attributes, tags }) {
    const version = this.version(name, id);
    Object.assign(version.attributes, attributes, { updated: this.now() });
    return Object.assign(version, { operations: key_ops ?? version.operations, tags: tags ?? version.tags });
  }

  policy(name: string) {
    const notify = { trigger: { timeBeforeExpiry: "P30D" }, action: { type: "Notify" } };
    return this.live(name).policy ?? { lifetimeActions: this.options.hsm ? [] : [notify], attributes: {} };
  }

  setPolicy(name: string, { lifetimeActions = [] as any[], attributes = {} as any }) {
    const entry = this.#unmanaged(name);
    const shortest = this.options.hsm ? 28 : 7;
    const { expiryTime } = attributes;
    if (this.options.hsm && !expiryTime) {
      if (lifetimeActions.length > 0) throw badParameter("A policy needs an expiry time.");
      entry.policy = undefined;
      return this.policy(name);
    }
    if (!expiryTime && lifetimeActions.some(({ trigger }) => trigger.timeBeforeExpiry))
      throw badParameter("A trigger before expiry needs an expiry time.");
    for (const { trigger, action } of lifetimeActions) {
      if (Object.keys(trigger).length !== 1) throw badParameter("An action needs exactly one trigger.");
      if (daysIn(trigger.timeAfterCreate ?? trigger.timeBeforeExpiry) < shortest)
        throw badParameter(`The trigger must be at least ${shortest} days.`);
      if (lifetimeActions.filter((other) => other.action.type === action.type).length > 1)
        throw badParameter("A policy has at most one action of each type.");
    }
    const { created = this.now() } = entry.policy?.attributes ?? {};
    entry.policy = { lifetimeActions, attributes: { ...attributes, created, updated: this.now() } };
    return entry.policy;
  }

  delete(name: string) {
    const entry = this.#move(this.#unmanaged(name), "deleting", "deleted");
    return Object.assign(entry, { deletedDate: this.now(), scheduledPurgeDate: this.now() + 90 * DAY });
  }

  recover(name: string) {
    return this.#move(this.deleted(name, { toChange: true }), "recovering", "live").versions.at(-1);
  }

  purge(name: string) {
    this.deleted(name, { toChange: true });
    if (this.options.purgeProtection)
      throw forbidden('Operation "purge" is not allowed because purge protection is enabled for this vault.');
    this.keys.delete(name.toLowerCase());
  }

  /** The blob is opaque, as the service's is, and only this fake can restore it. */
  backup(name: string) {
    const blob = Buffer.concat([Buffer.from("&AzureKeyVaultKeyBackupV1."), randomBytes(96)]).toString(
      "base64url",
    );
    this.#backups.set(blob, copyOf(this.live(name)));
    return blob;
  }

  restore(blob: string) {
    const saved = this.#backups.get(blob);
    if (!saved)
      throw new Refusal(400, "Malformed backup blob", "Backup blob contains invalid or corrupt version.");
    if (this.#find(saved.name)) throw conflict(`There was a conflict restoring the key '${saved.name}'.`);
    const entry = copyOf(saved);
    this.keys.set(saved.name.toLowerCase(), entry);
    return entry.versions.at(-1);
  }

  /** Issues or renews a self-signed certificate, which gives its key a version of the same id. */
  addCertificate(name: string) {
    const attributes = { nbf: this.now() - 600, exp: this.now() + 365 * DAY };
    const version = this.create(name, { kty: "RSA", attributes } as any);
    const subject = { name, key: version.key };
    version.certificate = issueCertificate(subject, subject);
    return { version: version.id, certificate: version.certificate };
  }
}

const copyOf = (entry) => ({
  ...entry,
  versions: entry.versions.map((version) => ({ ...version, attributes: { ...version.attributes } })),
});
