import type { Call } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { type TransitKey, transitKey } from "./keys.js";
import type { Sender, VaultRequest } from "./wire.js";

/** One mount of the Transit engine. */
export class Transit {
  /** The base64 input from which derived keys are derived, if the URI gave one. */
  readonly context: string | undefined;
  readonly warn: (message: string) => void;
  readonly #sender: Sender;
  readonly #mount: string;

  constructor(sender: Sender, mount: string, context: string | undefined, warn: (message: string) => void) {
    this.#sender = sender;
    this.#mount = mount;
    this.context = context;
    this.warn = warn;
  }

  /** Sends a request whose path is under the mount, and gives the reply's `data`. */
  async send(call: Call, request: VaultRequest): Promise<Record<string, unknown>> {
    const reply = await this.#sender.send(call, { ...request, path: `${this.#mount}/${request.path}` });
    return Object(reply.data);
  }

  /** Creates a key. A taken name is answered with success: false if the server at least warns of it. */
  async create(call: Call, name: string, body: Record<string, unknown>): Promise<boolean> {
    const path = `${this.#mount}/keys/${name}`;
    const { warnings } = await this.#sender.send(call, { method: "POST", path, body, repeat: "if-refused" });
    return !String(warnings).includes("already existed");
  }

  /** A write that is safe to repeat. */
  post(call: Call, path: string, body: Record<string, unknown>): Promise<Record<string, unknown>> {
    return this.send(call, { method: "POST", path, body });
  }

  /** Reads a key. */
  async read(call: Call, name: string): Promise<TransitKey> {
    const query = this.context ? `?context=${encodeURIComponent(this.context)}` : "";
    return transitKey(await this.send(call, { method: "GET", path: `keys/${name}${query}` }));
  }

  /** Reads a key that is about to be used. Vault would ignore a context on a key that is not derived. */
  async readForUse(call: Call, name: string): Promise<TransitKey> {
    const key = await this.read(call, name);
    if (!this.context || key.derived) return key;
    throw new KeyhingeError(
      "UNSUPPORTED",
      "The key is not derived, so the URI's context would have no effect. Take it out; to bind data, use aad.",
    );
  }
}
