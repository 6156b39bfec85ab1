// The unencrypted DER structures that `node:crypto` reads by itself.
import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { damaged } from "./contents.js";
import { writePem } from "./pem.js";

/** An RSA key of 16384 bits takes 9 KiB. With no bound, its exponents could make one signature take hours. */
export const MAX_PRIVATE_KEY_BYTES = 16 * 1024;

/** A private key in one of these encodings, or undefined. */
export function privateKeyFrom(der: Buffer, ...types: ("pkcs8" | "pkcs1" | "sec1")[]): KeyObject | undefined {
  if (der.length > MAX_PRIVATE_KEY_BYTES) return undefined;
  return firstThatReads(types, (type) => createPrivateKey({ key: der, format: "der", type }));
}

/** A public key as SubjectPublicKeyInfo or PKCS#1, or undefined. */
export function publicKeyFrom(der: Buffer): KeyObject | undefined {
  return firstThatReads(["spki", "pkcs1"] as const, (type) =>
    createPublicKey({ key: der, format: "der", type }),
  );
}

function firstThatReads<Type>(
  types: readonly Type[],
  read: (type: Type) => KeyObject,
): KeyObject | undefined {
  for (const type of types) {
    try {
      return read(type);
    } catch {
      // OpenSSL's reason says nothing that the caller's own error will not.
    }
  }
  return undefined;
}

/** A certificate. OpenSSL's trust settings may follow it. */
export function certificateFrom(der: Buffer): X509Certificate {
  try {
    // Given DER, Node would first search it for PEM, and take a certificate quoted inside this one.
    return new X509Certificate(writePem("CERTIFICATE", der));
  } catch (error) {
    throw damaged("A certificate", error);
  }
}
