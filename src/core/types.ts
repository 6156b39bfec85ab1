import type { JsonWebKey, KeyObject, X509Certificate } from "node:crypto";
import type { Algorithm, EncryptionAlgorithm, KeyUsage, SignatureAlgorithm } from "./algorithms.js";
import type { AnyKeyType, KeyType } from "./key-types.js";

/** Bytes, or a string that stands for its UTF-8 encoding. */
export type Bytes = Uint8Array | string;

/** What is signed: the message, a stream of it, or its digest under the algorithm's hash. */
export type SignInput = Bytes | AsyncIterable<Uint8Array> | { digest: Uint8Array };

/** Additional authenticated data. A record is order-free, and is AWS's encryption context. */
export type Aad = Bytes | Readonly<Record<string, string>>;

/** How an ECDSA signature is written: ASN.1, or `r` and `s` at fixed length as in JWS. */
export type DsaEncoding = "der" | "ieee-p1363";

/** Options of every call. */
export interface CallOptions {
  signal?: AbortSignal;
  /** The deadline in milliseconds, over credentials, queueing, retries and replies. */
  timeout?: number;
}

/** Options of a call that concerns one version of a key; by default the current one. */
export interface VersionOptions extends CallOptions {
  version?: string | number;
}

/** Options of `sign`, `signMany` and `verify`. */
export interface SignOptions extends VersionOptions {
  algorithm?: SignatureAlgorithm | "EdDSA";
  /** For ECDSA; `"der"` by default. */
  dsaEncoding?: DsaEncoding;
}

/** Options of `encrypt`, `decrypt`, `wrap` and `unwrap`. */
export interface EncryptOptions extends VersionOptions {
  algorithm?: EncryptionAlgorithm;
  /** Only for algorithms that authenticate, such as `A256GCM`; the others refuse it. */
  aad?: Aad;
}

/** A signature, with what is needed to verify it at once. */
export interface SignResult {
  signature: Uint8Array;
  algorithm: SignatureAlgorithm;
  /** The version that signed. */
  version: string;
  /** Present when an ECDSA signature is not in DER. */
  dsaEncoding?: DsaEncoding;
  /** The signer's chain, leaf first, where it is known without a further request. */
  certificates?: X509Certificate[];
}

/** A ciphertext, with what is needed to decrypt it at once. */
export interface EncryptResult {
  ciphertext: Uint8Array;
  algorithm: EncryptionAlgorithm;
  /** The version that encrypted. */
  version: string;
}

/** A signature as `verify` takes it: the result of `sign`, or its bytes. */
export type Signature = Uint8Array | (Pick<SignResult, "signature"> & Partial<SignResult>);

/** A ciphertext as `decrypt` takes it: the result of `encrypt`, or its bytes. */
export type Ciphertext = Bytes | (Pick<EncryptResult, "ciphertext"> & Partial<EncryptResult>);

/** Only an `enabled` version can be used. A `deleted` one can be recovered, a `destroyed` one cannot. */
export type KeyState = "enabled" | "disabled" | "pending" | "deleted" | "destroyed";

/** One version of a key. */
export interface KeyInfo {
  name: string;
  uri: string;
  type: AnyKeyType;
  version: string;
  state: KeyState;
  algorithms: Algorithm[];
  tags: Record<string, string>;
  createdAt?: Date;
  updatedAt?: Date;
  /** Outside these two dates the version verifies and decrypts, but does not sign or encrypt. */
  notBefore?: Date;
  expiresAt?: Date;
  /** When a deleted key stops being recoverable. */
  purgeAt?: Date;
  /** The period of automatic rotation, in seconds. */
  rotationPeriod?: number;
  /** Whether the key is held in hardware, where the backend says. */
  hsm?: boolean;
  /** Facts that only this backend has, such as an ARN or a token's serial number. */
  details?: Record<string, string>;
}

/** An entry of `list`: the name, and whatever else the backend's listing holds. */
export type KeyListing = Pick<KeyInfo, "name" | "uri"> & Partial<KeyInfo>;

/** Options of `list`. The deadline applies to each page. */
export interface ListOptions extends CallOptions {
  /** Fill in all of {@link KeyInfo}, at the cost of requests for each key. */
  details?: boolean;
  /** List the deleted keys that can still be recovered, instead of the live ones. */
  deleted?: boolean;
  /** How many keys to ask for in one request. */
  pageSize?: number;
}

