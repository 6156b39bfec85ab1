import type { KeyObject, X509Certificate } from "node:crypto";
import type * as t from "./types.js";

/**
 * The keys of one backend, by name. `Client` is the vendor's client, typed by the backend's own entry.
 *
 * @example
 * const keys = await openProvider("file:keys");
 * await keys.create("orders", { type: "aes-256" });
 * const box = await keys.encrypt("orders", secret, { aad: "tenant-7" });
 */
export interface KeyProvider<Client = unknown> {
  /** The provider's URI, with no secret in it. */
  readonly uri: string;
  readonly capabilities: t.Capabilities;

  /** Signs a message, a stream or a digest, hashing exactly once. */
  sign(name: string, input: t.SignInput, options?: t.SignOptions): Promise<t.SignResult>;
  /** Signs each input, under one request or approval where the backend has that. Results keep their order. */
  signMany(name: string, inputs: readonly t.SignInput[], options?: t.SignOptions): Promise<t.SignResult[]>;
  /** A wrong or malformed signature is `false`. An outage or a disabled key throws. */
  verify(name: string, input: t.SignInput, signature: t.Signature, options?: t.SignOptions): Promise<boolean>;
  /** Encrypts a small plaintext. For any size, see `keyhinge/envelope`. */
  encrypt(name: string, plaintext: t.Bytes, options?: t.EncryptOptions): Promise<t.EncryptResult>;
  /** Decrypts with the version that encrypted, finding it if need be. */
  decrypt(name: string, ciphertext: t.Ciphertext, options?: t.EncryptOptions): Promise<Uint8Array>;
  /** Encrypts a key, through the backend's own wrap operation where it has one. */
  wrap(name: string, key: t.Bytes, options?: t.EncryptOptions): Promise<t.EncryptResult>;
  /** Undoes `wrap`. */
  unwrap(name: string, ciphertext: t.Ciphertext, options?: t.EncryptOptions): Promise<Uint8Array>;

  /** The provider's keys, fetched a page at a time. */
  list(options?: t.ListOptions): AsyncIterable<t.KeyListing>;
  /** A version's state, dates and tags, read afresh. */
  info(name: string, options?: t.VersionOptions): Promise<t.KeyInfo>;
  /** Every version, newest first. */
  versions(name: string, options?: t.CallOptions): AsyncIterable<t.KeyInfo>;
  /** The public key of a version. */
  publicKey(name: string, options?: t.VersionOptions): Promise<KeyObject>;
  /** The public keys that `verify` would try, from the cache: the current one, then the newest first. */
  publicKeys(name: string, options?: t.PublicKeysOptions): Promise<t.PublicKeyVersion[]>;
  /** The key's chain, leaf first; empty if it has none. */
  certificates(name: string, options?: t.VersionOptions): Promise<X509Certificate[]>;
  /** The algorithm, version and public key that a call would use, for formats that sign over them. Cached. */
  resolve(name: string, options?: t.ResolveOptions): Promise<t.ResolvedKey>;

  /** Makes a key. An existing name is `ALREADY_EXISTS`. */
  create(name: string, options: t.CreateOptions): Promise<t.KeyInfo>;
  /** Stores an existing key. An existing name is `ALREADY_EXISTS`. */
  import(name: string, material: t.KeyMaterial, options?: t.ImportOptions): Promise<t.KeyInfo>;
  /** Adds a version and returns once it is usable. Earlier versions still verify and decrypt. */
  rotate(name: string, options?: t.CallOptions): Promise<t.KeyInfo>;
  /** Changes the key, or with `changes.version` one version of it. */
  update(name: string, changes: t.KeyChanges, options?: t.CallOptions): Promise<t.KeyInfo>;
  /** Deletes every version, recoverably where the backend allows. */
  delete(name: string, options?: t.DeleteOptions): Promise<void>;
  /** Brings back a deleted key, ready for use. */
  recover(name: string, options?: t.CallOptions): Promise<t.KeyInfo>;
  /** Destroys a deleted key for good. */
  purge(name: string, options?: t.CallOptions): Promise<void>;
  /** Every version, in the backend's own backup format. Guard it like the key. */
  backup(name: string, options?: t.CallOptions): Promise<Uint8Array>;
  /** Recreates a key from `backup`. An existing name is `ALREADY_EXISTS`. */
  restore(name: string, backup: Uint8Array, options?: t.CallOptions): Promise<t.KeyInfo>;

