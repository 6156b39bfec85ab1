// A JWK that is encrypted under a password: a JWE with PBES2 (RFC 7517 section 7, RFC 7518 section 4.8).
import { createCipheriv, createDecipheriv, createHmac, createSecretKey, randomBytes } from "node:crypto";
import { sameMac } from "../core/local-crypto.js";
import { quote } from "../core/text.js";
import { unwrapAes, wrapAes } from "./aes-key-wrap.js";
import { damaged } from "./contents.js";
import { pbkdf2With } from "./kdf.js";
import { type DerivedKeys, type Locked, type Password, unsupportedProtection } from "./unlocker.js";

/** The members of a JWE's flattened JSON form. */
type Jwe = Record<string, unknown>;

const KEY_BYTES: ReadonlyMap<unknown, number> = new Map([
  ["PBES2-HS256+A128KW", 16],
  ["PBES2-HS384+A192KW", 24],
  ["PBES2-HS512+A256KW", 32],
]);
const CONTENT_CIPHER = /^A(128|192|256)(GCM|CBC-HS\d{3})$/;

/** As costly as the 600,000 rounds of SHA-256 that protect a PEM key. */
const WRITTEN = { alg: "PBES2-HS512+A256KW", enc: "A256GCM", cty: "jwk+json", p2c: 220_000 };

/** A JWE's protected header. */
export function headerOf(jwe: Jwe): Record<string, unknown> {
  try {
    return Object(JSON.parse(member(jwe, "protected").toString()));
  } catch {
    throw damagedJwe();
  }
}

/** The plaintext of a JWE. */
export function encryptedJwk(jwe: Jwe): Locked<Buffer> {
  const header = headerOf(jwe);
  const wrapping = wrappingKey(header);
  const [, bits, mode] = (typeof header.enc === "string" && CONTENT_CIPHER.exec(header.enc)) || [];
  if (!mode || header.zip || header.crit || jwe.aad) throw unsupportedProtection("an unusual JWE encoding");
  if (member(jwe, "tag").length !== (mode === "GCM" ? 16 : Number(bits) / 8)) throw damagedJwe();
  const wrapped = member(jwe, "encrypted_key");
  return {
    cost: wrapping.cost,
    async open(password, derived) {
      const key = createSecretKey(await wrapping.derive(password, derived));
      let contentKey: Buffer;
      try {
        contentKey = unwrapAes(key, wrapped);
      } catch {
        return undefined;
      }
      try {
        return (mode === "GCM" ? openGcm : openCbc)(Number(bits), contentKey, jwe);
      } catch {
        throw damagedJwe();
      }
    },
  };
}

/** A compact JWE of `plaintext`. */
export async function encryptJwk(
  plaintext: string,
  password: Password,
  salt: Buffer,
  derived: DerivedKeys,
): Promise<string> {
  const header = { ...WRITTEN, p2s: salt.toString("base64url") };
  const encodedHeader = Buffer.from(JSON.stringify(header)).toString("base64url");
  const [contentKey, iv] = [randomBytes(32), randomBytes(12)];
  const wrapped = wrapAes(createSecretKey(await wrappingKey(header).derive(password, derived)), contentKey);
  const cipher = createCipheriv("aes-256-gcm", contentKey, iv).setAAD(Buffer.from(encodedHeader));
  const ciphertext = Buffer.concat([cipher.update(plaintext), cipher.final()]);
  const parts = [wrapped, iv, ciphertext, cipher.getAuthTag()].map((part) => part.toString("base64url"));
  return [encodedHeader, ...parts].join(".");
}

function wrappingKey(header: Record<string, unknown>): {
  cost: number;
  derive(password: Password, derived: DerivedKeys): Promise<Buffer>;
} {
  const { alg, p2c } = header;
  if (typeof alg !== "string") throw damagedJwe();
  const keyBytes = KEY_BYTES.get(alg);
  if (!keyBytes) throw unsupportedProtection(`the JWE algorithm ${quote(alg)}`);
  const kdf = pbkdf2With(
    `sha${16 * keyBytes}`,
    Buffer.concat([Buffer.from(`${alg}\0`), member(header, "p2s")]),
    p2c,
  );
  return { cost: kdf.cost, derive: (password, derived) => kdf.derive(password, keyBytes, derived) };
}

function openGcm(bits: number, key: Buffer, jwe: Jwe): Buffer {
  const name = `aes-${bits}-gcm` as "aes-256-gcm";
  const decipher = createDecipheriv(name, key, member(jwe, "iv"), { authTagLength: 16 });
  decipher.setAAD(Buffer.from(jwe.protected as string)).setAuthTag(member(jwe, "tag"));
  return Buffer.concat([decipher.update(member(jwe, "ciphertext")), decipher.final()]);
}

function openCbc(bits: number, key: Buffer, jwe: Jwe): Buffer {
  const half = bits / 8;
  const [aad, iv, ciphertext] = [
    Buffer.from(jwe.protected as string),
    member(jwe, "iv"),
    member(jwe, "ciphertext"),
  ];
  const aadBits = Buffer.alloc(8);
  aadBits.writeBigUInt64BE(BigInt(8 * aad.length));
  const mac = createHmac(`sha${2 * bits}`, key.subarray(0, half)).update(
    Buffer.concat([aad, iv, ciphertext, aadBits]),
  );
  if (!sameMac(mac.digest().subarray(0, half), member(jwe, "tag"))) throw damagedJwe();
  const decipher = createDecipheriv(`aes-${bits}-cbc`, key.subarray(half), iv);
  return Buffer.concat([decipher.update(ciphertext), decipher.final()]);
}

/** The bytes of a base64url member. */
export function member(json: Record<string, unknown>, name: string): Buffer {
  const value = json[name];
  if (typeof value !== "string") throw damagedJwe();
  return Buffer.from(value, "base64url");
}

function damagedJwe(): Error {
  return damaged("The encrypted JWK");
}
