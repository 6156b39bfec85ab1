import { type ErrorCode, KeyhingeError } from "../../src/core/errors.js";
import { printable } from "../../src/core/text.js";
import { connectionError, retryAfterOf, statusError } from "../../src/remote/failures.js";

const MAX_DETAIL_LENGTH = 600;

/** What the SDK throws. */
interface SdkError extends Error {
  $metadata?: { httpStatusCode?: number; clockSkewCorrected?: boolean };
  $response?: { statusCode?: number; headers?: Record<string, string> };
}

type Meaning = readonly [code: ErrorCode, message: string];

const UNDECRYPTABLE: Meaning = [
  "DECRYPTION_FAILED",
  "The ciphertext cannot be decrypted. Check the key, the algorithm and the aad, and that the data is whole.",
];
/** Never shown: `verify` makes it `false`. Like a failed decryption, it may mean only that the version is older. */
const MISMATCH: Meaning = ["DECRYPTION_FAILED", "The signature is not this key's."];
const DELETED: Meaning = ["NOT_FOUND", "The key is scheduled for deletion. Recover it to use it."];
const THROTTLED: Meaning = ["THROTTLED", "KMS is throttling. Lower the concurrency, or raise the quota."];
const REFUSED_KEY: Meaning = [
  "UNAUTHENTICATED",
  "AWS does not accept the credentials. Check the access key and the session token, and that the region is enabled.",
];
const BAD_SIGNATURE: Meaning = [
  "UNAUTHENTICATED",
  "AWS does not accept the request's signature. Check the secret access key, and this machine's clock.",
];

/** By the exception's name, less `Exception`. AWS's own words are left out: for a bad signature they hold the token. */
const OUR_WORDS: Readonly<Record<string, Meaning>> = {
  NotFound: ["NOT_FOUND", "There is no such key. Check its name, the region and the account."],
  AlreadyExists: ["ALREADY_EXISTS", "A key, perhaps a deleted one, has this alias. Choose another name."],
  Disabled: ["KEY_DISABLED", "The key is disabled. Enable it, or use another version."],
  InvalidCiphertext: UNDECRYPTABLE,
  IncorrectKey: UNDECRYPTABLE,
  KMSInvalidSignature: MISMATCH,
  KMSInvalidMac: MISMATCH,
  Throttling: THROTTLED,
  TooManyRequests: THROTTLED,
  RequestLimitExceeded: THROTTLED,
  UnrecognizedClient: REFUSED_KEY,
  InvalidClientTokenId: REFUSED_KEY,
  MissingAuthenticationToken: REFUSED_KEY,
  InvalidSignature: BAD_SIGNATURE,
  IncompleteSignature: BAD_SIGNATURE,
  RequestExpired: BAD_SIGNATURE,
  ExpiredToken: ["UNAUTHENTICATED", "The session token has expired. Log in again."],
};

/** The same, where AWS's words come first because they tell more. */
const NEXT_STEPS: Readonly<Record<string, Meaning>> = {
  KMSInvalidState: ["KEY_DISABLED", "Check the key's state."],
  InvalidKeyUsage: ["UNSUPPORTED", "Use an algorithm and an operation that fit the key."],
  UnsupportedOperation: ["UNSUPPORTED", "This kind of key does not have the operation."],
  LimitExceeded: ["LIMIT_EXCEEDED", "Remove what is unused, or have the quota raised."],
  IncorrectKeyMaterial: ["INVALID_KEY_DATA", "Check that the material is of this type."],
  MalformedPolicyDocument: ["INVALID_CONFIG", "Check the key's policy."],
  Conflict: ["INVALID_ARGUMENT", "Wait for the change that is under way to end."],
};

const exceptionOf = (error: Error): string => String(error.name).replace(/Exception$/, "");

