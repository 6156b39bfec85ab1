import type { X509Certificate } from "node:crypto";
import {
  ALGORITHMS,
  type Algorithm,
  type EncryptionAlgorithm,
  findAlgorithm,
} from "../../src/core/algorithms.js";
import type * as b from "../../src/core/backend.js";
import { withDeadline } from "../../src/core/deadline.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { KEY_TYPES } from "../../src/core/key-types.js";
import { unfitting, unusable } from "../../src/core/selection.js";
import type { CallOptions } from "../../src/core/types.js";
import { chainOnToken } from "./certificates.js";
import type { Connection } from "./connection.js";
import { CKO } from "./cryptoki.js";
import { failedWith, ignoring, UNDECRYPTABLE } from "./failures.js";
import { forgetKeys, keyOn } from "./handle-cache.js";
import { readId } from "./key-ids.js";
import { readKey, type TokenKey } from "./keys.js";
import * as lifecycle from "./lifecycle.js";
import {
  certificateDetails,
  describeSlot,
  detailsOf,
  type Entry,
  listObjects,
  slotFacts,
} from "./listing.js";
import { declaredAlgorithms } from "./mechanisms.js";
import type { Naming } from "./naming.js";
import { findVersions, isKey, partnersOf } from "./objects.js";
import * as operations from "./operations.js";
import type { Pkcs11Client } from "./options.js";
import { Proofs } from "./proofs.js";
import type { Session } from "./session.js";
import { matches, nameOf } from "./slots.js";
import type { Selector } from "./uri.js";

const DEFAULT_CACHE_TTL = 5 * 60_000;

/** The keys on one PKCS#11 token. */
export class Pkcs11Backend implements b.Backend<Pkcs11Client> {
  readonly uri: string;
  readonly capabilities: b.Backend["capabilities"] = { keyTypes: KEY_TYPES, changes: ["enabled"] };
  readonly #connection: Connection;
  readonly #naming: Naming;
  readonly #context: OpenContext;
  readonly #proofs = new Proofs();

  constructor(connection: Connection, naming: Naming, context: OpenContext) {
    this.uri = naming.providerUri;
    this.#connection = connection;
    this.#naming = naming;
    this.#context = context;
  }

  keyUri(name: string): string {
    return this.#naming.uriOf(name);
  }

