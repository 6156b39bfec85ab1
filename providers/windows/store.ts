// Reading a system store. It is opened for each call, so that what is installed or removed shows at once.
import { createHash, type X509Certificate } from "node:crypto";
import { KeyhingeError } from "../../src/core/errors.js";
import { certificateFrom } from "../../src/keydata/plain-der.js";
import { failedWith, NO_STORE } from "./failures.js";
import type { Native, Pointer } from "./native.js";
import type { StoreName } from "./uri.js";

const CERT_STORE_PROV_SYSTEM_W = 10;
const CERT_STORE_ENUM_ARCHIVED_FLAG = 0x200;
const CERT_STORE_OPEN_EXISTING_FLAG = 0x4000;
const CERT_STORE_READONLY_FLAG = 0x8000;
const CERT_KEY_PROV_INFO_PROP_ID = 2;
const CERT_ARCHIVED_PROP_ID = 19;
const CERT_CHAIN_CACHE_ONLY_URL_RETRIEVAL = 0x4;
const CERT_CHAIN_DISABLE_AUTH_ROOT_AUTO_UPDATE = 0x100;
const CERT_ENCIPHERMENT_KEY_USAGES = 0x30;
const CRYPT_MACHINE_KEYSET = 0x20;
const LOCATIONS = {
  CurrentUser: { flag: 0x10000, chainEngine: 0 },
  LocalMachine: { flag: 0x20000, chainEngine: 1 },
};

/** Where a certificate says that its private key is. */
export interface KeyLink {
  readonly container: string | null;
  readonly provider: string | null;
  /** Whether that is a key storage provider, rather than a legacy one. */
  readonly cng: boolean;
  /** `CRYPT_MACHINE_KEYSET`, or nothing. */
  readonly keySet: number;
}

/** A certificate in an open store. */
export interface StoredCertificate {
  /** Valid until the store is closed. */
  readonly context: Pointer;
  /** SHA-1, in upper case. */
  readonly thumbprint: string;
  readonly certificate: X509Certificate;
  readonly link: KeyLink | undefined;
  /** Windows hides a certificate that it has renewed, but keeps its key for what was encrypted to it. */
  readonly archived: boolean;
}

/** An open store. */
export interface OpenStore {
  readonly certificates: readonly StoredCertificate[];
  /** The chain that Windows builds from what is on this machine, without the network. */
  chainOf(entry: StoredCertificate): Promise<X509Certificate[]>;
}

/** A system store. */
export class Store {
  readonly #native: Native;
  readonly #name: StoreName;
  /** What the store held last time, by thumbprint: parsing costs more than all the rest. */
  #parsed = new Map<string, X509Certificate | undefined>();

  constructor(native: Native, name: StoreName) {
    this.#native = native;
    this.#name = name;
  }

  /** Opens the store for `work`, and frees all of it afterwards. */
  async read<T>(work: (store: OpenStore) => Promise<T> | T): Promise<T> {
    const native = this.#native;
    const handle = await this.#open();
    const contexts: Pointer[] = [];
    try {
      // Each step frees the context before it.
      const next = (previous: Pointer | null): Pointer | null =>
        native.call("CertEnumCertificatesInStore", handle, previous);
      for (let context = next(null); context; context = next(context))
        contexts.push(native.call("CertDuplicateCertificateContext", context));
      return await work({
        certificates: this.#describe(contexts),
        chainOf: (entry) => this.#chain(handle, entry),
      });
    } finally {
      for (const context of contexts) native.call("CertFreeCertificateContext", context);
      native.call("CertCloseStore", handle, 0);
    }
  }

  /** Whether a certificate's key usage allows encryption, or is not limited. */
  allowsEncryption({ context }: StoredCertificate): boolean {
    const { encoding, info } = this.#native.read("CERT_CONTEXT", context);
    const usage = Buffer.alloc(2);
    const limited = this.#native.call("CertGetIntendedKeyUsage", encoding, info, usage, usage.length);
    return !limited || (usage.readUInt8() & CERT_ENCIPHERMENT_KEY_USAGES) !== 0;
  }

