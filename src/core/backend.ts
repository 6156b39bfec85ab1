import type { Hmac, KeyObject, X509Certificate } from "node:crypto";
import type { Algorithm, EncryptionAlgorithm, KeyUsage, SignatureAlgorithm } from "./algorithms.js";
import type { KeyhingeError } from "./errors.js";
import type { AnyKeyType, KeyType } from "./key-types.js";
import type { Capabilities, DsaEncoding, KeyChanges, KeyInfo, KeySettings } from "./types.js";

/** The deadline and cancellation of one operation. The core stops waiting when it ends; stop work then too. */
export interface Call {
  /** Aborts, with a `KeyhingeError` as its reason, at the deadline, when the caller gives up, or once the call has failed. */
  readonly signal: AbortSignal;
  /** Milliseconds left, or `Infinity`. */
  remaining(): number;
  /** Stops the clock while a person is asked for a PIN or an approval. */
  withoutDeadline<T>(work: () => Promise<T>): Promise<T>;
  /** Requests sent so far, for the operation's event. */
  attempts: number;
  /** Why the last retried request failed, for the message of a timeout. */
  lastFailure?: KeyhingeError | undefined;
}

/** A key, and one of its versions. Without a version, the current one is meant. */
export interface KeyRef {
  readonly name: string;
  readonly version?: string | undefined;
}

/** One version of a key, as a backend reports it. The core adds the name and URI. */
export interface KeyDescription extends Omit<KeyInfo, "name" | "uri" | "tags"> {
  tags?: Record<string, string>;
  /** `describe` gives it for every enabled asymmetric version. */
  publicKey?: KeyObject;
}

/** One page of a listing. It may be empty and still have a `next`. */
export interface Page<Item> {
  items: Item[];
  /** The `cursor` of the next page. */
  next?: string | undefined;
}

/** Which page of keys to list. */
export interface ListRequest {
  readonly cursor?: string | undefined;
  readonly pageSize?: number | undefined;
  /** Only set for a backend that has `recover`. */
  readonly deleted: boolean;
}

/** What to sign. */
export interface SignData {
  /** Always there for Ed25519 and HMAC; for the others, only if the caller had it at hand. */
  readonly message: Uint8Array | undefined;
  /** For RS, PS and ES: the digest, of the right length. Hashed when first read. */
  readonly digest: Uint8Array;
}

/** A request for signatures under one algorithm. The key may not have been read, so it may not fit. */
export interface SignRequest extends KeyRef {
  readonly algorithm: SignatureAlgorithm;
}

/** A signature as the backend made it. */
export interface BackendSignature {
  signature: Uint8Array;
  /** The version that really signed. */
  version: string;
  /** How an ECDSA signature is written; `"der"` by default. The core converts. */
  dsaEncoding?: DsaEncoding;
  /** The chain that came with the signature, leaf first. */
  certificates?: X509Certificate[];
}

/** A request to encrypt or decrypt. */
export interface CipherRequest extends KeyRef {
  readonly algorithm: EncryptionAlgorithm;
  /** Whether the caller asked to wrap or unwrap. Always true for AES key wrap. */
  readonly wrap: boolean;
  /** Never empty, and only for AEAD algorithms. A record also has a canonical form in `bytes`. */
  readonly aad?:
    | { readonly bytes: Uint8Array; readonly record?: Readonly<Record<string, string>> }
    | undefined;
}

/** The checked settings of a new key. It holds only those that the backend declares. */
export interface NewKey<Type = KeyType> extends KeySettings {
  readonly name: string;
  readonly type: Type;
  readonly usage: KeyUsage;
}

/** A key to import, decoded. */
export interface ImportedKey extends NewKey<AnyKeyType> {
  /** A private or secret key. */
  readonly key: KeyObject;
  /** The chain that came with it, leaf first. */
  readonly certificates: X509Certificate[];
  /** Whether the caller chose `usage`. If not, a backend that can may allow an RSA key both. */
  readonly usageChosen: boolean;
}

/** The checked changes to a key. It holds only those that the backend declares. */
export type BackendChanges = Omit<KeyChanges, "version" | "primaryVersion"> & { primaryVersion?: string };

/** Where a service differs from the common case. All are optional. */
export interface BackendTraits {
  /** Reads are cheap and calls cannot hang: the core caches nothing and sets no default deadline. */
  readonly local?: boolean;
  /** The service has no notion of a current version for this algorithm, so the core must name one. */
  needsVersion?(algorithm: Algorithm): boolean;
  /** Ciphertext names its own version, so a failure to decrypt is final and no other version is tried. */
  findsVersion?(algorithm: EncryptionAlgorithm): boolean;
  /** The service would use the key's own algorithm rather than refuse this one, so the core checks if it may. */
  ignoresAlgorithm?(algorithm: Algorithm): boolean;
  /** What to try when the caller names no algorithm and may not read the key. */
  readonly assumedAlgorithm?: {
    readonly encrypt?: EncryptionAlgorithm;
    readonly decrypt?: EncryptionAlgorithm;
  };
  /** Puts RSA ciphertext that the core made from the public key into the service's own framing. */
  frameCiphertext?(ciphertext: Uint8Array, version: string): Uint8Array;
}

