import { setImmediate as nextTurn } from "node:timers/promises";
import { KeyhingeError } from "../../src/core/errors.js";
import { attributesOf, CKA, type Handle, type Mechanism, type Template, toBigInt } from "./cryptoki.js";
import { failedWith, ignoring } from "./failures.js";
import type { Token } from "./token.js";

const MAX_OBJECTS = 100_000;
const FIND_BATCH = 256;
/** Reading blocks the event loop, which gets a turn after this many milliseconds of it. */
const TIME_SLICE = 5;
const UNREADABLE = ["ATTRIBUTE_TYPE_INVALID", "ATTRIBUTE_SENSITIVE"];

/** The attributes that were read from an object. One that it lacks is undefined. */
export class AttributeValues extends Map<number, Buffer | undefined> {
  number(type: number): number | undefined {
    const value = this.get(type);
    return value?.length ? Number(toBigInt(value)) : undefined;
  }

  isSet(type: number): boolean {
    return Boolean(this.number(type));
  }
}

/** A key as an operation needs it. */
export interface KeyHandle {
  readonly handle: Handle;
  readonly alwaysAuthenticate: boolean;
}

/** A session, lent to one call. */
export class Session {
  readonly token: Token;
  /** Whether this call may use private objects. */
  readonly loggedIn: boolean;
  /** Whether a change to the token has been started. */
  changed = false;
  readonly #handle: Handle;
  readonly #authenticate: () => Promise<void>;
  /** pkcs11js gives the module bare pointers into these, so they must not be collected while it runs. */
  readonly #held: unknown[] = [];
  #yieldAt: number | undefined;

  constructor(token: Token, handle: Handle, loggedIn: boolean, authenticate: () => Promise<void>) {
    this.token = token;
    this.#handle = handle;
    this.loggedIn = loggedIn;
    this.#authenticate = authenticate;
  }

  /** The objects on the token that have these attributes. */
  async find(template: Template): Promise<Handle[]> {
    const { binding } = this.token;
    await this.token.checkLogin(this.#handle);
    await binding.call("C_FindObjectsInit", this.#handle, attributesOf({ ...template, [CKA.TOKEN]: true }));
    try {
      for (const found: Handle[] = []; found.length <= MAX_OBJECTS; ) {
        const batch = await binding.call("C_FindObjects", this.#handle, FIND_BATCH);
        if (batch.length === 0) return found;
        found.push(...batch);
      }
    } finally {
      await binding.call("C_FindObjectsFinal", this.#handle);
    }
    const message = `The token has more than ${MAX_OBJECTS} such objects. Name the key by object or id.`;
    throw new KeyhingeError("LIMIT_EXCEEDED", message);
  }

  /** Reads attributes of an object. */
  async read(object: Handle, types: readonly number[]): Promise<AttributeValues> {
    this.#yieldAt ??= performance.now() + TIME_SLICE;
    if (performance.now() > this.#yieldAt) this.#yieldAt = await nextTurn(undefined);
    const ask = (some: readonly number[]): Promise<{ type: number; value?: Buffer }[] | undefined> =>
      this.token.binding
        .call(
          "C_GetAttributeValue",
          this.#handle,
          object,
          some.map((type) => ({ type })),
        )
        .catch(ignoring(...UNREADABLE));
    const all = await ask(types);
    const values = all ?? [];
    // One attribute that the object lacks fails the whole call.
    if (!all && types.length > 1) for (const type of types) values.push(...((await ask([type])) ?? []));
    return new AttributeValues(values.map(({ type, value }) => [type, value]));
  }

  /** Signs, encrypts or decrypts in one part, off the event loop. `room` must be enough for the result. */
  async operate(
    operation: "Sign" | "Encrypt" | "Decrypt",
    mechanism: Mechanism,
    key: KeyHandle,
    data: Uint8Array,
    room: number,
  ): Promise<Buffer> {
    const { token } = this;
    const input = ownCopy(data);
    const output = Buffer.alloc(room);
    this.#held.push(mechanism, input, output);
    let active = false;
    try {
      await token.binding.call(`C_${operation}Init`, this.#handle, mechanism, key.handle);
      active = true;
      if (key.alwaysAuthenticate) await this.#authenticate();
      active = false;
      return await token.binding.call(`C_${operation}Async`, this.#handle, input, output);
    } catch (error) {
      // Before PKCS#11 3, only closing its session ends an operation that was left unfinished.
      if (active || failedWith(error, "BUFFER_TOO_SMALL")) token.lost = true;
      throw error;
    } finally {
      input.fill(0);
    }
  }

  /** Wraps the object `key`. The `Async` forms of wrapping leak their arguments, so it blocks. */
  wrap(mechanism: Mechanism, wrapping: Handle, key: Handle, room: number): Promise<Buffer> {
    return this.token.binding.call("C_WrapKey", this.#handle, mechanism, wrapping, key, Buffer.alloc(room));
  }

  /** Unwraps into a new object. */
  unwrap(mechanism: Mechanism, key: Handle, data: Uint8Array, template: Template): Promise<Handle> {
    const { binding } = this.token;
    return binding.call("C_UnwrapKey", this.#handle, mechanism, key, ownCopy(data), attributesOf(template));
  }

  /** Makes an object from its values. */
  create(template: Template): Promise<Handle> {
    return this.token.binding.call("C_CreateObject", this.#handle, attributesOf(template));
  }

  /** Has the token make a secret key. */
  generateKey(mechanism: number, template: Template): Promise<Handle> {
    return this.token.binding.call("C_GenerateKeyAsync", this.#handle, { mechanism }, attributesOf(template));
  }

  /** Has the token make a key pair. */
  async generatePair(mechanism: number, publicKey: Template, privateKey: Template): Promise<Handle[]> {
    const templates = [attributesOf(publicKey), attributesOf(privateKey)] as const;
    const pair = await this.token.binding.call(
      "C_GenerateKeyPairAsync",
      this.#handle,
      { mechanism },
      ...templates,
    );
    return [pair.publicKey, pair.privateKey];
  }

  /** Changes attributes of an object. */
  set(object: Handle, template: Template): Promise<void> {
    return this.token.binding.call("C_SetAttributeValue", this.#handle, object, attributesOf(template));
  }

  /** Destroys an object. */
  destroy(object: Handle): Promise<void> {
    return this.token.binding.call("C_DestroyObject", this.#handle, object);
  }
}

/**
 * A caller whose call was aborted may reuse or transfer its buffer while the module still reads. The spare
 * byte gives an empty input an address, without which modules refuse it.
 */
export function ownCopy(data: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafe(data.length + 1).subarray(0, data.length);
  copy.set(data);
  return copy;
}
