// What a module's return values mean: for recovery, and for the caller.
import { type ErrorCode, KeyhingeError } from "../../src/core/errors.js";

const RESULT = /^CKR_([A-Z0-9_]+)/;

/** The name of the return value behind an error of pkcs11js, without `CKR_`. */
export function resultOf(error: unknown): string | undefined {
  return error instanceof KeyhingeError ? undefined : RESULT.exec((error as Error)?.message ?? "")?.[1];
}

/** Whether a call failed with one of these return values. */
export function failedWith(error: unknown, ...results: readonly string[]): boolean {
  return results.includes(resultOf(error) ?? "");
}

/** An error like the module's own, for a state that we notice before it does. */
export function moduleFailure(result: string): Error {
  return new Error(`CKR_${result}`);
}

/** The session or the token was gone before the call did anything. */
export const GONE: readonly string[] = [
  "SESSION_HANDLE_INVALID",
  "SESSION_CLOSED",
  "DEVICE_REMOVED",
  "TOKEN_NOT_PRESENT",
  "TOKEN_NOT_RECOGNIZED",
  "SLOT_ID_INVALID",
  "CRYPTOKI_NOT_INITIALIZED",
];

/** Sessions, the login or cached handles can no longer be relied on. Connecting afresh may cure it. */
export const OUT_OF_STEP: readonly string[] = [
  ...GONE,
  "DEVICE_ERROR",
  "USER_NOT_LOGGED_IN",
  "OPERATION_ACTIVE",
  "OPERATION_NOT_INITIALIZED",
  "OBJECT_HANDLE_INVALID",
  "KEY_HANDLE_INVALID",
  "WRAPPING_KEY_HANDLE_INVALID",
  "UNWRAPPING_KEY_HANDLE_INVALID",
];

/** The token cannot do what was asked, and will not next time. */
export const CANNOT: readonly string[] = [
  "MECHANISM_INVALID",
  "MECHANISM_PARAM_INVALID",
  "ARGUMENTS_BAD",
  "FUNCTION_NOT_SUPPORTED",
  "KEY_FUNCTION_NOT_PERMITTED",
  "KEY_TYPE_INCONSISTENT",
  "KEY_SIZE_RANGE",
  "CURVE_NOT_SUPPORTED",
  "DOMAIN_PARAMS_INVALID",
  "TEMPLATE_INCONSISTENT",
  "TEMPLATE_INCOMPLETE",
  "ATTRIBUTE_TYPE_INVALID",
  "ATTRIBUTE_VALUE_INVALID",
  "ATTRIBUTE_SENSITIVE",
  "KEY_NOT_WRAPPABLE",
  "KEY_UNEXTRACTABLE",
];

/** How tokens say that a ciphertext does not open. pkcs11js calls every code of PKCS#11 3 vendor-defined. */
export const UNDECRYPTABLE: readonly string[] = [
  "ENCRYPTED_DATA_INVALID",
  "ENCRYPTED_DATA_LEN_RANGE",
  "WRAPPED_KEY_INVALID",
  "WRAPPED_KEY_LEN_RANGE",
  "DATA_INVALID",
  "DATA_LEN_RANGE",
  "SIGNATURE_INVALID",
  "GENERAL_ERROR",
  "FUNCTION_FAILED",
  "VENDOR_DEFINED",
];

const MEANINGS: readonly [results: readonly string[], code: ErrorCode, words: string][] = [
  [GONE, "UNAVAILABLE", "The token went away. Insert it, or check the connection to it"],
  [CANNOT, "UNSUPPORTED", "The token cannot do this with this key. Try another algorithm or key type"],
  [["USER_NOT_LOGGED_IN"], "UNAUTHENTICATED", "The token does not count us as logged in. Check its policy"],
  [["PIN_EXPIRED"], "BAD_PASSWORD", "The PIN has expired. Change it with the vendor's tool"],
  [["USER_PIN_NOT_INITIALIZED"], "BAD_PASSWORD", "The token has no user PIN. Set one with the vendor's tool"],
  [
    ["TOKEN_WRITE_PROTECTED", "SESSION_READ_ONLY", "ATTRIBUTE_READ_ONLY", "ACTION_PROHIBITED"],
    "PERMISSION_DENIED",
    "The token does not let its user make this change. Use the vendor's tool",
  ],
  [
    ["FUNCTION_CANCELED", "FUNCTION_REJECTED", "CANCEL"],
    "ABORTED",
    "The request was declined at the token or in its application. Try again, and approve it",
  ],
  [["DEVICE_MEMORY"], "LIMIT_EXCEEDED", "The token is full. Delete keys that are no longer needed"],
  [["DATA_LEN_RANGE"], "LIMIT_EXCEEDED", "The token does not take input of this length. Send less"],
  [["SESSION_COUNT"], "THROTTLED", "The token has no session to spare. Close other programs that use it"],
];

/** A module's failure as a `KeyhingeError`. Anything else is passed on as it is. */
export function translate(error: unknown): unknown {
  const result = resultOf(error);
  if (!result) return error;
  const [, code, words] = MEANINGS.find(([results]) => results.includes(result)) ?? [
    [],
    "UNAVAILABLE",
    "The token failed. Check the module's log",
  ];
  return new KeyhingeError(code, `${words} (CKR_${result}).`, { cause: error });
}

/** For `catch`: swallows these return values, and no others. */
export function ignoring(...results: readonly string[]): (error: unknown) => undefined {
  return (error) => {
    if (!failedWith(error, ...results)) throw error;
    return undefined;
  };
}
