// Nearly every refusal is "400 invalid_request", and only its optional description tells the causes apart.
import { type ErrorCode, KeyhingeError } from "../../src/core/errors.js";
import { printable } from "../../src/core/text.js";
import { statusError } from "../../src/remote/failures.js";
import { type HttpReply, jsonOf } from "../../src/remote/http.js";
import { textOf } from "./json.js";

const MAX_DETAIL_LENGTH = 300;

/** The bearer token is at fault, and not a PIN or a code that came with it. */
const BAD_TOKEN = /^(invalid|expired)_token\b|(access|bearer).token|authorization header/i;
const WRONG_TRIES = "Too many wrong tries lock the credential.";

/** Matched in order against the error's code and description. */
const MEANINGS: readonly (readonly [RegExp, ErrorCode, nextStep: string])[] = [
  [BAD_TOKEN, "UNAUTHENTICATED", "Check the login."],
  // Its description may well warn that the credential will be locked.
  [/^invalid_(pin|otp|authentication_data)\b/, "BAD_PASSWORD", WRONG_TRIES],
  [/\b(b?locked)\b/i, "KEY_DISABLED", "Have the provider unlock the credential."],
  [/\b(pin|otp)\b/i, "BAD_PASSWORD", WRONG_TRIES],
  [
    /\b(disabled|suspended|revoked)\b|certificate.*expired/i,
    "KEY_DISABLED",
    "Have the provider enable or renew the credential.",
  ],
  [
    /parameter credentialID|credential.*not (found|exist)|unknown credential/i,
    "NOT_FOUND",
    "Check the credential's id with list.",
  ],
  [
    /^(access_denied|unauthorized_client)\b/,
    "PERMISSION_DENIED",
    "The signer declined, or this login may not do that.",
  ],
  [/signAlgo|hashAlgo/, "UNSUPPORTED", "Pass another of the credential's algorithms."],
  [/userID/, "INVALID_CONFIG", "Give user-id in the URI if, and only if, the login is not a user's own."],
];

/** What is kept of a refusal, as its error's `cause`. */
export interface Refusal {
  /** Undefined if no reply came. */
  readonly status?: number;
  /** The reply's `error` and `error_description`. */
  readonly message?: string;
}

/** The reply behind an error, if there was one. */
export function refusalOf(error: unknown): Refusal {
  const cause = (error as { cause?: Refusal } | undefined)?.cause;
  return cause?.status === undefined ? {} : cause;
}

/** Whether a refusal names the bearer token as its cause. */
export function blamesToken(error: unknown): boolean {
  return BAD_TOKEN.test(refusalOf(error).message ?? "");
}

/** The error for a reply that is no success. A service may quote what it was sent, so `secrets` are struck out. */
export function explain(
  reply: HttpReply,
  method: string,
  secrets: readonly string[],
  login: boolean,
): KeyhingeError {
  const { status } = reply;
  const { error, error_description: description } = jsonOf(reply) ?? {};
  const whole = [textOf(error), textOf(description)].filter(Boolean).join(": ");
  const said = secrets
    .reduce((text, secret) => text.replaceAll(secret, "…"), whole)
    .slice(0, MAX_DETAIL_LENGTH);
  const cause = { name: "CscError", message: printable(said), status };
  const judged = [400, 401, 403].includes(status);
  const meaning = login ? MEANINGS[0] : MEANINGS.find(([pattern]) => pattern.test(said));
  if (judged && meaning) {
    const [, code, nextStep] = meaning;
    const detail = said ? `: ${cause.message.replace(/\.$/, "")}` : "";
    return new KeyhingeError(code, `The signing service refused ${method}${detail}. ${nextStep}`, { cause });
  }
  const { code: usual, message, retryAfter } = statusError(reply, `The signing service's ${method}`, said);
  return new KeyhingeError(usual, message, { cause, retryAfter });
}
