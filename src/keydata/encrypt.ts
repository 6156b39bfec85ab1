// Writes keys under a password, in forms that other tools read.
import { createCipheriv, type KeyObject, randomBytes } from "node:crypto";
import { type AsnType, Integer, Null, ObjectIdentifier, OctetString, Sequence } from "asn1js";
import { Element } from "./asn1.js";
import { identify } from "./identify.js";
import { encryptJwk, headerOf, member } from "./jwe.js";
import { pbkdf2With } from "./kdf.js";
import { OID } from "./oids.js";
import { writePem } from "./pem.js";
import { type DerivedKeys, spelled } from "./unlocker.js";

/** Node's own export does 2048, which a graphics card tries by the million each second. */
const ITERATIONS = 600_000;

const SALT_BYTES = 16;

/** What a key is encrypted under. Files that share all three cost one derivation. */
export interface Protection {
  password: string;
  salt: Buffer;
  derived: DerivedKeys;
}

/** An ENCRYPTED PRIVATE KEY block: PBES2 with PBKDF2-SHA-256 and AES-256-CBC. */
export async function encryptPrivateKey(
  key: KeyObject,
  { password, salt, derived }: Protection,
): Promise<string> {
  const secret = await pbkdf2With("sha256", salt, ITERATIONS).derive(spelled(password), 32, derived);
  const iv = randomBytes(16);
  const cipher = createCipheriv("aes-256-cbc", secret, iv);
  const plaintext = key.export({ type: "pkcs8", format: "der" });
  const ciphertext = Buffer.concat([cipher.update(plaintext), cipher.final()]);
  plaintext.fill(0);

  const sequence = (...value: AsnType[]): Sequence => new Sequence({ value });
  const octets = (valueHex: Buffer): OctetString => new OctetString({ valueHex });
  const algorithm = (value: string, parameters: AsnType): Sequence =>
    sequence(new ObjectIdentifier({ value }), parameters);
  const prf = algorithm(OID.hmacWithSha256, new Null());
  const kdf = algorithm(OID.pbkdf2, sequence(octets(salt), new Integer({ value: ITERATIONS }), prf));
  const scheme = algorithm(OID.pbes2, sequence(kdf, algorithm(OID.aes256Cbc, octets(iv))));
  return writePem("ENCRYPTED PRIVATE KEY", Buffer.from(sequence(scheme, octets(ciphertext)).toBER()));
}

/** A JWK as a compact JWE. */
export function encryptSecretKey(jwk: string, { password, salt, derived }: Protection): Promise<string> {
  return encryptJwk(jwk, spelled(password), salt, derived);
}

/** A salt for a new file. */
export function newSalt(): Buffer {
  return randomBytes(SALT_BYTES);
}

/** The salt of a file that was written here; undefined for one that another tool has rewritten. */
export function saltOf(text: string): Buffer | undefined {
  try {
    const found = identify(text);
    const der = found.format === "pem" ? found.blocks[0]?.bytes : undefined;
    const salt =
      found.format === "jwe"
        ? member(headerOf(found.json), "p2s")
        : der && Element.parse(der).at(0).at(1).at(0).at(1).at(0).octets();
    return salt?.length === SALT_BYTES ? salt : undefined;
  } catch {
    return undefined;
  }
}
