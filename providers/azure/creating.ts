// The operations that make a key or a version. None is ever sent twice.
import type * as Keys from "@azure/keyvault-keys";
import type { Call, ImportedKey, KeyDescription, NewKey } from "../../src/core/backend.js";
import { hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";
import { Turns } from "../../src/remote/turns.js";
import { describeKey, withType } from "./descriptions.js";
import { keyFrom, readKey, unless } from "./reading.js";
import { checkRotationPeriod, hasRotationPolicy, writeRotationPeriod } from "./rotation-policy.js";
import { checkTags, dateAttributes, materialOf, shapeOf } from "./settings.js";
import type { Vault } from "./vault.js";

/** Adds keys under names that are free. The service itself would give an existing key another version. */
export class KeyMaker {
  readonly #vault: Vault;
  readonly #turns = new Turns();

  constructor(vault: Vault) {
    this.#vault = vault;
  }

  /** `create`. */
  create(key: NewKey, call: Call): Promise<KeyDescription> {
    const { kty, ...shape } = shapeOf(key, this.#vault.address.managedHsm);
    return this.#add(key, call, "create", (client) =>
      client.createKey(key.name, kty, { ...shape, tags: key.tags }),
    );
  }

  /** `import`. */
  async import(key: ImportedKey, call: Call): Promise<KeyDescription> {
    const { kty, keyOps, curve } = shapeOf(key, this.#vault.address.managedHsm);
    // A vault takes plain material under the plain type, and puts it in hardware if asked to.
    const type = this.#vault.address.managedHsm ? kty : kty.replace(/-HSM$/, "");
    const jwk = { ...materialOf(key.key), kty: type, crv: curve, keyOps };
    const made = await this.#add(key, call, "import", (client) =>
      client.importKey(key.name, jwk, { hardwareProtected: key.hsm, tags: key.tags }),
    );
    return key.key.type === "secret" ? withType(made, key.type) : made;
  }

  /** `restore`. A backup is opaque, and always comes back under the name that it was made from. */
  async restore(name: string, backup: Uint8Array, call: Call): Promise<KeyDescription> {
    const vault = this.#vault;
    // The service refuses a name that is taken, so an identity that may not look can go ahead.
    await unless(this.#refuseExisting(name, call), "PERMISSION_DENIED");
    return vault.keys({ call, permission: "restore" }, async (client, last) => {
      const key = await client.restoreKeyBackup(backup);
      if (key.name.toLowerCase() === name.toLowerCase()) return describeKey(key, last());
      throw new KeyhingeError(
        "INVALID_ARGUMENT",
        `The backup is of the key ${quote(key.name)}, and Key Vault has restored it under that name. Use that key, or delete it.`,
      );
    });
  }

  async #add(
    key: NewKey | ImportedKey,
    call: Call,
    permission: "create" | "import",
    request: (client: Keys.KeyClient) => Promise<Keys.KeyVaultKey>,
  ): Promise<KeyDescription> {
    const vault = this.#vault;
    const { name, rotationPeriod } = key;
    checkTags(key.tags);
    checkRotationPeriod(vault, rotationPeriod);
    const attributes = dateAttributes(key);
    // Two calls at once would both find the name free.
    const made = await this.#turns.take(name.toLowerCase(), call, async () => {
      await this.#refuseExisting(name, call).catch((error: unknown) => {
        if (!hasCode(error, "PERMISSION_DENIED")) throw error;
        throw reworded(
          error,
          `${error.message} Without it, an existing key could be given a new version unnoticed.`,
        );
      });
      return keyFrom(vault, { call, permission, attributes }, request);
    });
    if (!rotationPeriod) return made;
    await writeRotationPeriod(vault, { name, isNew: true }, rotationPeriod, call).catch((error: unknown) => {
      if (!(error instanceof KeyhingeError)) throw error;
      const message = `The key was made, but its rotationPeriod was not set: set it with update. ${error.message}`;
      throw new KeyhingeError(error.code, message, { cause: error.cause, retryable: false });
    });
    return { ...made, rotationPeriod };
  }

  async #refuseExisting(name: string, call: Call): Promise<void> {
    const found = await unless(readKey(this.#vault, { name }, call), "NOT_FOUND").catch(
      (error: unknown) => hasCode(error, "KEY_DISABLED") || Promise.reject(error),
    );
    if (found)
      throw new KeyhingeError(
        "ALREADY_EXISTS",
        "The vault already has this key. Choose another name, or rotate it.",
      );
  }
}

/** `rotate`. */
export async function rotate(vault: Vault, name: string, call: Call): Promise<KeyDescription> {
  if (vault.address.managedHsm && !(await hasRotationPolicy(vault, name, call)))
    return createAgain(vault, name, call);
  return keyFrom(vault, { call, permission: "rotate" }, (client) => client.rotateKey(name));
}

/** A Managed HSM rotates only keys that have a policy. The others get a version made like the current one. */
async function createAgain(vault: Vault, name: string, call: Call): Promise<KeyDescription> {
  const { kty, options } = await vault.keys({ call, permission: "get" }, async (client, last) => {
    const current = await client.getKey(name);
    if (Object(last().attributes).external_key) {
      const message = "The key is held outside the Managed HSM. Rotate it in the external key manager.";
      throw new KeyhingeError("UNSUPPORTED", message);
    }
    const { kty = "", crv, keyOps } = current.key ?? {};
    const { tags, exportable, releasePolicy } = current.properties;
    const size = Number(describeKey(current, last()).type.split("-")[1]);
    const shape = size ? { keySize: size } : { curve: crv };
    return { kty, options: { ...shape, keyOps, tags, exportable, releasePolicy } };
  });
  return keyFrom(vault, { call, permission: "create" }, (client) => client.createKey(name, kty, options));
}
