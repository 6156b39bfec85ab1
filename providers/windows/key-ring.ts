import type { Call } from "../../src/core/backend.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { fingerprintOf, usablePin } from "../../src/core/pins.js";
import { cngKey } from "./cng-key.js";
import { failedWith, NEEDS_USER, STALE, translate, WRONG_PIN } from "./failures.js";
import { legacyKey } from "./legacy-key.js";
import type { Native, Pointer } from "./native.js";
import type { PrivateKey } from "./private-key.js";
import type { StoredCertificate } from "./store.js";

const CERT_NCRYPT_KEY_SPEC = 0xffffffff;
const CRYPT_ACQUIRE_COMPARE_KEY_FLAG = 0x4;
const CRYPT_ACQUIRE_SILENT_FLAG = 0x40;
const CRYPT_ACQUIRE_PREFER_NCRYPT_KEY_FLAG = 0x20000;
const MAX_OPEN_KEYS = 64;

/** Kept for the life of the process, so that a program that opens its key for each job does not lock the card. */
const refusedPins = new Map<string, KeyhingeError>();

/** How a key that wants a PIN or consent gets it. */
export interface Unlocking {
  pin(): Promise<string | undefined>;
  readonly allowDialog: boolean;
}

/**
 * The open private keys of one provider, for one call at a time. A handle is kept, because some providers ask
 * for the PIN again for each. A key is tried in silence first, so that no PIN is sent that is not wanted.
 */
export class KeyRing {
  readonly #native: Native;
  readonly #unlocking: Unlocking;
  readonly #open = new Map<string, PrivateKey>();
  /** Why this provider's PIN is not sent again, for any key: several may be on one card. */
  #refusal: KeyhingeError | undefined;

  constructor(native: Native, unlocking: Unlocking) {
    this.#native = native;
    this.#unlocking = unlocking;
  }

  /** Runs `work` with a certificate's private key, asking nobody. */
  async useSilently<T>(entry: StoredCertificate, work: (key: PrivateKey) => Promise<T>): Promise<T> {
    const kept = this.#open.get(entry.thumbprint);
    try {
      return await work(kept ?? (await this.#acquire(entry, true)));
    } catch (error) {
      if (!failedWith(error, STALE)) throw error;
      await this.#drop(entry.thumbprint);
      if (!kept) throw error;
      return this.useSilently(entry, work);
    }
  }

  /** Runs `work` with a certificate's private key, with the PIN or a dialog if the key wants that. */
  async use<T>(entry: StoredCertificate, call: Call, work: (key: PrivateKey) => Promise<T>): Promise<T> {
    try {
      return await this.useSilently(entry, work);
    } catch (error) {
      if (!failedWith(error, NEEDS_USER)) throw error;
      const pin = usablePin(await call.withoutDeadline(this.#unlocking.pin));
      call.signal.throwIfAborted();
      if (pin) return this.#withPin(entry, pin, work);
      if (!this.#unlocking.allowDialog) throw error;
    }
    call.lastFailure = new KeyhingeError("BAD_PASSWORD", "Windows is waiting for an answer in a dialog.");
    return work(await this.#acquire(entry, false));
  }

  /** Frees every handle. */
  async close(): Promise<void> {
    for (const thumbprint of [...this.#open.keys()]) await this.#drop(thumbprint);
  }

  async #withPin<T>(
    entry: StoredCertificate,
    pin: string,
    work: (key: PrivateKey) => Promise<T>,
  ): Promise<T> {
    const attempt = `${entry.thumbprint} ${fingerprintOf(pin)}`;
    const earlier = this.#refusal ?? refusedPins.get(attempt);
    if (earlier) throw earlier;
    // Some providers will not even open a key in silence, and take the PIN only afterwards.
    const key =
      this.#open.get(entry.thumbprint) ?? (await this.#acquire(entry, !this.#unlocking.allowDialog));
    let accepted = false;
    try {
      await key.setPin(pin);
      accepted = true;
      return await work(key);
    } catch (error) {
      const failure = translate(error);
      // Some providers check the PIN only when the key is used, and a handle would present it each time.
      if (hasCode(failure, "BAD_PASSWORD") || (!accepted && !failedWith(error, STALE))) {
        this.#refusal = failure as KeyhingeError;
        if (failedWith(error, WRONG_PIN)) refusedPins.set(attempt, this.#refusal);
        await this.#drop(entry.thumbprint);
      }
      throw error;
    }
  }

  async #acquire({ context, thumbprint, link }: StoredCertificate, silent: boolean): Promise<PrivateKey> {
    await this.#drop(thumbprint);
    if (this.#open.size >= MAX_OPEN_KEYS) await this.close();
    // Preferring CNG gives Microsoft's legacy keys SHA-2, PSS and every OAEP hash.
    const flags =
      CRYPT_ACQUIRE_PREFER_NCRYPT_KEY_FLAG |
      CRYPT_ACQUIRE_COMPARE_KEY_FLAG |
      (silent ? CRYPT_ACQUIRE_SILENT_FLAG : 0);
    const handle: [Pointer | null] = [null];
    const spec: [number] = [0];
    const mustFree: [number] = [0];
    await this.#native.run("CryptAcquireCertificatePrivateKey", context, flags, null, handle, spec, mustFree);
    const [provider, keySpec, owned] = [handle[0] as Pointer, spec[0], mustFree[0] !== 0];
    const key =
      keySpec === CERT_NCRYPT_KEY_SPEC
        ? cngKey(this.#native, provider, owned, silent)
        : await legacyKey(this.#native, { provider, keySpec, owned }, link, silent);
    this.#open.set(thumbprint, key);
    return key;
  }

  async #drop(thumbprint: string): Promise<void> {
    const key = this.#open.get(thumbprint);
    this.#open.delete(thumbprint);
    await key?.free();
  }
}
