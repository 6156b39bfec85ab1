// gRPC statuses as keyhinge's errors.
import { type ErrorCode, hasCode, KeyhingeError } from "../../src/core/errors.js";
import { printable } from "../../src/core/text.js";
import { connectionError } from "../../src/remote/failures.js";
import { corrupted } from "./checksums.js";
import { type Method, millisecondsOf, PERMISSIONS } from "./methods.js";

const INVALID_ARGUMENT = 3;
const PERMISSION_DENIED = 7;
const FAILED_PRECONDITION = 9;
const UNAVAILABLE = 14;
const MAX_DETAIL_LENGTH = 500;
const NEEDS = "This needs cloudkms.";
const CHECK_PURPOSE = "Check the key's purpose, and the organization's policies.";

type Meaning = readonly [ErrorCode, nextStep: string];

const OUTAGE: Meaning = ["UNAVAILABLE", "Try again later."];
const STATUSES: Readonly<Record<number, Meaning>> = {
  3: ["INVALID_ARGUMENT", "Check the arguments and the URI."],
  4: ["TIMEOUT", "Try again, or raise the timeout."],
  5: ["NOT_FOUND", "Check the project, location, key ring, key and version."],
  6: ["ALREADY_EXISTS", "Choose another name: Cloud KMS never frees one."],
  8: ["THROTTLED", "Lower the concurrency, or raise the project's quota."],
  11: ["INVALID_ARGUMENT", "Check the arguments."],
  12: ["UNSUPPORTED", "Check that this location and endpoint offer it."],
  16: ["UNAUTHENTICATED", "Check that the credentials are current."],
};

/** grpc-js keeps only the text of a failure to connect, so Node's code is told from that. */
const CONNECTION_CODES: readonly (readonly [RegExp, string])[] = [
  [/does not match certificate/i, "ERR_TLS_CERT_ALTNAME_INVALID"],
  [/certificate has expired/i, "CERT_HAS_EXPIRED"],
  [/certificate is not yet valid/i, "CERT_NOT_YET_VALID"],
  [/self.signed certificate/i, "SELF_SIGNED_CERT_IN_CHAIN"],
  [/unable to (verify|get)/i, "UNABLE_TO_VERIFY_LEAF_SIGNATURE"],
  [/SSL routines/, "EPROTO"],
  [/^Name resolution failed/, "EAI_AGAIN"],
  [/^No connection established/, "ECONNREFUSED"],
];

/** Denials that no role on the key would lift. */
const PROJECT_DENIALS: readonly (readonly [RegExp, nextStep: string])[] = [
  [/billing/i, "Check the project's billing account."],
  [/API has not been used|API .*is disabled/, "Run gcloud services enable cloudkms.googleapis.com."],
  [/quota project|serviceusage/i, "Check the credentials' quota project."],
  [/insufficient authentication scopes/i, "Get a token with the cloud-platform or cloudkms scope."],
  [/vpcServiceControls/, "Call from inside the VPC Service Controls perimeter."],
];

interface Status {
  code?: unknown;
  details?: unknown;
  statusDetails?: { retryDelay?: { seconds?: unknown; nanos?: number } }[];
}

/** Explains the failure of one request to `origin`. */
export function explain(
  cause: unknown,
  method: Method,
  origin: string,
  proxy: URL | undefined,
): KeyhingeError {
  const { code: status, details, statusDetails } = Object(cause) as Status;
  if (typeof status !== "number") {
    const message =
      "The Cloud KMS client failed before it had an answer. If it is your own, check that it is open.";
    return new KeyhingeError("UNAVAILABLE", message, { cause, retryable: false });
  }
  const said = typeof details === "string" ? details : "";
  const code = status === UNAVAILABLE && CONNECTION_CODES.find(([pattern]) => pattern.test(said))?.[1];
  if (code) {
    const named = code === "ECONNREFUSED" ? /connect (E[A-Z]+)/.exec(said)?.[1] : undefined;
    return connectionError({ code: named ?? code, syscall: "connect", message: said }, origin, proxy);
  }
  // Only the text tells one status's causes apart, and a key's own name may hold any of its words.
  const words = said.replace(/projects\/\S+/g, "");
  if (status === INVALID_ARGUMENT && /checksum/i.test(words)) return corrupted("The request");

  const [errorCode, nextStep] = meaningOf(status, words, method);
  const text = printable(said.slice(0, MAX_DETAIL_LENGTH)).replace(/\.$/, "") || `status ${status}`;
  const delay = Array.isArray(statusDetails) && statusDetails.find((entry) => entry.retryDelay)?.retryDelay;
  return new KeyhingeError(errorCode, `Cloud KMS says: ${text}. ${nextStep}`, {
    cause,
    retryAfter: delay ? millisecondsOf(delay) : undefined,
  });
}

function meaningOf(status: number, words: string, method: Method): Meaning {
  if (status !== PERMISSION_DENIED && status !== FAILED_PRECONDITION) return STATUSES[status] ?? OUTAGE;
  const nextStep = PROJECT_DENIALS.find(([pattern]) => pattern.test(words))?.[1];
  if (nextStep) return ["PERMISSION_DENIED", nextStep];
  if (status === PERMISSION_DENIED) return ["PERMISSION_DENIED", `${NEEDS}${PERMISSIONS[method]}.`];
  if (/DESTROY_SCHEDULED/.test(words)) return ["NOT_FOUND", "Recover the key to use it."];
  if (/DESTROYED|DESTRUCTION|_FAILED/.test(words)) return ["NOT_FOUND", "Use another version."];
  if (/PENDING_/.test(words)) return ["KEY_DISABLED", "Try again shortly."];
  if (/not enabled|DISABLED|primary/.test(words) && !/purpose/i.test(words))
    return ["KEY_DISABLED", "Enable it, or use another version."];
  return ["UNSUPPORTED", CHECK_PURPOSE];
}

/** Whether the service refused because the key is of another kind, or this identity lacks a role on it. */
export function concernsKindOrRole(error: unknown): error is KeyhingeError {
  if (!hasCode(error, "PERMISSION_DENIED", "UNSUPPORTED")) return false;
  return error.message.includes(NEEDS) || error.message.includes(CHECK_PURPOSE);
}