  /** One key of this provider. Makes no request. */
  key(name: string): Key<Client>;
  /** The vendor's client, for what this interface does not cover. Its calls bypass deadlines and retries. */
  client(options?: t.CallOptions): Promise<Client>;
  /** Waits for calls in flight, then frees connections and sessions. Later calls are `CLOSED`. */
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

/** One key: the methods of {@link KeyProvider} without the name. Every format takes one. */
export interface Key<Client = unknown> {
  readonly name: string;
  /** The key's URI, with no secret in it. */
  readonly uri: string;
  readonly provider: KeyProvider<Client>;
  readonly capabilities: t.Capabilities;

  /** See {@link KeyProvider.sign}. */
  sign(input: t.SignInput, options?: t.SignOptions): Promise<t.SignResult>;
  /** See {@link KeyProvider.signMany}. */
  signMany(inputs: readonly t.SignInput[], options?: t.SignOptions): Promise<t.SignResult[]>;
  /** See {@link KeyProvider.verify}. */
  verify(input: t.SignInput, signature: t.Signature, options?: t.SignOptions): Promise<boolean>;
  /** See {@link KeyProvider.encrypt}. */
  encrypt(plaintext: t.Bytes, options?: t.EncryptOptions): Promise<t.EncryptResult>;
  /** See {@link KeyProvider.decrypt}. */
  decrypt(ciphertext: t.Ciphertext, options?: t.EncryptOptions): Promise<Uint8Array>;
  /** See {@link KeyProvider.wrap}. */
  wrap(key: t.Bytes, options?: t.EncryptOptions): Promise<t.EncryptResult>;
  /** See {@link KeyProvider.unwrap}. */
  unwrap(ciphertext: t.Ciphertext, options?: t.EncryptOptions): Promise<Uint8Array>;

  /** See {@link KeyProvider.info}. */
  info(options?: t.VersionOptions): Promise<t.KeyInfo>;
  /** See {@link KeyProvider.versions}. */
  versions(options?: t.CallOptions): AsyncIterable<t.KeyInfo>;
  /** See {@link KeyProvider.publicKey}. */
  publicKey(options?: t.VersionOptions): Promise<KeyObject>;
  /** See {@link KeyProvider.publicKeys}. */
  publicKeys(options?: t.PublicKeysOptions): Promise<t.PublicKeyVersion[]>;
  /** See {@link KeyProvider.certificates}. */
  certificates(options?: t.VersionOptions): Promise<X509Certificate[]>;
  /** See {@link KeyProvider.resolve}. */
  resolve(options?: t.ResolveOptions): Promise<t.ResolvedKey>;

  /** See {@link KeyProvider.create}. */
  create(options: t.CreateOptions): Promise<t.KeyInfo>;
  /** See {@link KeyProvider.import}. */
  import(material: t.KeyMaterial, options?: t.ImportOptions): Promise<t.KeyInfo>;
  /** See {@link KeyProvider.rotate}. */
  rotate(options?: t.CallOptions): Promise<t.KeyInfo>;
  /** See {@link KeyProvider.update}. */
  update(changes: t.KeyChanges, options?: t.CallOptions): Promise<t.KeyInfo>;
  /** See {@link KeyProvider.delete}. */
  delete(options?: t.DeleteOptions): Promise<void>;
  /** See {@link KeyProvider.recover}. */
  recover(options?: t.CallOptions): Promise<t.KeyInfo>;
  /** See {@link KeyProvider.purge}. */
  purge(options?: t.CallOptions): Promise<void>;
  /** See {@link KeyProvider.backup}. */
  backup(options?: t.CallOptions): Promise<Uint8Array>;
  /** See {@link KeyProvider.restore}. */
  restore(backup: Uint8Array, options?: t.CallOptions): Promise<t.KeyInfo>;

  /** Closes the provider if this key came from `openKey`; otherwise does nothing. */
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}
