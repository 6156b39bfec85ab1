import type { KeyObject, X509Certificate } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { ALGORITHMS, type Algorithm, algorithmsFor, findAlgorithm } from "../../src/core/algorithms.js";
import type * as b from "../../src/core/backend.js";
import type { OpenContext } from "../../src/core/definition.js";
import { modulusBits } from "../../src/core/digest-crypto.js";
import { ecdsaToDer } from "../../src/core/ecdsa-encoding.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { keyTypeOf } from "../../src/core/key-types.js";
import { verifyLocally } from "../../src/core/local-crypto.js";
import { abilitiesOf } from "./abilities.js";
import { failedWith, translate, UNDECRYPTABLE } from "./failures.js";
import type { KeyRing } from "./key-ring.js";
import { NativeFailure } from "./native.js";
import type { PrivateKey } from "./private-key.js";
import { oneLine, select } from "./selection.js";
import type { OpenStore, Store, StoredCertificate } from "./store.js";
import { formatUri, parseName, type StoreName } from "./uri.js";

/** How long `close` waits for a call that has outlived its caller. Handles are freed whenever it ends. */
const CLOSE_GRACE = 2000;

/** The certificates of one Windows store, and their private keys. */
export class WindowsBackend implements b.Backend {
  readonly uri: string;
  readonly capabilities: b.Backend["capabilities"] = {
    keyTypes: ["rsa-2048", "rsa-3072", "rsa-4096", "ec-p256", "ec-p384", "ec-p521"],
  };
  readonly traits: b.BackendTraits = {
    // Holds back a ciphertext that the key has not been seen to open.
    frameCiphertext: (ciphertext, version) => {
      for (const { thumbprint, obstacle } of this.#untried.values())
        if (thumbprint === version) throw obstacle;
      return ciphertext;
    },
  };
  readonly #name: StoreName;
  readonly #store: Store;
  readonly #ring: KeyRing;
  readonly #context: OpenContext;
  readonly #keptParameters: Record<string, string | undefined>;
  /** The keys that were described without being reached, by the name and version under which that is cached. */
  readonly #untried = new Map<string, { thumbprint: string; obstacle: KeyhingeError }>();
  readonly #signsForCertificate = new WeakSet<PrivateKey>();
  #queue: Promise<unknown> = Promise.resolve();
  #cancellation: KeyhingeError | undefined;

  constructor(name: StoreName, store: Store, ring: KeyRing, context: OpenContext) {
    const { silent, "password-env": variable, "password-file": file } = context.parameters;
    this.#keptParameters = { "password-env": variable, "password-file": file, silent };
    this.uri = formatUri(name, this.#keptParameters);
    this.#name = name;
    this.#store = store;
    this.#ring = ring;
    this.#context = context;
  }

  keyUri(name: string): string {
    return formatUri(this.#name, { ...parseName(name), ...this.#keptParameters });
  }

  describe(key: b.KeyRef, call: b.Call): Promise<b.KeyDescription> {
    return this.#withCertificate(key, call, async (entry) => {
      const asking = this.#isForEncryption(entry) ? call : undefined;
      const { algorithms, obstacle } = await abilitiesOf(entry, this.#ring, asking);
      const name = `${key.name} ${key.version}`;
      this.#untried.delete(name);
      if (!obstacle) return descriptionOf(entry, algorithms);
      // The certificate still verifies. Encrypting and decrypting are let through, to fail for the true reason.
      this.#untried.set(name, { thumbprint: entry.thumbprint, obstacle });
      const ciphers = algorithmsFor(keyTypeOf(entry.certificate.publicKey), "encrypt");
      return descriptionOf(entry, [...algorithms, ...ciphers]);
    });
  }

  /** Never asks for a PIN: a detailed listing would do so for every card in the store. */
  info(key: b.KeyRef, call: b.Call): Promise<b.KeyDescription> {
    return this.#withCertificate(key, call, async (entry) => {
      const { algorithms, obstacle } = await abilitiesOf(entry, this.#ring, undefined);
      const description = descriptionOf(entry, algorithms);
      return {
        ...description,
        details: { ...description.details, ...(obstacle && { untried: obstacle.message }) },
      };
    });
  }

  list(_request: b.ListRequest, call: b.Call): Promise<b.Page<{ name: string } & Partial<b.KeyDescription>>> {
    return this.#withStore(call, ({ certificates }) => ({
      items: certificates.map((entry) => ({ name: entry.thumbprint, ...factsOf(entry) })),
    }));
  }

  certificates(key: b.KeyRef, call: b.Call): Promise<X509Certificate[]> {
    return this.#withCertificate(key, call, (entry, store) => store.chainOf(entry));
  }

  sign(request: b.SignRequest, data: b.SignData, call: b.Call): Promise<b.BackendSignature> {
    const { algorithm } = request;
    const spec = ALGORITHMS[algorithm];
    return this.#withCertificate(request, call, (entry) => {
      const publicKey = fittingKey(entry, algorithm);
      const room = spec.scalarBytes ? 2 * spec.scalarBytes : Math.ceil(modulusBits(publicKey) / 8);
      return this.#ring.use(entry, call, async (key) => {
        const signature = await key.sign(spec, data.digest, room);
        if (!this.#signsForCertificate.has(key)) await checkSignature(publicKey, request, data, signature);
        this.#signsForCertificate.add(key);
        return { signature, version: entry.thumbprint, dsaEncoding: "ieee-p1363" };
      });
    });
  }

  decrypt(request: b.CipherRequest, ciphertext: Uint8Array, call: b.Call): Promise<Uint8Array> {
    return this.#withCertificate(request, call, async (entry) => {
      const length = Math.ceil(modulusBits(fittingKey(entry, request.algorithm)) / 8);
      try {
        const spec = ALGORITHMS[request.algorithm];
        if (ciphertext.length === length)
          return await this.#ring.use(entry, call, (key) => key.decrypt(spec, ciphertext));
      } catch (error) {
        if (!failedWith(error, UNDECRYPTABLE)) throw error;
      }
      // One error for every cause: telling them apart would make a padding oracle.
      throw new KeyhingeError(
        "DECRYPTION_FAILED",
        "The key cannot decrypt this. Check the key and the algorithm.",
      );
    });
  }

  async close(): Promise<void> {
    const waiting = new AbortController();
    const freed = this.#queue.then(() => this.#ring.close());
    await Promise.race([freed, sleep(CLOSE_GRACE, undefined, { signal: waiting.signal })]);
    waiting.abort();
  }

  /** One call at a time: legacy handles are not thread-safe, and a PIN's outcome must be known before the next. */
  #withStore<T>(call: b.Call, work: (store: OpenStore) => Promise<T> | T): Promise<T> {
    const cancellationBefore = this.#cancellation;
    const result = this.#queue.then(async () => {
      call.signal.throwIfAborted();
      // Whoever cancels a dialog does not want to see it again for each call that was waiting.
      if (this.#cancellation !== cancellationBefore) throw this.#cancellation;
      call.attempts++;
      try {
        return await this.#store.read(work);
      } catch (error) {
        const failure = translate(error);
        if (error instanceof NativeFailure && hasCode(failure, "ABORTED")) this.#cancellation = failure;
        throw failure;
      }
    });
    this.#queue = result.then(
      () => {},
      () => {},
    );
    return result;
  }

  #withCertificate<T>(
    { name, version }: b.KeyRef,
    call: b.Call,
    work: (entry: StoredCertificate, store: OpenStore) => Promise<T>,
  ): Promise<T> {
    return this.#withStore(call, (store) =>
      work(select(store.certificates, parseName(name), version), store),
    );
  }

  /** Nobody is asked for a PIN in order to try decryption with a key that is plainly there to sign. */
  #isForEncryption(entry: StoredCertificate): boolean {
    const opened = findAlgorithm(this.#context.parameters.algorithm);
    return opened ? ALGORITHMS[opened].usage === "encrypt" : this.#store.allowsEncryption(entry);
  }
}