  async describe({ name, version }: b.KeyRef, call: b.Call): Promise<b.KeyDescription> {
    const selector = this.#selector(name);
    return this.#connection.use(call, "look", async (session) =>
      this.#description(session, await keyOn(session, selector, version, 0)),
    );
  }

  async info({ name, version }: b.KeyRef, call: b.Call): Promise<b.KeyDescription> {
    const wanted = this.#naming.slotOf(name);
    if (wanted) {
      const slot = (await this.#connection.slots(call)).find((each) => matches(each, wanted));
      if (slot) return describeSlot(slot);
      throw new KeyhingeError("NOT_FOUND", "The module has no such slot or token. List it again.");
    }
    return this.#connection.use(call, "look", async (session) => {
      const key = await keyOn(session, this.#selector(name), version, 0);
      const description = await this.#description(session, key);
      const [certificate] =
        key.objectClass === CKO.SECRET_KEY ? [] : await partnersOf(session, key, CKO.CERTIFICATE);
      return {
        ...description,
        details: { ...description.details, ...(await certificateDetails(session, certificate)) },
      };
    });
  }

  async versions(name: string, _cursor: unknown, call: b.Call): Promise<b.Page<b.KeyDescription>> {
    const selector = this.#selector(name);
    return this.#connection.use(call, "look", async (session) => {
      const items: b.KeyDescription[] = [];
      for (const object of (await findVersions(session, selector)).versions)
        items.push(await this.#description(session, await readKey(session, object)));
      return { items };
    });
  }

  /** Slots, if the URI leaves the token open; then the objects, if there is only one token that it can mean. */
  async list({ cursor }: b.ListRequest, call: b.Call): Promise<b.Page<Entry>> {
    if (cursor === undefined) {
      const slots = await this.#connection.slots(call);
      const tokens = slots.filter((slot) => slot.token).length;
      if (!this.#naming.namesToken || tokens > 1) {
        const items = slots.map((slot) => ({ name: nameOf(slot), ...describeSlot(slot) }));
        return { items, next: tokens === 1 ? "objects" : undefined };
      }
    }
    return this.#connection.use(call, "look", async (session) => {
      if (!session.loggedIn) {
        const message = "No PIN was given, so the listing shows public keys and certificates only.";
        this.#context.emit({ type: "warning", message });
      }
      return { items: await listObjects(session, this.#naming.listedType) };
    });
  }

  async certificates({ name, version }: b.KeyRef, call: b.Call): Promise<X509Certificate[]> {
    if (this.#naming.slotOf(name)) return [];
    const selector = this.#selector(name);
    return this.#connection.use(call, "look", async (session) => {
      const key = await keyOn(session, selector, version, this.#cacheTtl);
      return chainOnToken(session, key, key.publicKey);
    });
  }

  sign(request: b.SignRequest, data: b.SignData, call: b.Call): Promise<b.BackendSignature> {
    return this.#withKey(request, call, async (session, key) => {
      const signature = await operations.sign(session, key, request.algorithm, data);
      await this.#proofs.confirmSignature(key, request.algorithm, data, signature);
      return { signature, version: key.version, dsaEncoding: "ieee-p1363" };
    });
  }

  encrypt(
    request: b.CipherRequest,
    plaintext: Uint8Array,
    call: b.Call,
  ): Promise<{ ciphertext: Uint8Array; version: string }> {
    const { algorithm } = request;
    const aad = request.aad?.bytes;
    return this.#withKey(request, call, async (session, key) => {
      const ciphertext = await operations.encrypt(session, key, algorithm, plaintext, aad);
      await this.#proofs.confirmCiphertext(session, key, algorithm, { ciphertext, plaintext, aad });
      return { ciphertext, version: key.version };
    });
  }

  decrypt(request: b.CipherRequest, ciphertext: Uint8Array, call: b.Call): Promise<Uint8Array> {
    const { algorithm, aad } = request;
    return this.#withKey(request, call, async (session, key) => {
      // One error for every cause: telling them apart would make a padding oracle.
      const plaintext = await operations
        .decrypt(session, key, algorithm, ciphertext, aad?.bytes)
        .catch(ignoring(...UNDECRYPTABLE));
      if (plaintext) return plaintext;
      const message = "The token cannot decrypt this. Check the key, the algorithm and the aad.";
      throw new KeyhingeError("DECRYPTION_FAILED", message);
    });
  }

  create(key: b.NewKey, call: b.Call): Promise<b.KeyDescription> {
    return this.#change(key, call, (session, selector) => lifecycle.create(session, selector, key));
  }

  import(key: b.ImportedKey, call: b.Call): Promise<b.KeyDescription> {
    return this.#change(key, call, (session, selector) => lifecycle.importKey(session, selector, key));
  }

  rotate(name: string, call: b.Call): Promise<b.KeyDescription> {
    return this.#change({ name }, call, lifecycle.rotate);
  }

  update(key: b.KeyRef, { enabled }: b.BackendChanges, call: b.Call): Promise<b.KeyDescription> {
    return this.#change(key, call, (session, selector) =>
      lifecycle.setEnabled(session, selector, key.version, enabled === true),
    );
  }

  async delete(name: string, call: b.Call): Promise<void> {
    const selector = this.#selector(name);
    return this.#connection.use(call, "change", (session) =>
      lifecycle.deleteKey(session, selector).finally(() => forgetKeys(session.token)),
    );
  }

  async client(): Promise<Pkcs11Client> {
    const slots = (options: CallOptions = {}): ReturnType<Pkcs11Client["slots"]> =>
      withDeadline({ timeout: this.#context.options.timeout, ...options }, async (call) =>
        (await this.#connection.slots(call)).map((slot) => ({
          ...slotFacts(slot),
          uri: this.keyUri(nameOf(slot)),
        })),
      );
    return { slots };
  }

  close(): Promise<void> {
    return this.#connection.close();
  }

  get #cacheTtl(): number {
    return this.#context.options.cacheTtl ?? DEFAULT_CACHE_TTL;
  }

  #selector(name: string): Selector {
    if (!this.#naming.slotOf(name)) return this.#naming.selectorOf(name);
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "This names a slot, not a key. List its URI to see its keys.",
    );
  }

  async #change(
    { name, version }: b.KeyRef,
    call: b.Call,
    apply: (session: Session, selector: Selector) => Promise<void>,
  ): Promise<b.KeyDescription> {
    const selector = this.#selector(name);
    return this.#connection.use(call, "change", async (session) => {
      await apply(session, selector).finally(() => forgetKeys(session.token));
      return this.#description(session, await keyOn(session, { ...selector, type: undefined }, version, 0));
    });
  }

  async #withKey<T>(
    { name, version, algorithm }: b.KeyRef & { algorithm: Algorithm },
    call: b.Call,
    work: (session: Session, key: TokenKey) => Promise<T>,
  ): Promise<T> {
    const selector = this.#selector(name);
    const attempt = async (session: Session, maxAge: number): Promise<T> => {
      const key = await keyOn(session, selector, version, maxAge);
      if (!isKey(key)) throw lifecycle.noPrivateKey();
      if (declaredAlgorithms(key, session.token.mechanisms).includes(algorithm)) return work(session, key);
      const description = await this.#description(session, key);
      throw key.uses.size > 0
        ? unfitting(description, ALGORITHMS[algorithm].usage, algorithm)
        : unusable(description);
    };
    return this.#connection.use(call, "use", (session) =>
      attempt(session, this.#cacheTtl).catch((error: unknown) => {
        // Another process may have disabled the key since it was read.
        if (!failedWith(error, "KEY_FUNCTION_NOT_PERMITTED")) throw error;
        return attempt(session, 0);
      }),
    );
  }

  async #description(session: Session, key: TokenKey): Promise<b.KeyDescription> {
    const { token } = session;
    const algorithms: Algorithm[] = [];
    for (const algorithm of declaredAlgorithms(key, token.mechanisms)) {
      const { usage, asymmetric } = ALGORITHMS[algorithm];
      const needsProof = usage === "encrypt" && asymmetric;
      if (needsProof && this.#onlySigns(session)) continue;
      if (!needsProof || (await this.#proofs.decrypts(session, key, algorithm as EncryptionAlgorithm)))
        algorithms.push(algorithm);
    }
    const { token: label = "", serial = "" } = token.slot.attributes;
    return {
      type: key.type,
      version: key.version,
      state: key.uses.size > 0 ? "enabled" : "disabled",
      algorithms,
      publicKey: key.publicKey,
      createdAt: readId(key.id).createdAt,
      details: { ...detailsOf(key), token: label, serial },
    };
  }

  /** A trial decryption costs a touch or a second on a card, and a request to the service on SimplySign. */
  #onlySigns({ token }: Session): boolean {
    const { scheme, parameters } = this.#context;
    const opened = findAlgorithm(parameters.algorithm);
    if (scheme === "simplysign") return true;
    return token.slot.removable && opened !== undefined && ALGORITHMS[opened].usage === "sign";
  }
}
