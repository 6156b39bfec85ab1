import type { KeyObject, X509Certificate } from "node:crypto";
import { orderChain } from "../../src/core/chain.js";
import { decodeCertificates } from "../../src/keydata/index.js";
import { malformedReply } from "./service.js";

/** About three months of daily renewals. */
const MAX_REMEMBERED = 100;

/** One certificate of a profile, which is one version of its key. */
export interface Chain {
  /** The leaf's SHA-1 thumbprint, as Windows and the Azure portal show it. */
  readonly version: string;
  readonly leaf: X509Certificate;
  readonly publicKey: KeyObject;
  /** Leaf first. */
  readonly certificates: X509Certificate[];
}

/** The certificates that one profile has been seen with. The service gives only the present one. */
export class Profile {
  /** Oldest first. */
  readonly #chains = new Map<string, Chain>();
  /** Every signature comes with the same bytes all day, and parsing them costs more than the request. */
  readonly #parsed = new Map<"announced" | "signed", { encoded: Buffer; chain: Promise<Chain> }>();
  #signer: Chain | undefined;
  #misannounced: string | undefined;

  /** The chain of a version that has been seen. */
  find(version: string): Chain | undefined {
    return this.#chains.get(version.toUpperCase());
  }

  /** All that have been seen, newest first. */
  all(): Chain[] {
    return [...this.#chains.values()].reverse();
  }

  /** The chain that will sign next, given the one that the service announces. */
  async announced(encoded: Buffer): Promise<Chain> {
    const chain = await this.#parse("announced", encoded);
    // Should the announcement lag or lead a renewal, a caller who prepares for it again would never succeed.
    return chain.version === this.#misannounced && this.#signer ? this.#signer : chain;
  }

  /** The chain that came with a signature for which the caller expected `expected`. */
  async signedWith(encoded: Buffer, expected: string | undefined): Promise<Chain> {
    const chain = await this.#parse("signed", encoded);
    this.#signer = chain;
    if (expected && expected.toUpperCase() !== chain.version) this.#misannounced = expected.toUpperCase();
    else if (chain.version === this.#misannounced) this.#misannounced = undefined;
    return chain;
  }

  async #parse(source: "announced" | "signed", encoded: Buffer): Promise<Chain> {
    const last = this.#parsed.get(source);
    const entry = last?.encoded.equals(encoded) ? last : { encoded, chain: parseChain(encoded) };
    this.#parsed.set(source, entry);
    const chain = await entry.chain;
    if (!this.#chains.has(chain.version)) this.#chains.set(chain.version, chain);
    if (this.#chains.size > MAX_REMEMBERED) this.#chains.delete(this.#chains.keys().next().value as string);
    return chain;
  }
}

async function parseChain(encoded: Buffer): Promise<Chain> {
  try {
    // The order on the wire differs between routes, so the leaf is found by its links.
    const certificates = orderChain(await decodeCertificates(encoded));
    const leaf = certificates[0] as X509Certificate;
    return { version: leaf.fingerprint.replaceAll(":", ""), leaf, publicKey: leaf.publicKey, certificates };
  } catch (error) {
    throw malformedReply(error);
  }
}