function descriptionOf(entry: StoredCertificate, algorithms: Algorithm[]): b.KeyDescription {
  const { publicKey } = entry.certificate;
  return { ...factsOf(entry), type: keyTypeOf(publicKey), algorithms, publicKey };
}

function factsOf({
  thumbprint,
  certificate,
  link,
  archived,
}: StoredCertificate): Pick<b.KeyDescription, "version" | "state" | "details"> {
  return {
    version: thumbprint,
    state: "enabled",
    details: {
      subject: oneLine(certificate.subject),
      issuer: oneLine(certificate.issuer),
      validFrom: certificate.validFrom,
      validTo: certificate.validTo,
      privateKey: link ? (link.provider ?? "default provider") : "none",
      ...(archived && { archived: "true" }),
    },
  };
}

function fittingKey({ certificate: { publicKey } }: StoredCertificate, algorithm: Algorithm): KeyObject {
  const type = keyTypeOf(publicKey);
  if (algorithmsFor(type).includes(algorithm) && type !== "ed25519") return publicKey;
  throw new KeyhingeError(
    "UNSUPPORTED",
    `Windows has no ${algorithm} for a key of type ${type}. Leave algorithm out.`,
  );
}

/** Only a name ties a certificate to its key's container, which a later import may have overwritten. */
async function checkSignature(
  publicKey: KeyObject,
  { algorithm }: b.SignRequest,
  data: b.SignData,
  signature: Buffer,
): Promise<void> {
  const { scalarBytes } = ALGORITHMS[algorithm];
  const encoded = scalarBytes ? ecdsaToDer(signature, scalarBytes) : signature;
  if (encoded && (await verifyLocally(publicKey, algorithm, data, encoded))) return;
  throw new KeyhingeError(
    "CERTIFICATE_MISMATCH",
    "The signature does not verify under the certificate, which must be linked to another key. Import the PFX file again.",
  );
}
