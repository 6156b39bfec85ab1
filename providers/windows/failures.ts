// What Windows's error codes mean.
import { type ErrorCode, KeyhingeError } from "../../src/core/errors.js";
import { NativeFailure } from "./native.js";

const ERROR_FILE_NOT_FOUND = 0x2;
const ERROR_ACCESS_DENIED = 0x5;
const ERROR_INVALID_HANDLE = 0x6;
const ERROR_NOT_SUPPORTED = 0x32;
const ERROR_INVALID_PARAMETER = 0x57;
const ERROR_CANCELLED = 0x4c7;
const NTE_BAD_KEY = 0x80090003;
const NTE_BAD_LEN = 0x80090004;
const NTE_BAD_DATA = 0x80090005;
const NTE_BAD_ALGID = 0x80090008;
const NTE_BAD_FLAGS = 0x80090009;
const NTE_NO_KEY = 0x8009000d;
const NTE_PERM = 0x80090010;
const NTE_NOT_FOUND = 0x80090011;
const NTE_BAD_PUBLIC_KEY = 0x80090015;
const NTE_BAD_KEYSET = 0x80090016;
const NTE_KEYSET_NOT_DEF = 0x80090019;
const NTE_PROV_DLL_NOT_FOUND = 0x8009001e;
const NTE_FAIL = 0x80090020;
const NTE_SILENT_CONTEXT = 0x80090022;
const NTE_INVALID_HANDLE = 0x80090026;
const NTE_INVALID_PARAMETER = 0x80090027;
const NTE_NOT_SUPPORTED = 0x80090029;
const NTE_DECRYPTION_FAILURE = 0x8009002c;
const NTE_INTERNAL_ERROR = 0x8009002d;
const NTE_UI_REQUIRED = 0x8009002e;
const NTE_DEVICE_NOT_READY = 0x80090030;
const NTE_AUTHENTICATION_IGNORED = 0x80090031;
const NTE_INCORRECT_PASSWORD = 0x80090033;
const NTE_DEVICE_NOT_FOUND = 0x80090035;
const NTE_USER_CANCELLED = 0x80090036;
const CRYPT_E_NO_KEY_PROPERTY = 0x8009200b;
const SCARD_E_CANCELLED = 0x80100002;
const SCARD_E_NO_SMARTCARD = 0x8010000c;
const SCARD_E_READER_UNAVAILABLE = 0x80100017;
const SCARD_E_NO_SERVICE = 0x8010001d;
const SCARD_E_UNSUPPORTED_FEATURE = 0x80100022;
const SCARD_E_INVALID_CHV = 0x8010002a;
const SCARD_E_NO_READERS_AVAILABLE = 0x8010002e;
const SCARD_W_RESET_CARD = 0x80100068;
const SCARD_W_REMOVED_CARD = 0x80100069;
const SCARD_W_SECURITY_VIOLATION = 0x8010006a;
const SCARD_W_WRONG_CHV = 0x8010006b;
const SCARD_W_CHV_BLOCKED = 0x8010006c;
const SCARD_W_CANCELLED_BY_USER = 0x8010006e;
const SCARD_W_CARD_NOT_AUTHENTICATED = 0x8010006f;
const STATUS_INVALID_PARAMETER = 0xc000000d;
const STATUS_DATA_ERROR = 0xc000003e;

/** The key wants a PIN or consent. */
export const NEEDS_USER = [
  NTE_SILENT_CONTEXT,
  NTE_UI_REQUIRED,
  SCARD_W_SECURITY_VIOLATION,
  SCARD_W_CARD_NOT_AUTHENTICATED,
];
/** The PIN has been tried, and is wrong. */
export const WRONG_PIN = [SCARD_W_WRONG_CHV, SCARD_E_INVALID_CHV, NTE_INCORRECT_PASSWORD];
/** The handle has outlived the card's insertion, or the key service. */
export const STALE = [SCARD_W_RESET_CARD, SCARD_W_REMOVED_CARD, NTE_INVALID_HANDLE, ERROR_INVALID_HANDLE];
/** The provider lacks this hash. */
export const UNKNOWN_HASH = [NTE_BAD_ALGID];
/** There is no such store. */
export const NO_STORE = [ERROR_FILE_NOT_FOUND];
/** The provider cannot do this with this key. */
export const CANNOT = [
  NTE_NOT_SUPPORTED,
  NTE_BAD_ALGID,
  NTE_BAD_FLAGS,
  NTE_BAD_KEY,
  NTE_INVALID_PARAMETER,
  ERROR_NOT_SUPPORTED,
  SCARD_E_UNSUPPORTED_FEATURE,
];
/** How providers say that a ciphertext does not open. */
export const UNDECRYPTABLE = [
  NTE_BAD_DATA,
  NTE_BAD_LEN,
  NTE_DECRYPTION_FAILURE,
  NTE_INVALID_PARAMETER,
  NTE_FAIL,
  NTE_INTERNAL_ERROR,
  ERROR_INVALID_PARAMETER,
  STATUS_INVALID_PARAMETER,
  STATUS_DATA_ERROR,
];
/** A key that was made for signing refuses to decrypt in these words too. */
export const NOT_PERMITTED = [NTE_PERM, NTE_NO_KEY];

