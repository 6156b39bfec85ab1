// The attributes of the objects that are made.
import type { KeyObject, X509Certificate } from "node:crypto";
import { KeyhingeError } from "../../src/core/errors.js";
import { hasMorePrimes } from "../../src/keydata/rsa-primes.js";
import { CKA, CKK, CKM, CKO, type Template } from "./cryptoki.js";
import { USES } from "./keys.js";
import { keyBytes } from "./mechanisms.js";
import { TOKEN_CURVES, wrapPoint } from "./public-keys.js";

const CKC_X_509 = 0;
const F4 = Buffer.of(1, 0, 1);

/** What each use of a private key asks of its public key. */
const PUBLIC_USE: Readonly<Record<number, number>> = {
  [CKA.SIGN]: CKA.VERIFY,
  [CKA.DECRYPT]: CKA.ENCRYPT,
  [CKA.UNWRAP]: CKA.WRAP,
};

/** A version that is to be made. */
export interface Blueprint {
  readonly label: string;
  readonly id: Buffer;
  readonly type: string;
  /** The uses of its private or secret key. */
  readonly uses: ReadonlySet<number>;
  readonly alwaysAuthenticate?: boolean;
}

/** How the token makes a key of a type. */
export function familyOf(type: string): { keyType: number; generator: number; secret: boolean } {
  if (type.startsWith("rsa-"))
    return { keyType: CKK.RSA, generator: CKM.RSA_PKCS_KEY_PAIR_GEN, secret: false };
  if (type.startsWith("ec-")) return { keyType: CKK.EC, generator: CKM.EC_KEY_PAIR_GEN, secret: false };
  if (type === "ed25519")
    return { keyType: CKK.EC_EDWARDS, generator: CKM.EC_EDWARDS_KEY_PAIR_GEN, secret: false };
  if (type.startsWith("aes-")) return { keyType: CKK.AES, generator: CKM.AES_KEY_GEN, secret: true };
  return { keyType: CKK.GENERIC_SECRET, generator: CKM.GENERIC_SECRET_KEY_GEN, secret: true };
}

/** The uses of a private or secret key that signs, encrypts, or both. */
export function usesFor(type: string, usages: readonly ("sign" | "encrypt")[]): Set<number> {
  const byUsage = familyOf(type).secret
    ? { sign: [CKA.SIGN, CKA.VERIFY], encrypt: [CKA.ENCRYPT, CKA.DECRYPT, CKA.WRAP, CKA.UNWRAP] }
    : { sign: [CKA.SIGN], encrypt: [CKA.DECRYPT, CKA.UNWRAP] };
  return new Set(usages.flatMap((usage) => byUsage[usage]));
}

/** The uses of the public key that goes with a private key's. */
export function publicUses(uses: ReadonlySet<number>): Set<number> {
  return new Set([...uses].flatMap((use) => PUBLIC_USE[use] ?? []));
}

/** Every use is spelled out, because tokens permit by default whatever is not mentioned. */
function keyTemplate(
  { label, id, type }: Blueprint,
  objectClass: number,
  uses: ReadonlySet<number>,
): Template {
  const isPublic = objectClass === CKO.PUBLIC_KEY;
  return {
    [CKA.CLASS]: objectClass,
    [CKA.KEY_TYPE]: familyOf(type).keyType,
    [CKA.TOKEN]: true,
    [CKA.PRIVATE]: !isPublic,
    [CKA.LABEL]: label,
    [CKA.ID]: id,
    ...Object.fromEntries((USES[objectClass] ?? []).map((use) => [use, uses.has(use)])),
    ...(!isPublic && { [CKA.SENSITIVE]: true, [CKA.EXTRACTABLE]: false }),
  };
}

