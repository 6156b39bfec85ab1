// The wire format of API 2024-06-15.
import type { SignatureAlgorithm } from "../../src/core/algorithms.js";
import type { Call } from "../../src/core/backend.js";
import { asBuffer } from "../../src/core/bytes.js";
import { KeyhingeError, reworded } from "../../src/core/errors.js";
import { printable } from "../../src/core/text.js";
import type { Entra } from "../../src/remote/entra.js";
import { statusError } from "../../src/remote/failures.js";
import { type Http, type HttpReply, jsonOf } from "../../src/remote/http.js";
import type { Remote } from "../../src/remote/remote.js";
import type { Account } from "./account.js";

const SERVICE = "Artifact Signing";
const API_VERSION = "2024-06-15";
const MAX_REPLY_BYTES = 1024 * 1024;
const MAX_DETAIL_LENGTH = 300;
const FAILED = /^(failed|cancell?ed)$/i;
const POLLING = { initialDelay: 50, maxDelay: 1000 };

const WHAT_TO_CHECK =
  "Check that: (1) this identity has the role Artifact Signing Certificate Profile Signer; (2) the region in the host name is the account's; (3) the account and the profile are spelt right; (4) the profile is active; (5) the account's identity validation is complete and has not expired.";

/** A signature and the chain that came with it, still encoded. */
export interface Signed {
  readonly signature: Buffer;
  readonly chain: Buffer;
}

/** The requests of one account. */
export class Service {
  readonly #account: Account;
  readonly #remote: Remote;
  readonly #http: Http;
  readonly #entra: Entra;

  constructor(account: Account, remote: Remote, http: Http, entra: Entra) {
    this.#account = account;
    this.#remote = remote;
    this.#http = http;
    this.#entra = entra;
  }

  /** The chain that the profile signs with at present. It costs no signature. */
  async chain(profile: string, call: Call): Promise<Buffer> {
    const headers = { accept: "application/pkcs7-mime, application/json" };
    return (await this.#request(call, `${this.#account.path(profile)}/sign/certchain`, headers)).body;
  }

  /** Submits a digest, and polls until it is signed. */
  async sign(
    profile: string,
    signatureAlgorithm: SignatureAlgorithm,
    digest: Uint8Array,
    call: Call,
  ): Promise<Signed> {
    const { correlationId } = this.#account;
    const path = this.#account.path(profile);
    const accept = { accept: "application/json" };
    const headers = {
      ...accept,
      "content-type": "application/json",
      ...(correlationId && { "x-correlation-id": correlationId }),
    };
    const body = JSON.stringify({ signatureAlgorithm, digest: asBuffer(digest).toString("base64") });
    const submitted = await this.#request(call, `${path}:sign`, headers, body);
    const accepted = jsonOf(submitted) ?? {};
    const settled = FAILED.test(String(accepted.status)) || Object(accepted.result).signature;
    const done = settled ? outcomeOf(accepted) : undefined;
    if (done) return done;
    const id = operationId(submitted, accepted);
    const check = async (): Promise<Signed | undefined> =>
      outcomeOf(jsonOf(await this.#request(call, `${path}/sign/${id}`, accept)));
    return this.#remote.poll(call, check, POLLING);
  }

  close(): Promise<void> {
    return this.#http.close();
  }

  #request(call: Call, path: string, headers: Record<string, string>, body?: string): Promise<HttpReply> {
    const { origin } = this.#account;
    const request = {
      url: `${origin}${path}?api-version=${API_VERSION}`,
      method: body ? "POST" : "GET",
      body,
      maxBytes: MAX_REPLY_BYTES,
    };
    // A second submission would be a second signature, counted and logged.
    const policy = { endpoint: origin, repeat: body ? "if-refused" : "safe" } as const;
    return this.#entra.authorize(call, (authorization, heed) =>
      this.#remote.request(call, policy, async (signal) => {
        const reply = await this.#http.request({
          ...request,
          headers: { ...headers, authorization },
          signal,
        });
        heed(reply);
        if (reply.status >= 300) throw refusal(reply);
        return reply;
      }),
    );
  }
}

/**
 * Azure's SDKs follow the header, so it counts for more than the body. Only the id is taken from it, so that it
 * cannot lead the token elsewhere.
 */
function operationId({ headers }: HttpReply, accepted: Record<string, unknown>): string {
  const located = /\/sign\/([\w-]+)(?:\?|$)/.exec(headers["operation-location"] ?? "")?.[1];
  const id = located ?? accepted.id ?? Object(accepted.result).operationId;
  if (typeof id !== "string" || !/^[\w-]+$/.test(id)) throw malformedReply();
  return id;
}

/** The result of an operation, or undefined while it runs. The set of states is open, so any other is running. */
function outcomeOf(operation: Record<string, unknown> | undefined): Signed | undefined {
  if (typeof operation?.status !== "string") throw malformedReply();
  if (FAILED.test(operation.status)) {
    const detail = detailOf(operation);
    throw new KeyhingeError(
      "UNAVAILABLE",
      `${SERVICE} accepted the request, which then ended as ${operation.status}${detail ? `: ${detail}` : ", with no reason given"}. Check the profile's state in the Azure portal, and sign again.`,
    );
  }
  if (!/^succeeded$/i.test(operation.status)) return undefined;
  const { signature, signingCertificate } = Object(operation.result) as Record<string, unknown>;
  if (typeof signature !== "string" || typeof signingCertificate !== "string") throw malformedReply();
  return { signature: Buffer.from(signature, "base64"), chain: Buffer.from(signingCertificate, "base64") };
}

/** The service has several shapes of error, and the specification nests one of them twice. */
function detailOf(body: Record<string, unknown> | undefined): string {
  const outer = Object(body?.error ?? body?.errorDetail ?? body) as Record<string, unknown>;
  const { message, title } = Object(outer.error ?? outer) as Record<string, unknown>;
  const said = message ?? title;
  return typeof said === "string"
    ? printable(said.trim().slice(0, MAX_DETAIL_LENGTH)).replace(/\.$/, "")
    : "";
}

function refusal(reply: HttpReply): KeyhingeError {
  const detail = detailOf(jsonOf(reply));
  const said = detail && ` (${detail})`;
  // A refusal further in can come out as a 404 that only mentions it.
  if (reply.status === 403 || (reply.status === 404 && /\b403\b|forbidden/i.test(detail)))
    return new KeyhingeError("PERMISSION_DENIED", `${SERVICE} refused the request${said}. ${WHAT_TO_CHECK}`);
  if (reply.status === 400 && /algorithm/i.test(detail))
    return new KeyhingeError(
      "UNSUPPORTED",
      `${SERVICE} refused the algorithm${said}. Leave algorithm out to use the certificate's own.`,
    );
  const error = statusError(reply, SERVICE, detail);
  return reply.status === 401
    ? reworded(error, `${error.message} A token must be for https://codesigning.azure.net.`)
    : error;
}

/** The error for a successful reply that makes no sense. */
export function malformedReply(cause?: unknown): KeyhingeError {
  return new KeyhingeError(
    "INTEGRITY",
    `The reply is not what ${SERVICE} sends. Check the address, and any proxy on the way.`,
    { cause },
  );
}
