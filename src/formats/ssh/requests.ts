// The agent protocol of RFC 9987: two requests are served, and all others fail.
import type { SignatureAlgorithm } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { KeyhingeError } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import type { CallOptions } from "../../core/types.js";
import { SshReader, sshMpint, sshString, sshUint32 } from "../../keydata/ssh-wire.js";
import { type Identity, identitiesOf } from "./public-keys.js";

/** OpenSSH's own limit, for requests and replies alike. */
export const MAX_MESSAGE_BYTES = 256 * 1024;

/** OpenSSH refuses a longer list. */
const MAX_IDENTITIES = 2048;

const FAILURE = Buffer.of(5);
const REQUEST_IDENTITIES = 11;
const IDENTITIES_ANSWER = 12;
const SIGN_REQUEST = 13;
const SIGN_RESPONSE = 14;
const RSA_SHA2_256 = 2;
const RSA_SHA2_512 = 4;

const RSA_NAMES: Partial<Record<SignatureAlgorithm, string>> = {
  RS256: "rsa-sha2-256",
  RS512: "rsa-sha2-512",
};

/** Answers the requests of all of an agent's clients. */
export class Responder {
  readonly #keys: readonly Key[];
  readonly #call: CallOptions;
  readonly #report: (error: KeyhingeError) => void;
  /** The last answer of each key, so that signing with one need not wait for the others. */
  readonly #known = new Map<Key, Identity[]>();

  constructor(keys: readonly Key[], call: CallOptions, report: (error: KeyhingeError) => void) {
    this.#keys = keys;
    this.#call = call;
    this.#report = report;
  }

  /** Reads every key, so that a wrong name or password shows at the start and not as a failed login. */
  async check(): Promise<void> {
    for (const key of this.#keys) this.#known.set(key, await identitiesOf(key, this.#call));
  }

  /** The reply to one message. It never rejects: the protocol has one failure, and it carries no reason. */
  async answer(message: Buffer): Promise<Buffer> {
    try {
      if (message[0] === REQUEST_IDENTITIES) return await this.#list();
      if (message[0] === SIGN_REQUEST) return await this.#sign(parseSignRequest(message));
    } catch (error) {
      this.#report(error as KeyhingeError);
    }
    return FAILURE;
  }

  async #refresh(): Promise<void> {
    const read = async (key: Key): Promise<void> => {
      try {
        this.#known.set(key, await identitiesOf(key, this.#call));
      } catch (error) {
        // One backend's outage must not hide the other keys.
        this.#known.set(key, []);
        this.#report(error as KeyhingeError);
      }
    };
    await Promise.all(this.#keys.map(read));
  }

  /** Servers allow few attempts, so the current version of every key comes before any older one. */
  #identities(): Identity[] {
    const lists = [...this.#known.values()];
    return [...lists.flatMap((list) => list.slice(0, 1)), ...lists.flatMap((list) => list.slice(1))];
  }

  async #list(): Promise<Buffer> {
    await this.#refresh();
    const entries = new Map<string, Buffer>();
    let size = 5;
    for (const { blob, key, fingerprint } of this.#identities()) {
      if (entries.has(fingerprint)) continue;
      const entry = Buffer.concat([sshString(blob), sshString(printable(key.uri))]);
      size += entry.length;
      if (size > MAX_MESSAGE_BYTES || entries.size === MAX_IDENTITIES) break;
      entries.set(fingerprint, entry);
    }
    return Buffer.concat([Buffer.of(IDENTITIES_ANSWER), sshUint32(entries.size), ...entries.values()]);
  }

  async #sign({ blob, data, flags }: SignRequest): Promise<Buffer> {
    const find = (): Identity | undefined =>
      this.#identities().find((identity) => identity.blob.equals(blob));
    if (!find()) await this.#refresh();
    const identity = find();
    if (!identity) return FAILURE;
    const { key, type, version } = identity;
    const algorithm = algorithmFor(identity, flags);
    const options = { ...this.#call, algorithm, version: version || undefined };
    const { signature } = await key.sign(data, { ...options, dsaEncoding: "ieee-p1363" });
    const half = signature.length / 2;
    const encoded = type.startsWith("ecdsa-")
      ? Buffer.concat([sshMpint(signature.subarray(0, half)), sshMpint(signature.subarray(half))])
      : signature;
    const named = Buffer.concat([sshString(RSA_NAMES[algorithm] ?? type), sshString(encoded)]);
    return Buffer.concat([Buffer.of(SIGN_RESPONSE), sshString(named)]);
  }
}

interface SignRequest {
  readonly blob: Buffer;
  readonly data: Buffer;
  readonly flags: number;
}

function parseSignRequest(message: Buffer): SignRequest {
  const reader = new SshReader(message.subarray(1));
  try {
    const request = { blob: reader.string(), data: reader.string(), flags: reader.uint32() };
    if (reader.remaining === 0) return request;
  } catch {
    // The reader's words are about key files.
  }
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    "A client sent a malformed request to sign. Check that it speaks the SSH agent protocol.",
  );
}

function algorithmFor({ key, type, algorithms }: Identity, flags: number): SignatureAlgorithm {
  if (flags & ~(RSA_SHA2_256 | RSA_SHA2_512))
    throw new KeyhingeError(
      "UNSUPPORTED",
      `A client asked for a signature with unknown flags (${flags}). Update it.`,
    );
  if (type !== "ssh-rsa") return algorithms[0] as SignatureAlgorithm;
  const asked = algorithms.find((name) => flags & (name === "RS256" ? RSA_SHA2_256 : RSA_SHA2_512));
  if (asked) return asked;
  const wanted =
    flags === 0 ? "ssh-rsa, which is SHA-1" : RSA_NAMES[flags & RSA_SHA2_256 ? "RS256" : "RS512"];
  const allowed = algorithms.map((name) => RSA_NAMES[name]).join(",");
  throw new KeyhingeError(
    "UNSUPPORTED",
    `A client asked ${printable(key.uri)} for ${wanted}. It signs ${allowed}: for ssh, set PubkeyAcceptedAlgorithms to that.`,
  );
}
