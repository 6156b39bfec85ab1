// The part of PKCS#11, as pkcs11js presents it, that this backend uses. Names are the standard's.
import { endianness } from "node:os";

/** A slot, session or object: a `CK_ULONG` in the machine's byte order. */
export type Handle = Buffer;

/** Attribute values by type. One that is undefined is left out. */
export type Template = Readonly<Record<number, number | boolean | string | Buffer | undefined>>;

/** A mechanism. pkcs11js lays out the parameter's structure for the platform. */
export interface Mechanism {
  mechanism: number;
  parameter?: Record<string, number | Buffer>;
}

type Attributes = { type: number; value?: Template[number] }[];

/** A version number of a library. */
export interface VersionNumber {
  major: number;
  minor: number;
}

/** `CK_TOKEN_INFO`. Text is padded with spaces. */
export interface TokenInfo {
  label: string;
  manufacturerID: string;
  model: string;
  serialNumber: string;
  flags: number;
  maxSessionCount: number;
  maxRwSessionCount: number;
  maxPinLen: number;
}

/** The methods of pkcs11js's `PKCS11`. Those that end in `Async` run on Node's thread pool. */
export interface Cryptoki {
  load(path: string): void;
  C_Initialize(options: { flags: number }): void;
  C_Finalize(): void;
  C_GetInfo(): { manufacturerID: string; libraryDescription: string; libraryVersion: VersionNumber };
  C_GetSlotList(tokenPresent: boolean): Handle[];
  C_GetSlotInfo(slot: Handle): { slotDescription: string; manufacturerID: string; flags: number };
  C_GetTokenInfo(slot: Handle): TokenInfo;
  C_GetMechanismList(slot: Handle): number[];
  C_OpenSession(slot: Handle, flags: number): Handle;
  C_CloseSession(session: Handle): void;
  C_GetSessionInfo(session: Handle): { state: number };
  C_Login(session: Handle, userType: number, pin: string): void;
  C_FindObjectsInit(session: Handle, template: Attributes): void;
  C_FindObjects(session: Handle, most: number): Handle[];
  C_FindObjectsFinal(session: Handle): void;
  C_GetAttributeValue(session: Handle, object: Handle, types: Attributes): { type: number; value?: Buffer }[];
  C_SetAttributeValue(session: Handle, object: Handle, template: Attributes): void;
  C_CreateObject(session: Handle, template: Attributes): Handle;
  C_DestroyObject(session: Handle, object: Handle): void;
  C_SignInit(session: Handle, mechanism: Mechanism, key: Handle): void;
  C_SignAsync(session: Handle, input: Buffer, output: Buffer): Promise<Buffer>;
  C_EncryptInit(session: Handle, mechanism: Mechanism, key: Handle): void;
  C_EncryptAsync(session: Handle, input: Buffer, output: Buffer): Promise<Buffer>;
  C_DecryptInit(session: Handle, mechanism: Mechanism, key: Handle): void;
  C_DecryptAsync(session: Handle, input: Buffer, output: Buffer): Promise<Buffer>;
  C_WrapKey(session: Handle, mechanism: Mechanism, wrapping: Handle, key: Handle, output: Buffer): Buffer;
  C_UnwrapKey(
    session: Handle,
    mechanism: Mechanism,
    key: Handle,
    input: Buffer,
    template: Attributes,
  ): Handle;
  C_GenerateKeyAsync(session: Handle, mechanism: Mechanism, template: Attributes): Promise<Handle>;
  C_GenerateKeyPairAsync(
    session: Handle,
    mechanism: Mechanism,
    publicTemplate: Attributes,
    privateTemplate: Attributes,
  ): Promise<{ publicKey: Handle; privateKey: Handle }>;
}

/** The package pkcs11js. */
export interface Pkcs11js {
  PKCS11: new () => Cryptoki;
}

/** A loaded module, in this process or another. */
export interface Binding {
  call<Name extends keyof Cryptoki>(
    name: Name,
    ...args: Parameters<Cryptoki[Name]>
  ): Promise<Awaited<ReturnType<Cryptoki[Name]>>>;
  /** Ends the module's process, with any calls that are stuck in it. Absent if that process is ours. */
  kill?(): void;
}

/** A template as pkcs11js takes it. */
export function attributesOf(template: Template): Attributes {
  return Object.entries(template).flatMap(([type, value]) =>
    value === undefined ? [] : { type: Number(type), value },
  );
}