function bases(blueprint: Blueprint): { secret: Template; private: Template; public: Template } {
  const { uses, alwaysAuthenticate } = blueprint;
  return {
    secret: keyTemplate(blueprint, CKO.SECRET_KEY, uses),
    private: {
      ...keyTemplate(blueprint, CKO.PRIVATE_KEY, uses),
      ...(alwaysAuthenticate && { [CKA.ALWAYS_AUTHENTICATE]: true }),
    },
    public: keyTemplate(blueprint, CKO.PUBLIC_KEY, publicUses(uses)),
  };
}

function curveParameters(type: string): Template {
  return { [CKA.EC_PARAMS]: Buffer.from(TOKEN_CURVES[type]?.parameters[0] ?? "", "hex") };
}

/** For generating a secret key. */
export function secretTemplate(blueprint: Blueprint): Template {
  return { ...bases(blueprint).secret, [CKA.VALUE_LEN]: keyBytes(blueprint.type) };
}

/** For generating a key pair. */
export function pairTemplates(blueprint: Blueprint): [publicKey: Template, privateKey: Template] {
  const { type } = blueprint;
  const base = bases(blueprint);
  const shape = type.startsWith("rsa-")
    ? { [CKA.MODULUS_BITS]: 8 * keyBytes(type), [CKA.PUBLIC_EXPONENT]: F4 }
    : curveParameters(type);
  return [{ ...base.public, ...shape }, base.private];
}

/** The objects of an imported key. The private key is last: the key exists once that does. */
export function importTemplates(blueprint: Blueprint, key: KeyObject): Template[] {
  const base = bases(blueprint);
  if (key.type === "secret") return [{ ...base.secret, [CKA.VALUE]: key.export() }];
  const jwk = key.export({ format: "jwk" });
  const part = (name: "n" | "e" | "d" | "p" | "q" | "dp" | "dq" | "qi" | "x" | "y"): Buffer =>
    Buffer.from(jwk[name] ?? "", "base64url");
  if (jwk.kty === "RSA") {
    // A token takes the numbers on trust.
    if (hasMorePrimes(part("n"), part("p"), part("q")))
      throw new KeyhingeError(
        "UNSUPPORTED",
        "Tokens hold no RSA key of more than two primes. Use another key.",
      );
    const open = { [CKA.MODULUS]: part("n"), [CKA.PUBLIC_EXPONENT]: part("e") };
    const secret = {
      [CKA.PRIVATE_EXPONENT]: part("d"),
      [CKA.PRIME_1]: part("p"),
      [CKA.PRIME_2]: part("q"),
      [CKA.EXPONENT_1]: part("dp"),
      [CKA.EXPONENT_2]: part("dq"),
      [CKA.COEFFICIENT]: part("qi"),
    };
    return [
      { ...base.public, ...open },
      { ...base.private, ...open, ...secret },
    ];
  }
  const point = jwk.kty === "EC" ? Buffer.concat([Buffer.of(4), part("x"), part("y")]) : part("x");
  const curve = curveParameters(blueprint.type);
  return [
    { ...base.public, ...curve, [CKA.EC_POINT]: wrapPoint(point) },
    { ...base.private, ...curve, [CKA.VALUE]: part("d") },
  ];
}

/** A certificate object. Other programs find it by its names, which must be its own bytes. */
export async function certificateTemplate(
  certificate: X509Certificate,
  label: string,
  id: Buffer,
): Promise<Template> {
  const { Element } = await import("../../src/keydata/asn1.js");
  const fields = Element.parse(certificate.raw).at(0).children;
  // The version is optional.
  const [serial, , issuer, , subject] = fields
    .filter(({ kind }) => kind !== "[0]")
    .map(({ encoded }) => encoded);
  return {
    [CKA.CLASS]: CKO.CERTIFICATE,
    [CKA.CERTIFICATE_TYPE]: CKC_X_509,
    [CKA.TOKEN]: true,
    [CKA.PRIVATE]: false,
    [CKA.LABEL]: label,
    [CKA.ID]: id,
    [CKA.VALUE]: certificate.raw,
    [CKA.SERIAL_NUMBER]: serial,
    [CKA.ISSUER]: issuer,
    [CKA.SUBJECT]: subject,
  };
}