/**
 * A translation between keyhinge and one service: names, requests, encodings and errors. Validation,
 * defaults, hashing, caching, version fallback, public-key work and events happen above it.
 *
 * An operation exists if its method does. Failures are `KeyhingeError`s that give the cause and the next
 * step; the core adds the operation and the key. A version that is not this key's is `NOT_FOUND`, an
 * algorithm that does not fit the key is `UNSUPPORTED`, and use of a disabled version is `KEY_DISABLED`.
 */
export interface Backend<Client = unknown> {
  /** The provider's URI, with no secret in it. */
  readonly uri: string;
  /** By default: no settings or changes, versioned secret keys, and 0 to 64 MiB of input. */
  readonly capabilities: Pick<Capabilities, "keyTypes"> &
    Partial<Pick<Capabilities, "settings" | "changes" | "secretKeyVersions">> & {
      readonly limits?: Partial<Capabilities["limits"]>;
    };
  readonly traits?: BackendTraits;

  /** The URI that opens this key, with no secret in it. Throws `INVALID_ARGUMENT` for an impossible name. */
  keyUri(name: string): string;
  /** What is needed to use a version, with the fewest requests and permissions. The core caches it. */
  describe(key: KeyRef, call: Call): Promise<KeyDescription>;
  /** All about a version, if that takes more than `describe`. */
  info?(key: KeyRef, call: Call): Promise<KeyDescription>;
  /** A page of versions, newest first across all pages. Without it a key has one version. */
  versions?(name: string, cursor: string | undefined, call: Call): Promise<Page<KeyDescription>>;
  /** A page of keys, with no request for each. */
  list?(request: ListRequest, call: Call): Promise<Page<{ name: string } & Partial<KeyDescription>>>;
  /** The certificates held with a version, in any order; empty if there are none. */
  certificates?(key: KeyRef, call: Call): Promise<X509Certificate[]>;

  /** Signs, or for an HMAC algorithm makes the MAC. */
  sign?(request: SignRequest, data: SignData, call: Call): Promise<BackendSignature>;
  /** Signs any number of inputs in as few requests or approvals as the service allows, keeping their order. */
  signMany?(request: SignRequest, data: readonly SignData[], call: Call): Promise<BackendSignature[]>;
  /**
   * Has the service verify, for MACs and for identities that may not read the public key. ECDSA arrives
   * in DER. Without it, a MAC is made again and compared.
   */
  verify?(request: SignRequest, data: SignData, signature: Uint8Array, call: Call): Promise<boolean>;
  /** Starts a MAC in this process, so that a stream of any size needs no buffer. */
  startMac?(request: SignRequest, call: Call): Promise<{ mac: Hmac; version: string }>;
  /** Encrypts or wraps. RSA arrives here only if the public key may not be read. */
  encrypt?(
    request: CipherRequest,
    plaintext: Uint8Array,
    call: Call,
  ): Promise<{ ciphertext: Uint8Array; version: string }>;
  /** Decrypts or unwraps. The wrong version, key or AAD is `DECRYPTION_FAILED`. */
  decrypt?(request: CipherRequest, ciphertext: Uint8Array, call: Call): Promise<Uint8Array>;

  /** Never overwrites or adds a version. Like `import`, `rotate` and `recover`, it returns once the key works. */
  create?(key: NewKey, call: Call): Promise<KeyDescription>;
  import?(key: ImportedKey, call: Call): Promise<KeyDescription>;
  rotate?(name: string, call: Call): Promise<KeyDescription>;
  /** Without a version, `enabled` applies to the whole key. */
  update?(key: KeyRef, changes: BackendChanges, call: Call): Promise<KeyDescription>;
  /** Recoverable if the backend has `recover`; if not, the core has already demanded consent. */
  delete?(name: string, call: Call): Promise<void>;
  recover?(name: string, call: Call): Promise<KeyDescription>;
  purge?(name: string, call: Call): Promise<void>;
  backup?(name: string, call: Call): Promise<Uint8Array>;
  restore?(name: string, backup: Uint8Array, call: Call): Promise<KeyDescription>;

  /** The vendor's client, ready for use. */
  client?(call: Call): Promise<Client>;
  /** Called once, after every caller has had its answer. Work that timed out may still be running. */
  close?(): Promise<void>;
}
