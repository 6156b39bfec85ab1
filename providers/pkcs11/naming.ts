import type { OpenContext } from "../../src/core/definition.js";
import {
  encodeValue,
  formatAttributes,
  nameFor,
  type Pkcs11Path,
  parseName,
  type Selector,
  type TokenAttributes,
} from "./uri.js";

/** What a shown URI needs in order to open again. The PIN, and consent to risk the last try, are left out. */
const KEPT = ["module-path", "module-name", "pin-source", "password-env", "password-file", "isolate"];

/** The names of one provider: what each selects, and its URI. */
export class Naming {
  /** The key that the URI names, if any. */
  readonly name: string | undefined;
  readonly providerUri: string;
  /** Whether the URI says anything about which token it means. */
  readonly namesToken: boolean;
  /** The `type` of a URI that names no object, which narrows a listing. */
  readonly listedType: Selector["type"];
  readonly #scheme: string;
  readonly #token: TokenAttributes;
  readonly #selector: Selector;
  readonly #query: string;

  constructor({ scheme, parameters, target }: OpenContext, { token, selector, pin }: Pkcs11Path) {
    const namesObject = selector.id !== undefined || selector.object !== undefined;
    // A SimplySign card holds one key, under a label that nobody chose.
    const type = selector.type ?? (scheme === "simplysign" && !namesObject ? "private" : undefined);
    this.#selector = { ...selector, type };
    this.name = namesObject || (type && target === "key") ? nameFor(this.#selector) : undefined;
    this.listedType = namesObject ? undefined : selector.type;
    this.namesToken =
      scheme === "simplysign" || Object.keys(token).some((name) => !name.startsWith("library-"));
    this.#scheme = scheme;
    this.#token = token;
    const given: Record<string, string | undefined> = { ...parameters, ...pin };
    const query = KEPT.flatMap((name) => (given[name] ? `${name}=${encodeValue(given[name])}` : []));
    this.#query = query.length > 0 ? `?${query.join("&")}` : "";
    this.providerUri = this.#uri(token);
  }

  /** What a name selects. The URI's own key keeps the `id` and `type` that came with its label. */
  selectorOf(name: string): Selector {
    return name === this.name ? this.#selector : parseName(name).selector;
  }

  /** The token or slot that a name from a listing of slots stands for. */
  slotOf(name: string): TokenAttributes | undefined {
    const { token } = parseName(name);
    return Object.keys(token).length > 0 ? token : undefined;
  }

  /** The URI that opens a name. */
  uriOf(name: string): string {
    return this.#uri({ ...this.#token, ...this.slotOf(name), ...this.selectorOf(name) });
  }

  #uri(attributes: TokenAttributes & Selector): string {
    return `${this.#scheme}:${formatAttributes(attributes)}${this.#query}`;
  }
}
