// The object identifiers of password-based encryption, and what Node calls the things that they name.
import type { BlockHash } from "./kdf.js";

const pkcs5 = (arc: number): string => `1.2.840.113549.1.5.${arc}`;
const nist = (arcs: string): string => `2.16.840.1.101.3.4.${arcs}`;

/** Those that are written or compared by name. */
export const OID = {
  pbkdf2: pkcs5(12),
  pbes2: pkcs5(13),
  pbmac1: pkcs5(14),
  scrypt: "1.3.6.1.4.1.11591.4.11",
  hmacWithSha256: "1.2.840.113549.2.9",
  aes256Cbc: nist("1.42"),
  rc2Cbc: "1.2.840.113549.3.2",
  data: "1.2.840.113549.1.7.1",
  signedData: "1.2.840.113549.1.7.2",
  encryptedData: "1.2.840.113549.1.7.6",
} as const;

type Table<Value> = Readonly<Record<string, Value>>;

/** The ciphers of PBES2. */
export const CIPHERS: Table<string> = {
  [nist("1.2")]: "aes-128-cbc",
  [nist("1.22")]: "aes-192-cbc",
  [OID.aes256Cbc]: "aes-256-cbc",
  "1.2.840.113549.3.7": "des-ede3-cbc",
  "1.3.14.3.2.7": "des-cbc",
  "1.2.392.200011.61.1.1.1.2": "camellia-128-cbc",
  "1.2.392.200011.61.1.1.1.3": "camellia-192-cbc",
  "1.2.392.200011.61.1.1.1.4": "camellia-256-cbc",
  "1.2.410.200046.1.1.2": "aria-128-cbc",
  "1.2.410.200046.1.1.7": "aria-192-cbc",
  "1.2.410.200046.1.1.12": "aria-256-cbc",
  "1.2.156.10197.1.104.2": "sm4-cbc",
};

/** The ciphers of PKCS#12's own schemes, which all derive with SHA-1. */
export const PKCS12_SCHEMES: Table<string> = {
  "1.2.840.113549.1.12.1.1": "rc4",
  "1.2.840.113549.1.12.1.2": "rc4-40",
  "1.2.840.113549.1.12.1.3": "des-ede3-cbc",
  "1.2.840.113549.1.12.1.4": "des-ede-cbc",
  "1.2.840.113549.1.12.1.5": "rc2-cbc",
  "1.2.840.113549.1.12.1.6": "rc2-40-cbc",
};

/** The schemes of PBES1. */
export const PBES1_SCHEMES: Table<readonly [hash: string, cipher: string]> = {
  [pkcs5(3)]: ["md5", "des-cbc"],
  [pkcs5(6)]: ["md5", "rc2-64-cbc"],
  [pkcs5(10)]: ["sha1", "des-cbc"],
  [pkcs5(11)]: ["sha1", "rc2-64-cbc"],
};

/** The hash of each HMAC. */
export const HMACS: Table<string> = {
  "1.2.840.113549.2.6": "md5",
  "1.2.840.113549.2.7": "sha1",
  "1.2.840.113549.2.8": "sha224",
  [OID.hmacWithSha256]: "sha256",
  "1.2.840.113549.2.10": "sha384",
  "1.2.840.113549.2.11": "sha512",
  "1.2.840.113549.2.12": "sha512-224",
  "1.2.840.113549.2.13": "sha512-256",
  [nist("2.13")]: "sha3-224",
  [nist("2.14")]: "sha3-256",
  [nist("2.15")]: "sha3-384",
  [nist("2.16")]: "sha3-512",
};

/** The hashes of a PKCS#12 MAC. */
export const HASHES: Table<BlockHash> = {
  "1.2.840.113549.2.5": ["md5", 64],
  "1.3.14.3.2.26": ["sha1", 64],
  [nist("2.1")]: ["sha256", 64],
  [nist("2.2")]: ["sha384", 128],
  [nist("2.3")]: ["sha512", 128],
  [nist("2.4")]: ["sha224", 64],
  [nist("2.5")]: ["sha512-224", 128],
  [nist("2.6")]: ["sha512-256", 128],
  [nist("2.7")]: ["sha3-224", 144],
  [nist("2.8")]: ["sha3-256", 136],
  [nist("2.9")]: ["sha3-384", 104],
  [nist("2.10")]: ["sha3-512", 72],
  "1.3.36.3.2.1": ["ripemd160", 64],
  "1.2.156.10197.1.401": ["sm3", 64],
  "1.3.6.1.4.1.1722.12.2.1.16": ["blake2b512", 128],
  "1.3.6.1.4.1.1722.12.2.2.8": ["blake2s256", 64],
};