/** What can be set on a new key. A backend refuses those that it does not declare. */
export interface KeySettings {
  /** Only RSA has the choice; `"sign"` by default. */
  usage?: KeyUsage;
  /** The key's one algorithm, on backends that fix it at creation. */
  algorithm?: Algorithm;
  hsm?: boolean;
  /** Lets the backend give the key out, which some demand before `backup`. */
  exportable?: boolean;
  /** The operations that the service allows with this key, as in a JWK's `key_ops`. */
  operations?: ("sign" | "verify" | "encrypt" | "decrypt" | "wrap" | "unwrap")[];
  tags?: Record<string, string>;
  notBefore?: Date;
  expiresAt?: Date;
  /** The period of automatic rotation, in seconds. */
  rotationPeriod?: number;
}

/** Options of `create`. */
export interface CreateOptions extends KeySettings, CallOptions {
  type: KeyType;
}

/** A private or secret key: any key file's content, a JWK or a `KeyObject`; raw bytes need `type`. */
export type KeyMaterial = Bytes | JsonWebKey | KeyObject;

/** Options of `import`. */
export interface ImportOptions extends KeySettings, CallOptions {
  /** Says what a secret key is for, such as `aes-256` or `hmac-256`. Otherwise it is only checked. */
  type?: AnyKeyType;
  /** The password of the material. */
  password?: Bytes;
  /** Which key to take from material that holds several. */
  alias?: string;
}

/** What `update` changes. `null` removes a setting. A backend refuses those that it does not declare. */
export interface KeyChanges {
  /** Narrows the change to one version. */
  version?: string | number;
  enabled?: boolean;
  /** Replaces all tags. */
  tags?: Record<string, string>;
  notBefore?: Date | null;
  expiresAt?: Date | null;
  /** The period of automatic rotation, in seconds. */
  rotationPeriod?: number | null;
  /** The version that signs and encrypts from now on. */
  primaryVersion?: string | number;
  /** The algorithm of versions made from now on, on backends that fix one for each version. */
  algorithm?: Algorithm;
  /** The operations that the service allows with this key. */
  operations?: KeySettings["operations"];
}

/** Options of `delete`. */
export interface DeleteOptions extends CallOptions {
  /** Consent to lose the key for good. Required where deletion is final; elsewhere it also purges. */
  permanent?: boolean;
}

/** Options of `resolve`. */
export interface ResolveOptions extends VersionOptions {
  /** `"sign"` by default. */
  usage?: KeyUsage;
  algorithm?: Algorithm | "EdDSA";
}

/** What the next `sign` or `encrypt` would use. */
export interface ResolvedKey {
  algorithm: Algorithm;
  /** All that the version allows. */
  algorithms: Algorithm[];
  /** Unknown only to an identity that may not read the key. */
  version: string | undefined;
  /** Absent for secret keys, and for an identity that may not read the key and has no certificate. */
  publicKey: KeyObject | undefined;
}

/** The public half of one enabled version. */
export interface PublicKeyVersion {
  version: string;
  algorithms: Algorithm[];
  publicKey: KeyObject;
}

/** Options of `publicKeys`. */
export interface PublicKeysOptions extends CallOptions {
  /** Look past the cache. Rationed for each key, so it is safe to ask on untrusted input. */
  refresh?: boolean;
}

/** An operation that a backend may have. */
export type Operation =
  | "sign"
  | "verify"
  | "encrypt"
  | "decrypt"
  | "wrap"
  | "unwrap"
  | "list"
  | "info"
  | "versions"
  | "publicKey"
  | "certificates"
  | "create"
  | "import"
  | "rotate"
  | "update"
  | "delete"
  | "recover"
  | "purge"
  | "backup"
  | "restore";

/** What a provider can do, known without a request. */
export interface Capabilities {
  readonly operations: readonly Operation[];
  /** The types that it can hold, and make if it has `create`. */
  readonly keyTypes: readonly KeyType[];
  /** The settings that `create` and `import` take, besides `usage`. */
  readonly settings: readonly (keyof KeySettings)[];
  /** The changes that `update` takes. */
  readonly changes: readonly (keyof KeyChanges)[];
  /** Whether `rotate` and `versions` give a new, selectable version for secret keys as well. */
  readonly secretKeyVersions: boolean;
  readonly limits: {
    /** The plaintext of a symmetric `encrypt`. */
    readonly minPlaintextBytes: number;
    readonly maxPlaintextBytes: number;
    /** A message that must be passed whole, as for Ed25519. */
    readonly maxMessageBytes: number;
  };
}