const MEANINGS: readonly [codes: readonly number[], code: ErrorCode, words: string][] = [
  [CANNOT, "UNSUPPORTED", "The key's provider cannot do this. Try another algorithm"],
  [
    [ERROR_ACCESS_DENIED, NTE_PERM],
    "PERMISSION_DENIED",
    'This account may not use the store or the key. Grant it Read under "Manage Private Keys" in certlm.msc',
  ],
  [
    [NTE_BAD_KEYSET],
    "PERMISSION_DENIED",
    'The private key is missing, or this account may not read it. Grant it Read under "Manage Private Keys" in certlm.msc, or import the key again',
  ],
  [
    [CRYPT_E_NO_KEY_PROPERTY, NTE_NO_KEY, NTE_NOT_FOUND],
    "NOT_FOUND",
    "The certificate has no private key here. Import the PFX file, or link the key with certutil -repairstore",
  ],
  [
    [NTE_BAD_PUBLIC_KEY],
    "CERTIFICATE_MISMATCH",
    "The certificate is linked to another private key. Import the PFX file again",
  ],
  [
    [NTE_KEYSET_NOT_DEF, NTE_PROV_DLL_NOT_FOUND],
    "MISSING_DEPENDENCY",
    "The key's provider is not installed. Install the vendor's driver",
  ],
  [
    NEEDS_USER,
    "BAD_PASSWORD",
    "The key wants a PIN or consent. Give the PIN in password-env or the password option, or allow a dialog",
  ],
  [
    WRONG_PIN,
    "BAD_PASSWORD",
    "The PIN was refused, and is not sent again, since that could lock the card. Correct it",
  ],
  [
    [SCARD_W_CHV_BLOCKED, NTE_AUTHENTICATION_IGNORED],
    "BAD_PASSWORD",
    "The PIN is locked. Unblock it with the vendor's tool",
  ],
  [
    [ERROR_CANCELLED, NTE_USER_CANCELLED, SCARD_E_CANCELLED, SCARD_W_CANCELLED_BY_USER],
    "ABORTED",
    "The dialog was cancelled. Try again, and confirm it",
  ],
  [
    [
      ...STALE,
      SCARD_E_NO_SMARTCARD,
      SCARD_E_READER_UNAVAILABLE,
      SCARD_E_NO_SERVICE,
      SCARD_E_NO_READERS_AVAILABLE,
    ],
    "UNAVAILABLE",
    "The card cannot be reached. Insert it; over Remote Desktop, only the client's readers are seen",
  ],
  [[NTE_DEVICE_NOT_READY, NTE_DEVICE_NOT_FOUND], "UNAVAILABLE", "The key's device is not ready. Check it"],
];

/** Whether a function failed with one of these codes. A system error may come dressed as an `HRESULT`. */
export function failedWith(error: unknown, codes: readonly number[]): boolean {
  if (!(error instanceof NativeFailure)) return false;
  return codes.includes(error.code >>> 16 === 0x8007 ? error.code & 0xffff : error.code);
}

/** A function's failure as a `KeyhingeError`. Anything else is passed on as it is. */
export function translate(error: unknown): unknown {
  if (!(error instanceof NativeFailure)) return error;
  const [, code, words] = MEANINGS.find(([codes]) => failedWith(error, codes)) ?? [
    [],
    "UNAVAILABLE",
    "Windows reported a failure. Look its code up with certutil -error",
  ];
  return new KeyhingeError(code, `${words} (${error.message}).`, { cause: error });
}
