/** Why an operation failed. The same cause gives the same code on every backend. */
export type ErrorCode =
  | "NOT_FOUND"
  | "ALREADY_EXISTS"
  | "KEY_DISABLED"
  | "UNAUTHENTICATED"
  | "PERMISSION_DENIED"
  | "UNSUPPORTED"
  | "INVALID_ARGUMENT"
  | "INVALID_CONFIG"
  | "INVALID_KEY_DATA"
  | "BAD_PASSWORD"
  | "CERTIFICATE_MISMATCH"
  | "DECRYPTION_FAILED"
  | "INVALID_TOKEN"
  | "INTEGRITY"
  | "LIMIT_EXCEEDED"
  | "THROTTLED"
  | "UNAVAILABLE"
  | "TIMEOUT"
  | "ABORTED"
  | "MISSING_DEPENDENCY"
  | "CLOSED";

/** What a {@link KeyhingeError} carries besides its code and message. */
export interface KeyhingeErrorOptions {
  /** The underlying failure. Only its name, message, code and status are kept. */
  cause?: unknown;
  /** Defaults to true for `THROTTLED`, `UNAVAILABLE` and `TIMEOUT`. */
  retryable?: boolean;
  /** How long the service asked us to wait, in milliseconds. */
  retryAfter?: number;
}

const TRANSIENT: ReadonlySet<ErrorCode> = new Set(["THROTTLED", "UNAVAILABLE", "TIMEOUT"]);
const MAX_CAUSE_DEPTH = 4;

/** The one error that keyhinge throws. Switch on `code`; the message is for people. */
export class KeyhingeError extends Error {
  override readonly name = "KeyhingeError";
  readonly code: ErrorCode;
  /** Whether the same call may succeed later, unchanged. */
  readonly retryable: boolean;
  /** How long the service asked us to wait, in milliseconds. */
  declare readonly retryAfter?: number;

  constructor(code: ErrorCode, message: string, options: KeyhingeErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: withoutSecrets(options.cause, 0) });
    this.code = code;
    this.retryable = options.retryable ?? TRANSIENT.has(code);
    if (options.retryAfter !== undefined) Object.assign(this, { retryAfter: options.retryAfter });
  }
}

/** Vendor errors hold the request, with its token and plaintext, so a cause is copied field by field. */
function withoutSecrets(cause: unknown, depth: number): Error {
  if (cause instanceof KeyhingeError) return cause;
  const source = Object(cause) as Record<string, unknown>;
  // JSON.parse, Headers and Node's checks of arguments quote what they failed on, which may be a key or a token.
  const quotesInput =
    source.name === "SyntaxError" ||
    source.code === "ERR_INVALID_ARG_TYPE" ||
    source.code === "ERR_INVALID_ARG_VALUE" ||
    (typeof source.message === "string" && source.message.includes("invalid header value"));
  const copy = new Error(typeof source.message === "string" && !quotesInput ? source.message : "");
  if (typeof source.name === "string") Object.defineProperty(copy, "name", { value: source.name });
  copy.stack = `${copy.name}: ${copy.message}`;
  for (const field of ["code", "status", "statusCode", "syscall"]) {
    const value = source[field];
    if (typeof value === "string" || typeof value === "number") Object.assign(copy, { [field]: value });
  }
  if (source.cause && depth < MAX_CAUSE_DEPTH) copy.cause = withoutSecrets(source.cause, depth + 1);
  return copy;
}

/** Whether `error` is a {@link KeyhingeError} with one of these codes. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): error is KeyhingeError {
  return error instanceof KeyhingeError && codes.includes(error.code);
}

/** Whether a backend could not be reached, or would not answer just now. */
export function isOutage(error: unknown): error is KeyhingeError {
  return hasCode(error, "UNAVAILABLE", "TIMEOUT", "THROTTLED");
}

/** The same failure in other words. Errors are shared between waiting callers, so none is ever edited. */
export function reworded(error: KeyhingeError, message: string): KeyhingeError {
  const { cause, retryable, retryAfter } = error;
  return new KeyhingeError(error.code, message, { cause, retryable, retryAfter });
}
