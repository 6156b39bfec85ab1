// Stands in for koffi and the Windows API behind it, as Microsoft documents that. It has what wine lacks:
// CNG keys in a store, ECDSA, NCryptDecrypt, PINs and dialogs.
import { constants, type KeyObject, privateDecrypt, privateEncrypt, type X509Certificate } from "node:crypto";
import { createRequire } from "node:module";
import { p256, p521 } from "@noble/curves/nist.js";
import { typedEntry } from "../../../src/config/entry.js";

const { decryptPkcs1 } = createRequire(import.meta.url)("../pkcs11/mechanisms.cjs");

export const CODES = {
  NTE_BAD_DATA: 0x80090005,
  NTE_BAD_ALGID: 0x80090008,
  NTE_PERM: 0x80090010,
  NTE_BAD_KEYSET: 0x80090016,
  NTE_SILENT_CONTEXT: 0x80090022,
  NTE_INVALID_PARAMETER: 0x80090027,
  NTE_NOT_SUPPORTED: 0x80090029,
  CRYPT_E_NO_KEY_PROPERTY: 0x8009200b,
  SCARD_E_NO_SMARTCARD: 0x8010000c,
  SCARD_W_REMOVED_CARD: 0x80100069,
  SCARD_W_WRONG_CHV: 0x8010006b,
  SCARD_W_CHV_BLOCKED: 0x8010006c,
  SCARD_W_CANCELLED_BY_USER: 0x8010006e,
};
const SILENT = 0x40;
const DIGEST_INFO: Record<number, string> = {
  32: "3031300d060960864801650304020105000420",
  48: "3041300d060960864801650304020205000430",
  64: "3051300d060960864801650304020305000440",
};

/** A certificate in a store, and how its key behaves. */
export interface Installed {
  certificate: X509Certificate | { raw: Buffer };
  key?: KeyObject;
  /** The first byte of the certificate's key usage, if it has one. */
  keyUsage?: number;
  issuers?: X509Certificate[];
  /** Enumerated only in a store that was opened with CERT_STORE_ENUM_ARCHIVED_FLAG. */
  archived?: boolean;
  /** A legacy provider: with SHA-2, without but sharing its container with one that has it, or without. */
  legacy?: "sha2" | "shared" | "sha1";
  keySpec?: number;
  machineKey?: boolean;
  /** Windows keeps the handle, and the caller must not free it. */
  cachedHandle?: boolean;
  signOnly?: boolean;
  oaepHashes?: string[];
  pin?: string;
  /** The PIN is checked when the key is used, not when it is set. */
  checksPinLate?: boolean;
  cancelsDialog?: boolean;
}

const fail = (code: number): never => {
  throw code;
};

function signDigest(key: KeyObject, digest: Buffer) {
  if (key.asymmetricKeyType === "rsa")
    return privateEncrypt(key, Buffer.concat([Buffer.from(DIGEST_INFO[digest.length]!, "hex"), digest]));
  const { crv, d } = key.export({ format: "jwk" });
  return Buffer.from(
    (crv === "P-256" ? p256 : p521).sign(digest, Buffer.from(d!, "base64url"), { prehash: false }),
  );
}

function decryptBlock(key: KeyObject, data: Buffer, oaepHash: string | undefined, failure: number): Buffer {
  try {
    return oaepHash
      ? privateDecrypt({ key, oaepHash, padding: constants.RSA_PKCS1_OAEP_PADDING }, data)
      : decryptPkcs1(key, data);
  } catch {
    return fail(failure);
  }
}

