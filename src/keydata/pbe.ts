// Password-based encryption of ASN.1 structures: PBES2, PBES1, PKCS#12's schemes, and PEM's `DEK-Info`.
import { Element } from "./asn1.js";
import { type CbcCipher, cbcCipher, rc2 } from "./cbc.js";
import { damaged } from "./contents.js";
import { type Kdf, pbkdf1With, pbkdf2With, pkcs12With, scryptWith } from "./kdf.js";
import { CIPHERS, HMACS, OID, PBES1_SCHEMES, PKCS12_SCHEMES } from "./oids.js";
import type { PemBlock } from "./pem.js";
import { type DerivedKeys, type Locked, type Password, unsupportedProtection } from "./unlocker.js";

/** RFC 8018 writes RC2's strength as a version number. */
const RC2_BITS: Readonly<Record<number, number>> = { 160: 40, 120: 64, 58: 128 };

type Secrets = (password: Password, derived: DerivedKeys) => Promise<[key: Buffer, iv: Buffer]>;

/** `data`, encrypted under the scheme that an AlgorithmIdentifier names. What it opens to is a sequence. */
export function encryptedWith(algorithm: Element, data: Buffer): Locked<Buffer> {
  const oid = algorithm.at(0).oid();
  if (oid === OID.pbes2) return pbes2(algorithm.at(1), data);
  const [hash, pbes1Cipher] = PBES1_SCHEMES[oid] ?? [];
  const name = pbes1Cipher ?? PKCS12_SCHEMES[oid];
  if (!name) throw unsupportedProtection(`the scheme ${oid}`);
  const cipher = cbcCipher(name);
  const salt = algorithm.at(1).at(0).octets();
  const count = algorithm.at(1).at(1).number();
  if (hash) {
    const kdf = pbkdf1With(hash, salt, count);
    return locked(cipher, data, kdf.cost, async (password, derived) => {
      const both = await kdf.derive(password, 16, derived);
      return [both.subarray(0, 8), both.subarray(8)];
    });
  }
  const forKey = pkcs12With(["sha1", 64], "key", salt, count);
  const forIv = pkcs12With(["sha1", 64], "iv", salt, count);
  return locked(cipher, data, forKey.cost, async (password, derived) => [
    await forKey.derive(password, cipher.keyBytes, derived),
    await forIv.derive(password, cipher.blockBytes, derived),
  ]);
}

/** The key in a PEM block that has a `DEK-Info` header. */
export function encryptedPem(
  { cipher, iv }: NonNullable<PemBlock["encryption"]>,
  data: Buffer,
): Locked<Buffer> {
  return withOwnIv(cbcCipher(cipher.toLowerCase()), pbkdf1With("md5", iv.subarray(0, 8), 1), iv, data);
}

/** The derivation that an AlgorithmIdentifier names, and the length of key that it states, if any. */
export function readKdf(algorithm: Element): { kdf: Kdf; keyBytes: number | undefined } {
  const oid = algorithm.at(0).oid();
  if (oid !== OID.pbkdf2 && oid !== OID.scrypt) throw unsupportedProtection(`the derivation ${oid}`);
  const parameters = algorithm.at(1);
  const salt = parameters.at(0).octets();
  const number = (index: number): number => parameters.at(index).number();
  const optional = parameters.children.slice(oid === OID.scrypt ? 4 : 2);
  const keyBytes = optional.find(({ kind }) => kind === "integer")?.number();
  if (keyBytes !== undefined && (keyBytes < 1 || keyBytes > 128)) throw damaged("The key's encryption");
  if (oid === OID.scrypt) return { kdf: scryptWith(salt, number(1), number(2), number(3)), keyBytes };
  const prf = optional.find(({ kind }) => kind === "sequence");
  return { kdf: pbkdf2With(prf ? hashOfHmac(prf) : "sha1", salt, number(1)), keyBytes };
}

/** The hash of the HMAC that an AlgorithmIdentifier names. */
export function hashOfHmac(algorithm: Element): string {
  const oid = algorithm.at(0).oid();
  const hash = HMACS[oid];
  if (!hash) throw unsupportedProtection(`the HMAC ${oid}`);
  return hash;
}

function pbes2(parameters: Element, data: Buffer): Locked<Buffer> {
  const { kdf, keyBytes } = readKdf(parameters.at(0));
  const scheme = parameters.at(1);
  const oid = scheme.at(0).oid();
  if (oid === OID.rc2Cbc) {
    const bits = RC2_BITS[scheme.at(1).at(0).number()];
    if (!bits) throw unsupportedProtection("RC2 of an unusual strength");
    return withOwnIv(rc2(bits, keyBytes), kdf, scheme.at(1).at(1).octets(), data);
  }
  const name = CIPHERS[oid];
  if (!name) throw unsupportedProtection(`the cipher ${oid}`);
  return withOwnIv(cbcCipher(name), kdf, scheme.at(1).octets(), data);
}

function withOwnIv(cipher: CbcCipher, kdf: Kdf, iv: Buffer, data: Buffer): Locked<Buffer> {
  if (iv.length !== cipher.blockBytes) throw damaged("The key's encryption");
  return locked(cipher, data, kdf.cost, async (password, derived) => [
    await kdf.derive(password, cipher.keyBytes, derived),
    iv,
  ]);
}

function locked(cipher: CbcCipher, data: Buffer, cost: number, secrets: Secrets): Locked<Buffer> {
  // No password mends a broken block, so this must not be reported as a wrong one.
  if (data.length === 0 || data.length % cipher.blockBytes !== 0) throw damaged("The encrypted data");
  return {
    cost,
    async open(password, derived) {
      const plaintext = await cipher.decrypt(...(await secrets(password, derived)), data);
      // One wrong password in 256 leaves good padding.
      return plaintext && Element.isSequence(plaintext) ? plaintext : undefined;
    },
  };
}
