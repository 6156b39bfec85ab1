// OpenSSH's private key file, as its PROTOCOL.key describes it.
import { createDecipheriv, createPublicKey, type DecipherGCM, hash, type KeyObject } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { samePublicKey } from "../core/chain.js";
import { quote } from "../core/text.js";
import { damaged, type FoundKey } from "./contents.js";
import { keyFromJwk } from "./jwk.js";
import { rsaKeyFromPrimes, toBigInt } from "./rsa-primes.js";
import { fromSshBlob, readPublicFields } from "./ssh-public-key.js";
import { SshReader, sshUint32 } from "./ssh-wire.js";
import { type Locked, tooCostly, type Unlocker, unsupportedProtection } from "./unlocker.js";

const MAGIC = "openssh-key-v1\0";

/** `ssh-keygen` does 16 or 24, and the cautious ask it for 100 or more. */
const MAX_ROUNDS = 1024;
const BCRYPT_BYTES = 32;

interface SshCipher {
  name: string;
  keyBytes: number;
  ivBytes: number;
}

const aes = (bits: number, mode: string): SshCipher => ({
  name: `aes-${bits}-${mode}`,
  keyBytes: bits / 8,
  ivBytes: mode === "gcm" ? 12 : 16,
});
const CIPHERS: ReadonlyMap<string, SshCipher> = new Map([
  ...[128, 192, 256].flatMap((bits) =>
    ["ctr", "cbc"].map((mode) => [`aes${bits}-${mode}`, aes(bits, mode)] as const),
  ),
  ...[128, 256].map((bits) => [`aes${bits}-gcm@openssh.com`, aes(bits, "gcm")] as const),
  ["3des-cbc", { name: "des-ede3-cbc", keyBytes: 24, ivBytes: 8 }],
  ["chacha20-poly1305@openssh.com", { name: "chacha20", keyBytes: 64, ivBytes: 0 }],
]);

/** The key in the body of an OPENSSH PRIVATE KEY block. */
export function readOpenSsh(bytes: Buffer, unlocker: Unlocker): FoundKey {
  const reader = new SshReader(bytes);
  if (reader.bytes(MAGIC.length).toString() !== MAGIC) throw damagedKey();
  const [cipher, kdf, kdfOptions] = [reader.text(), reader.text(), reader.string()];
  // The format has room for several keys, but OpenSSH neither writes nor reads such a file.
  if (reader.uint32() !== 1) throw damagedKey();
  const [blob, section, tag] = [reader.string(), reader.string(), reader.bytes(reader.remaining)];
  return {
    async open() {
      const publicKey = fromSshBlob(blob);
      const plain =
        cipher === "none"
          ? section
          : await unlocker.open("the key", encrypted(cipher, kdf, kdfOptions, section, tag));
      const key = readPrivateSection(plain);
      if (!samePublicKey(createPublicKey(key), publicKey)) throw damagedKey();
      return { key };
    },
  };
}

function encrypted(
  name: string,
  kdf: string,
  kdfOptions: Buffer,
  section: Buffer,
  tag: Buffer,
): Locked<Buffer> {
  const cipher = CIPHERS.get(name);
  if (!cipher) throw unsupportedProtection(`the cipher ${quote(name.slice(0, 40))}`);
  if (kdf !== "bcrypt") throw unsupportedProtection(`the derivation ${quote(kdf.slice(0, 40))}`);
  const options = new SshReader(kdfOptions);
  const [salt, rounds] = [options.string(), options.uint32()];
  if (rounds > MAX_ROUNDS) throw tooCostly(`${MAX_ROUNDS} bcrypt rounds`);
  const blockBytes = cipher.name.startsWith("aes") ? 16 : 8;
  const lacksTag = cipher.name.endsWith("gcm") && tag.length !== 16;
  if (rounds === 0 || section.length === 0 || section.length % blockBytes !== 0 || lacksTag)
    throw damagedKey();
  const length = cipher.keyBytes + cipher.ivBytes;
  return {
    cost: Infinity,
    async open({ bytes }, derived) {
      // With an empty password, OpenSSH does not encrypt.
      if (bytes.length === 0) return undefined;
      const inputs = ["bcrypt", salt, rounds, length, bytes];
      const plain = decrypt(
        cipher,
        await derived.get(inputs, () => bcryptPbkdf(bytes, salt, rounds, length)),
        section,
        tag,
      );
      return plain && startsWithCheck(plain) ? plain : undefined;
    },
  };
}

