// Credentials: the service's keys, each known through its certificate.
import { type KeyObject, X509Certificate } from "node:crypto";
import type { SignatureAlgorithm } from "../../src/core/algorithms.js";
import type { Call, KeyDescription, KeyRef, ListRequest, Page } from "../../src/core/backend.js";
import { orderChain } from "../../src/core/chain.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { keyTypeOf } from "../../src/core/key-types.js";
import { SharedWork } from "../../src/core/shared-work.js";
import { quote } from "../../src/core/text.js";
import { certificateFrom } from "../../src/keydata/plain-der.js";
import { signAlgosFor } from "./algorithms.js";
import type { Discovery, ServiceInfo } from "./discovery.js";
import { displayable, type Factor, factorsOfVersion1, factorsOfVersion2 } from "./factors.js";
import { type Json, malformed, objectOf, textOf, textsOf } from "./json.js";
import type { Session } from "./session.js";

const DEFAULT_CACHE_TTL = 5 * 60_000;
const MAX_KEPT = 1000;
const MAX_CHAIN_LENGTH = 32;

/** The reply to `credentials/info`. */
export interface Credential {
  readonly id: string;
  /** Its version is the certificate's SHA-1 thumbprint, so that a renewal shows. */
  readonly description: KeyDescription & { publicKey: KeyObject };
  readonly certificates: X509Certificate[];
  readonly signAlgos: ReadonlyMap<SignatureAlgorithm, string>;
  /** In `implicit` mode the service asks the signer itself. */
  readonly mode: "explicit" | "implicit" | "oauth2code";
  readonly factors: readonly Factor[];
  readonly expression: string | undefined;
  /** An authorization must name the digests. */
  readonly bindsDigests: boolean;
  /** The most signatures of one authorization. */
  readonly multisign: number;
}

/** Reads a reply to `credentials/info`. */
export function parseCredential(
  id: string,
  reply: Json,
  service: Pick<ServiceInfo, "version" | "methods">,
): Credential {
  const [key, cert, auth] = [objectOf(reply.key), objectOf(reply.cert), objectOf(reply.auth)];
  const { certificates, leaf, publicKey } = chainOf(cert.certificates);
  const type = keyTypeOf(publicKey);
  const signAlgos = signAlgosFor(type, textsOf(key.algo));
  const stated = textOf(auth.mode ?? reply.authMode);
  const mode = stated === "implicit" || stated === "oauth2code" ? stated : "explicit";
  const factors = service.version === 1 ? factorsOfVersion1(reply) : factorsOfVersion2(auth, service.methods);
  const multisign = Math.max(1, Math.floor(Number(textOf(reply.multisign))) || 1);
  const scal = textOf(reply.SCAL) === "2" ? "2" : "1";
  const [keyStatus, certificateStatus] = [key.status, cert.status].map((status) =>
    displayable(status)?.toLowerCase(),
  );
  const usable =
    keyStatus !== "disabled" && certificateStatus !== "revoked" && certificateStatus !== "suspended";
  const about = displayable(reply.description);
  return {
    id,
    certificates,
    signAlgos,
    mode,
    factors: mode === "explicit" ? factors : [],
    expression: mode === "explicit" && factors.length > 0 ? textOf(auth.expression) : undefined,
    bindsDigests: scal === "2",
    multisign,
    description: {
      type,
      version: leaf.fingerprint.replaceAll(":", "").toLowerCase(),
      state: usable ? "enabled" : "disabled",
      algorithms: [...signAlgos.keys()],
      expiresAt: new Date(leaf.validTo),
      publicKey,
      details: {
        subject: (leaf.subject ?? "").replaceAll("\n", ", "),
        serialNumber: leaf.serialNumber,
        authMode: mode,
        scal,
        multisign: String(multisign),
        ...(certificateStatus && { certificateStatus }),
        ...(about && { description: about }),
      },
    },
  };
}

function chainOf(listed: unknown): {
  certificates: X509Certificate[];
  leaf: X509Certificate;
  publicKey: KeyObject;
} {
  try {
    const parse = (text: string): X509Certificate =>
      text.includes("-----BEGIN") ? new X509Certificate(text) : certificateFrom(Buffer.from(text, "base64"));
    const certificates = orderChain(textsOf(listed).slice(0, MAX_CHAIN_LENGTH).map(parse));
    const leaf = certificates[0] as X509Certificate;
    return { certificates, leaf, publicKey: leaf.publicKey };
  } catch {
    throw new KeyhingeError(
      "INVALID_KEY_DATA",
      "The service gave no readable certificate for this credential, so its public key is unknown. Ask the provider whether it has been issued.",
    );
  }
}

/** Reads credentials, and keeps them for signing, which needs more of them than the core caches. */
export class Credentials {
  readonly #session: Session;
  readonly #discovery: Discovery;
  readonly #ttl: number;
  readonly #userId: string | undefined;
  readonly #kept = new Map<string, { credential: Credential; until: number }>();
  readonly #shared = new SharedWork();

  constructor(context: OpenContext, session: Session, discovery: Discovery) {
    this.#session = session;
    this.#discovery = discovery;
    this.#ttl = context.options.cacheTtl ?? DEFAULT_CACHE_TTL;
    this.#userId = context.parameters["user-id"];
  }

  /** A credential as last read, if that was lately and it had this version and could be used. */
  async known(ref: KeyRef, call: Call): Promise<Credential> {
    const { credential, until = 0 } = this.#kept.get(ref.name) ?? {};
    const { state, version } = credential?.description ?? {};
    const good = until > performance.now() && state === "enabled" && (ref.version ?? version) === version;
    return credential && good ? credential : this.read(ref, call);
  }

  /** A credential as it is now. */
  async read({ name, version }: KeyRef, call: Call): Promise<Credential> {
    const credential = await this.#shared.join(name, call, async () => {
      const request = { credentialID: name, certificates: "chain", authInfo: true };
      const reply = await this.#session.call(call, "credentials/info", request);
      return parseCredential(name, reply, await this.#discovery.info(call));
    });
    this.#kept.delete(name);
    this.#kept.set(name, { credential, until: performance.now() + this.#ttl });
    if (this.#kept.size > MAX_KEPT) this.#kept.delete(this.#kept.keys().next().value as string);
    const current = credential.description.version;
    if ((version ?? current) === current) return credential;
    const message = `The credential has only its current certificate, whose thumbprint ${current} is its version, and not ${quote(String(version))}. Leave version out.`;
    throw new KeyhingeError("NOT_FOUND", message);
  }

  /** A page of credentials. Version 2 has no pages. */
  async list({ cursor, pageSize }: ListRequest, call: Call): Promise<Page<{ name: string }>> {
    const { version } = await this.#discovery.info(call);
    const request = {
      userID: this.#userId,
      pageToken: cursor,
      maxResults: version === 1 ? pageSize : undefined,
    };
    const reply = await this.#session.call(call, "credentials/list", request);
    if (reply.credentialIDs === undefined) throw malformed("credentials/list", "credentialIDs");
    return {
      items: textsOf(reply.credentialIDs).map((name) => ({ name })),
      next: textOf(reply.nextPageToken),
    };
  }
}
