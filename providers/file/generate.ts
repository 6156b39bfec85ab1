import { generateKey, generateKeyPair, type KeyObject } from "node:crypto";
import { promisify } from "node:util";
import { KeyhingeError } from "../../src/core/errors.js";
import { CURVES } from "../../src/core/key-types.js";

const MIN_BITS: Readonly<Record<string, number>> = { rsa: 2048, aes: 256, hmac: 256 };

/** A new private or secret key. Rotating an imported key may ask for a size that `create` does not offer. */
export async function generate(type: string): Promise<KeyObject> {
  const pair = promisify(generateKeyPair);
  const [family = "", size] = type.split("-");
  const namedCurve = CURVES[type];
  if (namedCurve) return (await pair("ec", { namedCurve })).privateKey;
  if (type === "ed25519") return (await pair("ed25519")).privateKey;
  const bits = Number(size);
  if (!(bits >= (MIN_BITS[family] ?? Infinity))) {
    const message = `Keys of type ${type} are too weak to be made. Create a stronger key under another name.`;
    throw new KeyhingeError("UNSUPPORTED", message);
  }
  if (family === "rsa") return (await pair("rsa", { modulusLength: bits })).privateKey;
  return promisify(generateKey)(family as "aes" | "hmac", { length: bits });
}
