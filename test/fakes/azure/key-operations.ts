// Sign, verify, encrypt, decrypt, wrapKey and unwrapKey on one version.
import { createCipheriv, createDecipheriv, createHmac, type KeyObject, randomBytes } from "node:crypto";
import * as cryptography from "./cryptography.js";
import { badParameter, forbidden } from "./protocol.js";

const KEY_WRAP_IV = Buffer.alloc(8, 0xa6);
const decode = (text = "") => Buffer.from(text, "base64url");

/** The reply's fields, with bytes still as buffers. */
export function operate(version, operation: string, body, now: number) {
  const { enabled, nbf = -Infinity, exp = Infinity } = version.attributes;
  if (!enabled) throw forbidden(`Operation ${operation} is not allowed on a disabled key.`, "KeyDisabled");
  if (["sign", "encrypt", "wrapKey"].includes(operation)) {
    if (now < nbf)
      throw forbidden(`Operation ${operation} is not allowed on this key yet.`, "KeyNotYetValid");
    if (now >= exp) throw forbidden(`Operation ${operation} is not allowed on an expired key.`, "KeyExpired");
  }
  if (!version.operations.includes(operation))
    throw forbidden(`Operation ${operation} is not permitted on this key.`, "KeyOperationForbidden");
  if (operation === "sign" || operation === "verify") return signOrVerify(version.key, operation, body);
  const run = cipherFor(version.key, operation, body);
  try {
    return run(decode(body.value));
  } catch {
    throw badParameter("The parameter is incorrect.\r\n");
  }
}

function signOrVerify(key: KeyObject, operation: string, { alg, value, digest }) {
  const input = decode(operation === "sign" ? value : digest);
  if (key.type === "secret" && /^HS(256|384|512)$/.test(alg)) {
    const mac = createHmac(`sha${alg.slice(2)}`, key)
      .update(input)
      .digest();
    return { value: operation === "sign" ? mac : mac.equals(decode(value)) };
  }
  if (!cryptography.SIGNATURE_ALGORITHM.test(alg)) throw badParameter(`Invalid algorithm: ${alg}`);
  if (!cryptography.canSign(key, alg)) throw badParameter("Key and signing algorithm are incompatible.");
  const expected = cryptography.digestBytes(alg);
  if (input.length !== expected)
    throw badParameter(
      `Invalid length of 'value': ${input.length} bytes. ${alg} requires ${expected} bytes.`,
    );
  if (operation === "sign") return { value: cryptography.signDigest(key, alg, input) };
  return { value: cryptography.verifyDigest(key, alg, input, decode(value)) };
}

function cipherFor(key: KeyObject, operation: string, { alg, iv, aad, tag }): (input: Buffer) => object {
  const forwards = operation === "encrypt" || operation === "wrapKey";
  const bits = 8 * (key.symmetricKeySize ?? 0);
  const through = (cipher, input: Buffer) => Buffer.concat([cipher.update(input), cipher.final()]);

  if (alg === `A${bits}GCM` && !operation.endsWith("Key")) {
    const name = `aes-${bits}-gcm` as "aes-256-gcm";
    if (forwards && iv) throw badParameter("The service generates the IV for AES-GCM.");
    return (input) => {
      if (!forwards) {
        const decipher = createDecipheriv(name, key, decode(iv), { authTagLength: 16 });
        return { value: through(decipher.setAAD(decode(aad)).setAuthTag(decode(tag)), input) };
      }
      const fresh = randomBytes(12);
      const cipher = createCipheriv(name, key, fresh).setAAD(decode(aad));
      return { value: through(cipher, input), iv: fresh, tag: cipher.getAuthTag(), aad };
    };
  }
  if (iv || aad || tag) throw badParameter(`Invalid algorithm: ${alg} takes no iv, aad or tag.`);
  if (alg === `A${bits}KW` && operation.endsWith("Key")) {
    const start = forwards ? createCipheriv : createDecipheriv;
    return (input) => ({ value: through(start(`id-aes${bits}-wrap`, key, KEY_WRAP_IV), input) });
  }
  if (key.asymmetricKeyType === "rsa" && alg in cryptography.RSA_PADDINGS) {
    return (input) => ({
      value: (forwards ? cryptography.rsaEncrypt : cryptography.rsaDecrypt)(key, alg, input),
    });
  }
  throw badParameter(`Invalid algorithm: ${alg}`);
}