function decrypt(
  { name, keyBytes }: SshCipher,
  secret: Buffer,
  section: Buffer,
  tag: Buffer,
): Buffer | undefined {
  // ChaCha20 has the first half of the key, and starts at block 1. Node has no Poly1305 by itself, so its
  // tag goes unchecked; as for the ciphers with no tag, the key must then match its public half.
  const decipher =
    name === "chacha20"
      ? createDecipheriv(name, secret.subarray(0, 32), Buffer.concat([Buffer.of(1), Buffer.alloc(15)]))
      : createDecipheriv(name, secret.subarray(0, keyBytes), secret.subarray(keyBytes)).setAutoPadding(false);
  if (name.endsWith("gcm")) (decipher as DecipherGCM).setAuthTag(tag);
  try {
    return Buffer.concat([decipher.update(section), decipher.final()]);
  } catch {
    return undefined;
  }
}

/** The library's own loop would hold the event loop for seconds, so only its round is used. */
async function bcryptPbkdf(password: Buffer, salt: Buffer, rounds: number, length: number): Promise<Buffer> {
  const { default: bcrypt } = await import("bcrypt-pbkdf");
  const hashedPassword = hash("sha512", password, "buffer");
  const blocks = Math.ceil(length / BCRYPT_BYTES);
  const output = Buffer.alloc(blocks * BCRYPT_BYTES);
  for (let block = 0; block < blocks; block++) {
    let chained = Buffer.concat([salt, sshUint32(block + 1)]);
    for (let round = 0; round < rounds; round++) {
      const hashedSalt = hash("sha512", chained, "buffer");
      chained = Buffer.alloc(BCRYPT_BYTES);
      bcrypt.hash(hashedPassword, hashedSalt, chained);
      // The blocks are interleaved byte by byte.
      for (const [index, byte] of chained.entries()) (output[index * blocks + block] as number) ^= byte;
      await nextTurn();
    }
  }
  return output.subarray(0, length);
}

/** The section starts with one random number, twice. */
function startsWithCheck(section: Buffer): boolean {
  return section.length >= 8 && section.readUInt32BE(0) === section.readUInt32BE(4);
}

function readPrivateSection(section: Buffer): KeyObject {
  if (!startsWithCheck(section)) throw damagedKey();
  const reader = new SshReader(section.subarray(8));
  const type = reader.text();
  if (type === "ssh-rsa") return readRsa(reader);
  const jwk = readPublicFields(type, reader);
  const secret = jwk.kty === "OKP" ? reader.string().subarray(0, 32) : reader.mpint();
  if (secret.length === 0) throw damagedKey();
  return orDamaged(() => keyFromJwk({ ...jwk, d: secret.toString("base64url") }));
}

function readRsa(reader: SshReader): KeyObject {
  const next = (): bigint => {
    const bytes = reader.mpint();
    if (bytes.length > 4096) throw damagedKey();
    return toBigInt(bytes);
  };
  const [n, e, d, , p, q] = [next(), next(), next(), next(), next(), next()];
  return orDamaged(() => rsaKeyFromPrimes(n, e, d, p, q));
}

function orDamaged(make: () => KeyObject): KeyObject {
  try {
    return make();
  } catch {
    // Its messages speak of a JWK.
    throw damagedKey();
  }
}

function damagedKey(): Error {
  return damaged("The OpenSSH key");
}