  async #open(): Promise<Pointer> {
    const { location, store } = this.#name;
    const how = CERT_STORE_READONLY_FLAG | CERT_STORE_OPEN_EXISTING_FLAG | CERT_STORE_ENUM_ARCHIVED_FLAG;
    const flags = LOCATIONS[location].flag | how;
    try {
      return await this.#native.run("CertOpenStore", CERT_STORE_PROV_SYSTEM_W, 0, null, flags, store);
    } catch (error) {
      if (!failedWith(error, NO_STORE)) throw error;
      const message = `${location} has no store named ${store}. Use its system name: MY is the one shown as Personal.`;
      throw new KeyhingeError("NOT_FOUND", message);
    }
  }

  /** A certificate that Node cannot read is left out, so that it does not hide the others. */
  #describe(contexts: Pointer[]): StoredCertificate[] {
    const before = this.#parsed;
    this.#parsed = new Map();
    return contexts.flatMap((context) => {
      const der = this.#encoded(context);
      const thumbprint = createHash("sha1").update(der).digest("hex").toUpperCase();
      // A store is a view of several, which may each hold the same certificate.
      if (this.#parsed.has(thumbprint)) return [];
      const certificate = before.get(thumbprint) ?? parse(der);
      this.#parsed.set(thumbprint, certificate);
      if (!certificate) return [];
      const archived = this.#property(context, CERT_ARCHIVED_PROP_ID) !== undefined;
      return { context, thumbprint, certificate, link: this.#link(context), archived };
    });
  }

  #encoded(context: Pointer | null): Buffer {
    const { encoded, size } = this.#native.read("CERT_CONTEXT", context);
    return this.#native.bytes(encoded, size);
  }

  #property(context: Pointer, id: number): Buffer | undefined {
    const size: [number] = [0];
    const ask = (data: Buffer | null): number =>
      this.#native.call("CertGetCertificateContextProperty", context, id, data, size);
    if (!ask(null)) return undefined;
    // A structure may point into itself, so its buffer must be one that the collector never moves.
    const data = Buffer.allocUnsafeSlow(Math.max(size[0], 128));
    return ask(data) ? data : undefined;
  }

  #link(context: Pointer): KeyLink | undefined {
    const data = this.#property(context, CERT_KEY_PROV_INFO_PROP_ID);
    if (!data) return undefined;
    const { container, provider, providerType, flags } = this.#native.read("CRYPT_KEY_PROV_INFO", data);
    return { container, provider, cng: providerType === 0, keySet: flags & CRYPT_MACHINE_KEYSET };
  }

  async #chain(store: Pointer, { context }: StoredCertificate): Promise<X509Certificate[]> {
    const native = this.#native;
    const size = native.sizeOf("CERT_CHAIN_PARA");
    const wishes = native.pass("CERT_CHAIN_PARA", { size, matchType: 0, usageCount: 0, usages: null });
    const offline = CERT_CHAIN_CACHE_ONLY_URL_RETRIEVAL | CERT_CHAIN_DISABLE_AUTH_ROOT_AUTO_UPDATE;
    const engine = LOCATIONS[this.#name.location].chainEngine;
    const built: [Pointer | null] = [null];
    await native.run("CertGetCertificateChain", engine, context, null, store, wishes, offline, null, built);
    try {
      const [first = null] = native.pointers(native.read("CERT_CHAIN_CONTEXT", built[0]).chains, 1);
      const { elements, count } = native.read("CERT_SIMPLE_CHAIN", first);
      return native
        .pointers(elements, count)
        .flatMap(
          (element) => parse(this.#encoded(native.read("CERT_CHAIN_ELEMENT", element).certificate)) ?? [],
        );
    } finally {
      native.call("CertFreeCertificateChain", built[0]);
    }
  }
}

function parse(der: Buffer): X509Certificate | undefined {
  try {
    return certificateFrom(der);
  } catch {
    return undefined;
  }
}
