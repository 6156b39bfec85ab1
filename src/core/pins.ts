// A card locks after a few wrong PINs, so the backends that send one waste no try.
import { createHmac, randomBytes } from "node:crypto";
import { KeyhingeError } from "./errors.js";

let fingerprintKey: Buffer | undefined;

/** Recognises a PIN again within this process, without keeping it. */
export function fingerprintOf(pin: string): string {
  fingerprintKey ??= randomBytes(32);
  return createHmac("sha256", fingerprintKey).update(pin).digest("hex");
}

/** A PIN that is worth a try. A pipeline's missing secret arrives as an empty string, which counts as none. */
export function usablePin(pin: string | undefined): string | undefined {
  if (!/[\r\n]/.test(pin ?? "")) return pin || undefined;
  throw new KeyhingeError(
    "BAD_PASSWORD",
    "The PIN has a line break in it, so it was not sent. Take the extra line out of its file or variable.",
  );
}
