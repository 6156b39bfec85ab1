import type * as Keys from "@azure/keyvault-keys";
import type { Backend } from "../../src/core/backend.js";
import { isBytes } from "../../src/core/bytes.js";
import type { OpenContext } from "../../src/core/definition.js";
import type { KeyType } from "../../src/core/key-types.js";
import { deleteKey, recover, update } from "./changing.js";
import { KeyMaker, rotate } from "./creating.js";
import { decrypt, encrypt, sign, verify } from "./cryptography.js";
import { withEveryAesSize } from "./descriptions.js";
import type { AzureOptions } from "./options.js";
import { listKeys, readCertificate, readKey } from "./reading.js";
import { malformedReply } from "./refusals.js";
import { readRotationPeriod } from "./rotation-policy.js";
import type { Vault } from "./vault.js";
import { VersionHistory } from "./versions.js";

const VAULT_TYPES: readonly KeyType[] = [
  "rsa-2048",
  "rsa-3072",
  "rsa-4096",
  "ec-p256",
  "ec-p384",
  "ec-p521",
  "ec-secp256k1",
];

/** Microsoft publishes no limit for AES and HMAC input, so this one is keyhinge's. */
const MAX_INPUT_BYTES = 64 * 1024;

/** A vault or Managed HSM as a backend. */
export function azureBackend(
  vault: Vault,
  context: Pick<OpenContext<AzureOptions>, "options" | "emit">,
): Backend<Keys.KeyClient> {
  const { address } = vault;
  const maker = new KeyMaker(vault);
  const history = new VersionHistory(vault);
  let client = context.options.client as Keys.KeyClient | undefined;
  return {
    uri: address.uri(),
    capabilities: {
      keyTypes: address.managedHsm ? [...VAULT_TYPES, "aes-256", "hmac-256"] : VAULT_TYPES,
      settings: ["hsm", "operations", "tags", "notBefore", "expiresAt", "rotationPeriod"],
      changes: ["enabled", "operations", "tags", "notBefore", "expiresAt", "rotationPeriod"],
      limits: { maxPlaintextBytes: MAX_INPUT_BYTES, maxMessageBytes: MAX_INPUT_BYTES },
    },
    // A vault encrypts with RSA alone, so there the default is known without reading the key.
    traits: address.managedHsm
      ? {}
      : { assumedAlgorithm: { encrypt: "RSA-OAEP-256", decrypt: "RSA-OAEP-256" } },

    keyUri: (name) => address.uri(name),
    describe: async (key, call) => withEveryAesSize(await readKey(vault, key, call)),
    async info(key, call) {
      const description = await readKey(vault, key, call);
      return { ...description, rotationPeriod: await readRotationPeriod(vault, key.name, description, call) };
    },
    versions: (name, cursor, call) => history.page(name, cursor, call),
    list: (request, call) => listKeys(vault, request, call),
    certificates: (key, call) => readCertificate(vault, key, call),

    sign: (request, data, call) => sign(vault, request, data, call),
    verify: (request, data, signature, call) => verify(vault, request, data, signature, call),
    encrypt: (request, plaintext, call) => encrypt(vault, request, plaintext, call),
    decrypt: (request, ciphertext, call) => decrypt(vault, request, ciphertext, call),

    create: async (key, call) => history.note(await maker.create(key, call)),
    async import(key, call) {
      const imported = history.note(await maker.import(key, call));
      if (key.certificates.length > 0) {
        const message = `${address.uri(key.name)} holds the key without its certificates. Open it with certificate=PATH, or import the file as a Key Vault certificate instead.`;
        context.emit({ type: "warning", message });
      }
      return imported;
    },
    rotate: async (name, call) => history.note(await rotate(vault, name, call)),
    update: (key, changes, call) => update(vault, key, changes, call),
    delete: (name, call) => deleteKey(vault, name, call),
    recover: (name, call) => recover(vault, name, call),
    purge: (name, call) => vault.keys({ call, permission: "purge" }, (keys) => keys.purgeDeletedKey(name)),
    async backup(name, call) {
      const blob = await vault.keys({ call, permission: "backup" }, (keys) => keys.backupKey(name));
      if (!isBytes(blob) || blob.length === 0) throw malformedReply();
      return blob;
    },
    restore: (name, backup, call) => maker.restore(name, backup, call),

    async client() {
      client ??= vault.client();
      return client;
    },
    close: () => vault.close(),
  };
}