/** The error for a failed request. `operation` is KMS's name for it, and so the name of its permission. */
export function errorOf(thrown: unknown, operation: string, endpoint: string): KeyhingeError {
  if (thrown instanceof KeyhingeError) return thrown;
  const error = Object(thrown) as SdkError;
  const status = error.$metadata?.httpStatusCode ?? error.$response?.statusCode;
  if (!status) {
    if ("code" in error || error.name === "TimeoutError") return connectionError(error, endpoint);
    const message =
      "The AWS SDK could not make the request. Check its configuration, and see this error's cause.";
    return new KeyhingeError("INVALID_CONFIG", message, { cause: error });
  }
  if (status < 300) return strangeReply();

  const exception = exceptionOf(error);
  const headers = error.$response?.headers ?? {};
  const words = wordsOf(error);
  const cause = { name: error.name, status };
  const known = /is pending (replica )?deletion/i.test(words)
    ? DELETED
    : exception === "Validation" && operation === "Decrypt"
      ? UNDECRYPTABLE
      : OUR_WORDS[exception];
  if (known) return new KeyhingeError(...known, { cause, retryAfter: retryAfterOf(headers) });

  const [code, nextStep] =
    exception === "AccessDenied"
      ? (["PERMISSION_DENIED", `Allow kms:${operation} in the key's policy or the identity's.`] as const)
      : (NEXT_STEPS[exception] ?? []);
  if (code)
    return new KeyhingeError(code, `KMS refused ${operation}${words && `: ${words}`}. ${nextStep}`, {
      cause,
    });
  // A proxy's page is no JSON, and the parser's error quotes it.
  return statusError({ status, headers }, "KMS", "$fault" in error ? words || error.name : "");
}

/** Whether this is what KMS answers for a key or an alias that has been made or imported, and has not spread yet. */
export function isUnspread(error: unknown): boolean {
  if (!(error instanceof KeyhingeError)) return false;
  return exceptionOf(Object(error.cause)) === "NotFound" || /is pending import/i.test(error.message);
}

/** Whether the SDK has learnt from this refusal what it needs for the next request: the time, or to log in again. */
export function isMended(thrown: unknown): boolean {
  const error = Object(thrown) as SdkError;
  return error.$metadata?.clockSkewCorrected === true || exceptionOf(error) === "ExpiredToken";
}

/** The error for credentials that could not be had. */
export function credentialsError(thrown: unknown): KeyhingeError {
  if (thrown instanceof KeyhingeError) return thrown;
  const error = Object(thrown) as SdkError;
  const status = error.$metadata?.httpStatusCode ?? 0;
  if (status >= 500 || status === 429 || exceptionOf(error) === "Throttling")
    return statusError(
      { status: status >= 500 ? status : 429, headers: {} },
      "The source of AWS credentials",
    );
  // The output of a credential process, or a reply of STS, may be quoted in the message.
  const quotable =
    /^(Could not load credentials|Could not resolve credentials|The SSO session|Token is expired|Profile .* could not be found)/;
  const detail = quotable.test(error.message) ? wordsOf(error) : printable(String(error.name));
  return new KeyhingeError(
    "UNAUTHENTICATED",
    `No AWS credentials could be had (${detail}). Set AWS_PROFILE or AWS_ACCESS_KEY_ID, run aws sso login, or pass the option credentials.`,
  );
}

/** The error for a successful reply that lacks what KMS would send. */
export function strangeReply(): KeyhingeError {
  return new KeyhingeError("INTEGRITY", "The reply is not one that KMS would send. Check the endpoint.");
}

/** The error for a symmetric key in the China regions. */
export function noAesInChina(): KeyhingeError {
  return new KeyhingeError(
    "UNSUPPORTED",
    "In the China regions a symmetric KMS key is SM4, not AES. Use an RSA key.",
  );
}

/** A failed validation repeats the value, which may be a plaintext. */
function wordsOf({ message }: Error): string {
  const words = String(message ?? "").replace(/Value '.*' at /s, "Value at ");
  return words === "UnknownError" ? "" : printable(words.slice(0, MAX_DETAIL_LENGTH)).replace(/\.$/, "");
}
