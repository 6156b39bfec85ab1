import type { Key, KeyProvider } from "./api.js";

/** A provider's methods with the name filled in. `close` is what closing the key does. */
export function bindKey<Client>(
  provider: KeyProvider<Client>,
  name: string,
  uri: string,
  close: () => Promise<void> = async () => {},
): Key<Client> {
  return {
    name,
    uri,
    provider,
    capabilities: provider.capabilities,
    sign: (input, options) => provider.sign(name, input, options),
    signMany: (inputs, options) => provider.signMany(name, inputs, options),
    verify: (input, signature, options) => provider.verify(name, input, signature, options),
    encrypt: (plaintext, options) => provider.encrypt(name, plaintext, options),
    decrypt: (ciphertext, options) => provider.decrypt(name, ciphertext, options),
    wrap: (key, options) => provider.wrap(name, key, options),
    unwrap: (ciphertext, options) => provider.unwrap(name, ciphertext, options),
    info: (options) => provider.info(name, options),
    versions: (options) => provider.versions(name, options),
    publicKey: (options) => provider.publicKey(name, options),
    publicKeys: (options) => provider.publicKeys(name, options),
    certificates: (options) => provider.certificates(name, options),
    resolve: (options) => provider.resolve(name, options),
    create: (options) => provider.create(name, options),
    import: (material, options) => provider.import(name, material, options),
    rotate: (options) => provider.rotate(name, options),
    update: (changes, options) => provider.update(name, changes, options),
    delete: (options) => provider.delete(name, options),
    recover: (options) => provider.recover(name, options),
    purge: (options) => provider.purge(name, options),
    backup: (options) => provider.backup(name, options),
    restore: (backup, options) => provider.restore(name, backup, options),
    close,
    [Symbol.asyncDispose]: close,
  };
}