/** `stores` is keyed by LOCATION/NAME. Open it with the `openKey` and `openProvider` given here, as win32. */
export function startWindowsFake(stores: Record<string, Installed[]>) {
  const state = {
    /** The handles that are open. Using or freeing any other is noted in `misuses`. */
    handles: new Set<any>(),
    misuses: [] as string[],
    calls: [] as string[],
    faults: {} as Record<string, (number | undefined)[]>,
    pinsTried: [] as string[],
    dialogs: 0,
    settings: { async_stack_size: 128 * 1024 },
    held: undefined as Promise<void> | undefined,
  };
  let lastError = 0;
  const open = (kind: string, fields: object) => {
    const handle = { kind, ...fields };
    state.handles.add(handle);
    return handle;
  };
  const use = (kind: string, handle: any) => {
    if (handle?.kind !== kind || !(state.handles.has(handle) || handle.kept))
      state.misuses.push(`a bad ${kind}`);
    return handle;
  };
  const free = (kind: string) => (handle: any) => {
    if (!state.handles.delete(use(kind, handle))) state.misuses.push(`freed a ${kind} that was not ours`);
  };
  const contextOf = ({ raw }: { raw: Buffer }, entry?: Installed) => ({
    encoded: raw,
    size: raw.length,
    info: entry,
    entry,
  });
  const checkPin = (handle: any) => {
    state.pinsTried.push(handle.pin);
    if (handle.pin !== handle.entry.pin) fail(CODES.SCARD_W_WRONG_CHV);
    handle.unlocked = true;
  };
  const setPin = (handle: any, pin: string) => {
    handle.pin = pin.endsWith("\0") ? pin.slice(0, -1) : "unterminated";
    if (!handle.entry.checksPinLate) checkPin(handle);
  };
  const unlock = (handle: any, silent: boolean): KeyObject => {
    if (handle.entry.pin && !handle.unlocked) {
      if (handle.pin) checkPin(handle);
      else if (silent || handle.silent) fail(CODES.NTE_SILENT_CONTEXT);
      else if (++state.dialogs && handle.entry.cancelsDialog) fail(CODES.SCARD_W_CANCELLED_BY_USER);
      handle.unlocked = true;
    }
    return handle.entry.key;
  };
  const answer = (result: Buffer, output: Buffer, size: number[]) => {
    size[0] = result.copy(output);
  };

  const api: Record<string, (...args: any[]) => unknown> = {
    GetLastError: () => lastError,
    CertOpenStore(_kind, _encoding, _provider, flags, name) {
      if (!(flags & 0x8000)) state.misuses.push("opened a store for writing");
      const entries = stores[`${flags & 0x20000 ? "LocalMachine" : "CurrentUser"}/${name.toUpperCase()}`];
      return open("store", {
        entries: entries?.filter((entry) => !entry.archived || flags & 0x200) ?? fail(2),
      });
    },
    CertCloseStore: free("store"),
    CertEnumCertificatesInStore(store, previous) {
      if (previous) free("certificate")(previous);
      const index = previous ? previous.index + 1 : 0;
      const entry = use("store", store).entries[index];
      return entry ? open("certificate", { ...contextOf(entry.certificate, entry), index }) : null;
    },
    CertDuplicateCertificateContext: (context) => open("certificate", use("certificate", context)),
    CertFreeCertificateContext: free("certificate"),
    CertGetCertificateContextProperty(context, id, data, size) {
      const { entry } = use("certificate", context);
      if (id === 19) return entry.archived ? 1 : 0;
      if (id !== 2 || !entry.key) return 0;
      size[0] = 200;
      const link = {
        container: entry,
        provider: entry.legacy ? "A CSP" : "A KSP",
        providerType: entry.legacy ? 1 : 0,
      };
      if (data) Object.assign(data, link, { flags: entry.machineKey ? 0x20 : 0 });
      return 1;
    },
    CertGetIntendedKeyUsage(_encoding, entry, usage) {
      usage[0] = entry.keyUsage ?? 0;
      return entry.keyUsage ? 1 : 0;
    },
    CertGetCertificateChain(_engine, context, _time, _store, _wishes, flags, _reserved, chain) {
      if (!(flags & 0x4)) state.misuses.push("let the chain engine use the network");
      const { certificate, issuers = [] } = use("certificate", context).entry;
      const elements = [certificate, ...issuers].map((each) => ({ certificate: contextOf(each) }));
      chain[0] = open("chain", { chains: [{ elements, count: elements.length }] });
    },
    CertFreeCertificateChain: free("chain"),
    CryptAcquireCertificatePrivateKey(context, flags, _window, handle, spec, mustFree) {
      const { entry } = use("certificate", context);
      if (!entry.key) fail(CODES.CRYPT_E_NO_KEY_PROPERTY);
      const kind = entry.legacy ? "provider" : "cng key";
      const fields = { entry, silent: (flags & SILENT) !== 0, sha2: entry.legacy === "sha2" };
      handle[0] = entry.cachedHandle ? { kind, ...fields, kept: true } : open(kind, fields);
      spec[0] = entry.legacy ? (entry.keySpec ?? 1) : 0xffffffff;
      mustFree[0] = entry.cachedHandle ? 0 : 1;
    },

    CryptAcquireContextW(provider, entry, _name, type, flags) {
      const inItsKeySet = Boolean(flags & 0x20) === Boolean(entry.machineKey);
      if (type !== 24 || entry.legacy !== "shared" || !inItsKeySet) fail(CODES.NTE_BAD_KEYSET);
      provider[0] = open("provider", { entry, silent: (flags & SILENT) !== 0, sha2: true });
    },
    CryptReleaseContext: free("provider"),
    CryptSetProvParam(provider, id, value) {
      if (id === 31 + (use("provider", provider).entry.keySpec ?? 1)) setPin(provider, String(value));
    },
    CryptCreateHash(provider, algorithm, _key, _flags, hash) {
      const length = { 32780: 32, 32781: 48, 32782: 64 }[algorithm as 32780];
      hash[0] =
        use("provider", provider).sha2 && length
          ? open("hash", { provider, length })
          : fail(CODES.NTE_BAD_ALGID);
    },
    CryptSetHashParam(hash, _id, digest) {
      use("hash", hash).digest = digest.subarray(0, hash.length);
    },
    CryptSignHashW(hash, spec, _description, _flags, output, size) {
      if (spec !== (use("hash", hash).provider.entry.keySpec ?? 1)) fail(0x8009000d);
      answer(signDigest(unlock(hash.provider, false), hash.digest).reverse(), output, size);
    },
    CryptDestroyHash: free("hash"),
    CryptGetUserKey(provider, _spec, key) {
      key[0] = open("legacy key", { provider: use("provider", provider) });
    },
    CryptDecrypt(key, _hash, _last, flags, data, size) {
      const privateKey = unlock(use("legacy key", key).provider, false);
      const hash = flags & 0x40 ? "sha1" : undefined;
      answer(decryptBlock(privateKey, Buffer.from(data).reverse(), hash, CODES.NTE_BAD_DATA), data, size);
    },
    CryptDestroyKey: free("legacy key"),

    NCryptSetProperty(key, name, value, size) {
      if (name === "SmartCardPin") setPin(use("cng key", key), value.toString("utf16le", 0, size));
    },
    NCryptSignHash(key, padding, digest, size, output, _room, written, flags) {
      const isRsa = use("cng key", key).entry.key.asymmetricKeyType === "rsa";
      // PSS is left to wine, which has it.
      if (flags & 0x8) fail(CODES.NTE_NOT_SUPPORTED);
      const fits = isRsa
        ? flags & 0x2 && padding.hash === `SHA${8 * size}`
        : padding === null && !(flags & 0xf);
      if (!fits) fail(CODES.NTE_INVALID_PARAMETER);
      answer(signDigest(unlock(key, (flags & SILENT) !== 0), digest), output, written);
    },
    NCryptDecrypt(key, input, _size, padding, output, _room, written, flags) {
      const { signOnly, oaepHashes = ["SHA1", "SHA256", "SHA512"] } = use("cng key", key).entry;
      if (signOnly) fail(CODES.NTE_PERM);
      const hash = flags & 0x4 ? padding.hash : undefined;
      if (hash && !oaepHashes.includes(hash)) fail(CODES.NTE_NOT_SUPPORTED);
      const privateKey = unlock(key, (flags & SILENT) !== 0);
      answer(decryptBlock(privateKey, input, hash, CODES.NTE_INVALID_PARAMETER), output, written);
    },
    NCryptFreeObject: free("cng key"),
  };

  function func(prototype: string) {
    const name = /(\w+)\(/.exec(prototype)![1]!;
    const returnsStatus = name.startsWith("NCrypt");
    const call = (...args: unknown[]) => {
      state.calls.push(name);
      try {
        const fault = state.faults[name]?.shift();
        const result = fault ? fail(fault) : api[name]!(...args);
        return result === undefined ? Number(!returnsStatus) : result;
      } catch (code) {
        if (typeof code !== "number") throw code;
        lastError = code;
        return returnsStatus ? code : 0;
      }
    };
    const async = async (...args: any[]) => {
      const done = args.pop();
      await new Promise(setImmediate);
      if (/Sign|Decrypt/.test(name)) await state.held;
      done(null, call(...args));
      lastError = 0;
    };
    return Object.assign(call, { async });
  }

  // Memory is objects here, so a pointer is what it points to.
  const same = (value: unknown) => value;
  const koffi = {
    config: (changes?: object) => Object.assign(state.settings, changes),
    load: () => ({ func }),
    struct: same,
    pointer: same,
    as: same,
    decode: same,
    sizeof: () => 32,
  };
  const entry = typedEntry<{ silent?: boolean }>({ koffi });
  const opened: { close(): Promise<void> }[] = [];
  const asWindows =
    <T extends (typeof opened)[number]>(opener: (uri: string, options: object) => Promise<T>) =>
    async (uri = "windows://CurrentUser/MY", options: object = {}) => {
      const { platform } = process;
      Object.defineProperty(process, "platform", { value: "win32" });
      const result = await opener(uri, options).finally(() =>
        Object.defineProperty(process, "platform", { value: platform }),
      );
      opened.push(result);
      return result;
    };
  return Object.assign(state, {
    openKey: asWindows(entry.openKey),
    openProvider: asWindows(entry.openProvider),
    close: () => Promise.all(opened.splice(0).map((each) => each.close())),
  });
}
