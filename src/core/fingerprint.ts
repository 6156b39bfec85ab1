import { createHmac, randomBytes } from "node:crypto";

let key: Buffer | undefined;

/** Recognises a secret again within this process, without keeping it. */
export function fingerprintOf(secret: string): string {
  key ??= randomBytes(32);
  return createHmac("sha256", key).update(secret).digest("hex");
}
