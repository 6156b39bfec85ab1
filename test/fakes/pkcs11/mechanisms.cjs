// The cryptography of the fake token. Numbers are those of the PKCS#11 3.0 headers.
const crypto = require("node:crypto");

const A = {
  CLASS: 0x0,
  TOKEN: 0x1,
  PRIVATE: 0x2,
  LABEL: 0x3,
  VALUE: 0x11,
  KEY_TYPE: 0x100,
  ID: 0x102,
  SENSITIVE: 0x103,
  ENCRYPT: 0x104,
  DECRYPT: 0x105,
  WRAP: 0x106,
  UNWRAP: 0x107,
  SIGN: 0x108,
  VERIFY: 0x10a,
  MODULUS: 0x120,
  MODULUS_BITS: 0x121,
  EXPONENT: 0x122,
  VALUE_LEN: 0x161,
  EXTRACTABLE: 0x162,
  EC_PARAMS: 0x180,
  EC_POINT: 0x181,
  ALWAYS_AUTHENTICATE: 0x202,
  ALLOWED_MECHANISMS: 0x40000600,
};
const M = { RSA_PKCS: 0x1, OAEP: 0x9, HMAC: 0x251, ECDSA: 0x1041, GCM: 0x1087, KEY_WRAP: 0x2109 };
const RSA_PARTS = { n: 0x120, e: 0x122, d: 0x123, p: 0x124, q: 0x125, dp: 0x126, dq: 0x127, qi: 0x128 };
const HASHES = { 544: "sha1", 592: "sha256", 624: "sha512" };
const P256 = Buffer.from("06082a8648ce3d030107", "hex");
const WRAP_IV = Buffer.alloc(8, 0xa6);

const fail = (result) => {
  throw new Error(`CKR_${result}`);
};

/** The attributes that hold an RSA or P-256 key's values. */
function valuesOf(privateKey) {
  const jwk = privateKey.export({ format: "jwk" });
  const bytes = (name) => Buffer.from(jwk[name], "base64url");
  if (jwk.kty === "RSA") {
    const parts = Object.entries(RSA_PARTS).map(([name, type]) => [type, bytes(name)]);
    const common = { [A.KEY_TYPE]: 0 };
    return [parts.slice(0, 2), parts].map((some) => ({ ...common, ...Object.fromEntries(some) }));
  }
  const common = { [A.KEY_TYPE]: 3, [A.EC_PARAMS]: P256 };
  return [
    { ...common, [A.EC_POINT]: Buffer.concat([Buffer.of(4, 65, 4), bytes("x"), bytes("y")]) },
    { ...common, [A.VALUE]: bytes("d") },
  ];
}

function generatePair(mechanism, template) {
  if (mechanism === 0)
    return valuesOf(
      crypto.generateKeyPairSync("rsa", { modulusLength: template[A.MODULUS_BITS] }).privateKey,
    );
  if (mechanism !== 0x1040) fail("MECHANISM_INVALID");
  if (!P256.equals(template[A.EC_PARAMS])) fail("CURVE_NOT_SUPPORTED");
  return valuesOf(crypto.generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey);
}

function rsaKey(object) {
  const parts = Object.entries(RSA_PARTS).map(([name, type]) => [name, object[type].toString("base64url")]);
  return crypto.createPrivateKey({ key: { kty: "RSA", ...Object.fromEntries(parts) }, format: "jwk" });
}

function sign({ mechanism }, key, data) {
  if (mechanism === M.RSA_PKCS) return crypto.privateEncrypt(rsaKey(key), data);
  if (mechanism === M.HMAC) return crypto.createHmac("sha256", key[A.VALUE]).update(data).digest();
  return Buffer.from(require("@noble/curves/nist.js").p256.sign(data, key[A.VALUE], { prehash: false }));
}

const through = (cipher, data) => Buffer.concat([cipher.update(data), cipher.final()]);

function encrypt({ mechanism, parameter }, key, data) {
  const bits = 8 * key[A.VALUE].length;
  if (mechanism === M.KEY_WRAP)
    return through(crypto.createCipheriv(`aes${bits}-wrap`, key[A.VALUE], WRAP_IV), data);
  const cipher = crypto.createCipheriv(`aes-${bits}-gcm`, key[A.VALUE], parameter.iv);
  if (parameter.aad) cipher.setAAD(parameter.aad);
  return Buffer.concat([through(cipher, data), cipher.getAuthTag()]);
}

/** `oaepHash` is the hash that the token really uses, whatever it was asked for. */
function decrypt({ mechanism, parameter }, key, data, oaepHash) {
  try {
    if (mechanism === M.OAEP)
      return crypto.privateDecrypt(
        { key: rsaKey(key), oaepHash: oaepHash ?? HASHES[parameter.hashAlg] },
        data,
      );
    if (mechanism === M.RSA_PKCS) return decryptPkcs1(rsaKey(key), data);
    const bits = 8 * key[A.VALUE].length;
    if (mechanism === M.KEY_WRAP)
      return through(crypto.createDecipheriv(`aes${bits}-wrap`, key[A.VALUE], WRAP_IV), data);
    const cipher = crypto.createDecipheriv(`aes-${bits}-gcm`, key[A.VALUE], parameter.iv);
    if (parameter.aad) cipher.setAAD(parameter.aad);
    return through(cipher.setAuthTag(data.subarray(-16)), data.subarray(0, -16));
  } catch {
    return fail("ENCRYPTED_DATA_INVALID");
  }
}

/** Node refuses this padding for decryption, so it is taken off here. */
function decryptPkcs1(key, data) {
  const block = crypto.privateDecrypt({ key, padding: crypto.constants.RSA_NO_PADDING }, data);
  if (block.readUInt16BE() !== 2 || block.indexOf(0, 2) < 10) throw new Error("bad padding");
  return block.subarray(block.indexOf(0, 2) + 1);
}

module.exports = { A, M, decrypt, decryptPkcs1, encrypt, fail, generatePair, sign, valuesOf };
