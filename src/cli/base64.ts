import { decodeText } from "../core/text.js";

/** Bytes as one line of base64. */
export function base64Line(bytes: Uint8Array): string {
  return `${Buffer.from(bytes).toString("base64")}\n`;
}

/** What a file says if it is base64 of either alphabet, however it was wrapped and saved; else undefined. */
export function fromBase64File(content: Uint8Array): Buffer | undefined {
  const text = decodeText(content).replace(/\s+/g, "");
  return /^[\w+/-]{2,}={0,2}$/.test(text) ? Buffer.from(text, "base64") : undefined;
}
