// One version of a key, read from its objects.
import type { KeyObject } from "node:crypto";
import { KeyhingeError } from "../../src/core/errors.js";
import { keyTypeOf } from "../../src/core/key-types.js";
import { storedWith } from "./certificates.js";
import { CKA, CKK, CKO, toBigInt } from "./cryptoki.js";
import { readId } from "./key-ids.js";
import { pinMissing } from "./login.js";
import { isKey, partnersOf, readCertificate, type TokenObject } from "./objects.js";
import { curvePublicKey, curveType, publicKeyOf, rsaPublicKey } from "./public-keys.js";
import type { AttributeValues, KeyHandle, Session } from "./session.js";

/** The attributes that permit each use, by class of object. */
export const USES: Readonly<Record<number, readonly number[]>> = {
  [CKO.PUBLIC_KEY]: [CKA.VERIFY, CKA.ENCRYPT, CKA.WRAP],
  [CKO.PRIVATE_KEY]: [CKA.SIGN, CKA.SIGN_RECOVER, CKA.DECRYPT, CKA.UNWRAP, CKA.DERIVE],
  [CKO.SECRET_KEY]: [CKA.SIGN, CKA.VERIFY, CKA.ENCRYPT, CKA.DECRYPT, CKA.WRAP, CKA.UNWRAP, CKA.DERIVE],
};

const HMAC_TYPES: readonly number[] = [CKK.GENERIC_SECRET, CKK.SHA256_HMAC, CKK.SHA384_HMAC, CKK.SHA512_HMAC];

/** One version of a key. Without a private key, the object is a public key or a certificate. */
export interface TokenKey extends TokenObject, KeyHandle {
  readonly version: string;
  readonly type: string;
  readonly publicKey: KeyObject | undefined;
  /** Those of {@link USES} that are set. A disabled key has none. */
  readonly uses: ReadonlySet<number>;
  /** Undefined if the key does not restrict them. */
  readonly allowedMechanisms: readonly number[] | undefined;
}

/** Reads what is needed to use an object. */
export async function readKey(session: Session, object: TokenObject): Promise<TokenKey> {
  const version = String(readId(object.id).version);
  const key =
    object.objectClass === CKO.CERTIFICATE
      ? await fromCertificate(session, object)
      : await fromKeyObject(session, object);
  // What an RSA key can decrypt shows only after a login, and a description must not leave that out.
  const mayDecrypt =
    object.objectClass === CKO.CERTIFICATE || key.uses.has(CKA.ENCRYPT) || key.uses.has(CKA.WRAP);
  if (!session.loggedIn && key.type.startsWith("rsa-") && mayDecrypt) throw pinMissing();
  return { ...object, version, ...key };
}

type Facts = Omit<TokenKey, keyof TokenObject | "version">;

async function fromCertificate(session: Session, object: TokenObject): Promise<Facts> {
  const publicKey = publicKeyOf(await readCertificate(session, object.handle));
  if (!publicKey) {
    throw new KeyhingeError(
      "INVALID_KEY_DATA",
      "The certificate cannot be read. Write it to the token again.",
    );
  }
  const uses = new Set([CKA.VERIFY]);
  return {
    type: keyTypeOf(publicKey),
    publicKey,
    uses,
    alwaysAuthenticate: false,
    allowedMechanisms: undefined,
  };
}

async function fromKeyObject(session: Session, object: TokenObject): Promise<Facts> {
  const possible = USES[object.objectClass] ?? [];
  const ofPrivateKeys = object.objectClass === CKO.PRIVATE_KEY ? [CKA.ALWAYS_AUTHENTICATE] : [];
  const values = await session.read(object.handle, [...possible, ...ofPrivateKeys]);
  // Read apart, since most tokens lack it.
  const allowed = (await session.read(object.handle, [CKA.ALLOWED_MECHANISMS])).get(CKA.ALLOWED_MECHANISMS);
  return {
    ...(await readMaterial(session, object)),
    // A key that does not say whether it signs is not disabled: the token will decide.
    uses: new Set(possible.filter((use) => values.isSet(use) || (use === CKA.SIGN && !values.get(use)))),
    alwaysAuthenticate: values.isSet(CKA.ALWAYS_AUTHENTICATE),
    allowedMechanisms: allowed?.length ? splitNumbers(allowed, object.handle.length) : undefined,
  };
}

/** The type of a key object, such as `rsa-2048`, from its own attributes. Undefined if it is none that we know. */
export async function readType(session: Session, { handle }: TokenObject): Promise<string | undefined> {
  const read = (type: number): Promise<AttributeValues> => session.read(handle, [type]);
  const keyType = (await read(CKA.KEY_TYPE)).number(CKA.KEY_TYPE) ?? -1;
  if (keyType === CKK.EC || keyType === CKK.EC_EDWARDS)
    return curveType((await read(CKA.EC_PARAMS)).get(CKA.EC_PARAMS));
  if (keyType === CKK.RSA) {
    const modulus = (await read(CKA.MODULUS)).get(CKA.MODULUS);
    return modulus?.length ? `rsa-${BigInt(`0x${modulus.toString("hex")}`).toString(2).length}` : "rsa";
  }
  if (keyType !== CKK.AES && !HMAC_TYPES.includes(keyType)) return undefined;
  const bytes = (await read(CKA.VALUE_LEN)).number(CKA.VALUE_LEN);
  return bytes ? `${keyType === CKK.AES ? "aes" : "hmac"}-${8 * bytes}` : undefined;
}

async function readMaterial(
  session: Session,
  object: TokenObject,
): Promise<Pick<TokenKey, "type" | "publicKey">> {
  const type = await readType(session, object);
  if (type?.startsWith("rsa")) {
    const publicKey = await findPublicKey(session, object, [CKA.MODULUS, CKA.PUBLIC_EXPONENT], rsaPublicKey);
    if (publicKey) return { type: keyTypeOf(publicKey), publicKey };
    throw new KeyhingeError(
      "UNSUPPORTED",
      "The token does not show this RSA key's public half. Store its public key or certificate under the same id.",
    );
  }
  if (!type) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      "The key's type is not one that keyhinge knows. Use RSA, P-256, P-384, P-521, secp256k1, Ed25519, AES or HMAC.",
    );
  }
  if (object.objectClass === CKO.SECRET_KEY) return { type, publicKey: undefined };
  const decode = (values: AttributeValues): KeyObject | undefined =>
    curvePublicKey(type, values.get(CKA.EC_POINT));
  return { type, publicKey: await findPublicKey(session, object, [CKA.EC_POINT], decode) };
}

/** From the object itself, or else its public key object, or else its certificate. */
async function findPublicKey(
  session: Session,
  object: TokenObject,
  types: number[],
  decode: (values: AttributeValues) => KeyObject | undefined,
): Promise<KeyObject | undefined> {
  const own = decode(await session.read(object.handle, types));
  if (own || !isKey(object)) return own;
  const [partner] = await partnersOf(session, object, CKO.PUBLIC_KEY);
  const paired = partner && decode(await session.read(partner.handle, types));
  if (paired) return paired;
  // Some tools store the whole chain under the key's id.
  const certificates = await storedWith(session, object);
  return publicKeyOf(certificates.find((certificate) => !certificate.ca) ?? certificates[0]);
}

function splitNumbers(bytes: Buffer, size: number): number[] {
  return Array.from({ length: Math.floor(bytes.length / size) }, (_, index) =>
    Number(toBigInt(bytes.subarray(index * size, (index + 1) * size))),
  );
}