/** A `CK_ULONG`, which has 4 bytes on Windows and on 32-bit systems, and 8 elsewhere. */
export function toBigInt(bytes: Buffer): bigint {
  const bigEndian = endianness() === "BE" ? bytes : Buffer.from(bytes).reverse();
  return BigInt(`0x0${bigEndian.toString("hex")}`);
}

/** Attribute types. */
export const CKA = {
  CLASS: 0x0,
  TOKEN: 0x1,
  PRIVATE: 0x2,
  LABEL: 0x3,
  APPLICATION: 0x10,
  VALUE: 0x11,
  CERTIFICATE_TYPE: 0x80,
  ISSUER: 0x81,
  SERIAL_NUMBER: 0x82,
  KEY_TYPE: 0x100,
  SUBJECT: 0x101,
  ID: 0x102,
  SENSITIVE: 0x103,
  ENCRYPT: 0x104,
  DECRYPT: 0x105,
  WRAP: 0x106,
  UNWRAP: 0x107,
  SIGN: 0x108,
  SIGN_RECOVER: 0x109,
  VERIFY: 0x10a,
  DERIVE: 0x10c,
  MODULUS: 0x120,
  MODULUS_BITS: 0x121,
  PUBLIC_EXPONENT: 0x122,
  PRIVATE_EXPONENT: 0x123,
  PRIME_1: 0x124,
  PRIME_2: 0x125,
  EXPONENT_1: 0x126,
  EXPONENT_2: 0x127,
  COEFFICIENT: 0x128,
  VALUE_LEN: 0x161,
  EXTRACTABLE: 0x162,
  EC_PARAMS: 0x180,
  EC_POINT: 0x181,
  ALWAYS_AUTHENTICATE: 0x202,
  ALLOWED_MECHANISMS: 0x40000600,
} as const;

/** Object classes. */
export const CKO = { DATA: 0, CERTIFICATE: 1, PUBLIC_KEY: 2, PRIVATE_KEY: 3, SECRET_KEY: 4 } as const;

/** Key types. */
export const CKK = {
  RSA: 0x0,
  EC: 0x3,
  GENERIC_SECRET: 0x10,
  AES: 0x1f,
  SHA256_HMAC: 0x2b,
  SHA384_HMAC: 0x2c,
  SHA512_HMAC: 0x2d,
  EC_EDWARDS: 0x40,
} as const;

/** Mechanisms. */
export const CKM = {
  RSA_PKCS_KEY_PAIR_GEN: 0x0,
  RSA_PKCS: 0x1,
  RSA_PKCS_OAEP: 0x9,
  RSA_PKCS_PSS: 0xd,
  SHA_1: 0x220,
  SHA256: 0x250,
  SHA256_HMAC: 0x251,
  SHA384: 0x260,
  SHA384_HMAC: 0x261,
  SHA512: 0x270,
  SHA512_HMAC: 0x271,
  GENERIC_SECRET_KEY_GEN: 0x350,
  EC_KEY_PAIR_GEN: 0x1040,
  ECDSA: 0x1041,
  EC_EDWARDS_KEY_PAIR_GEN: 0x1055,
  EDDSA: 0x1057,
  AES_KEY_GEN: 0x1080,
  AES_GCM: 0x1087,
  AES_KEY_WRAP: 0x2109,
} as const;

/** Flags of `C_Initialize`, slots, tokens and sessions. */
export const CKF = {
  OS_LOCKING_OK: 0x2,
  TOKEN_PRESENT: 0x1,
  REMOVABLE_DEVICE: 0x2,
  WRITE_PROTECTED: 0x2,
  LOGIN_REQUIRED: 0x4,
  PROTECTED_AUTHENTICATION_PATH: 0x100,
  TOKEN_INITIALIZED: 0x400,
  USER_PIN_FINAL_TRY: 0x20000,
  USER_PIN_LOCKED: 0x40000,
  RW_SESSION: 0x2,
  SERIAL_SESSION: 0x4,
} as const;

/** Who logs in. */
export const CKU = { USER: 1, CONTEXT_SPECIFIC: 2 } as const;

/** The states of a session whose user is logged in. */
export const CKS = { RO_USER_FUNCTIONS: 1, RW_USER_FUNCTIONS: 3 } as const;
