// Between keys and the text of their files, under one provider's password.
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { decodeKeyData, type KeyData } from "../../src/keydata/index.js";

/** Reads and writes key files. */
export class KeyCodec {
  readonly #password: OpenContext["password"];

  constructor(password: OpenContext["password"]) {
    this.#password = password;
  }

  /** Decodes key data as its owner has it. */
  decode(content: Uint8Array | string, alias?: string): Promise<KeyData> {
    return decodeKeyData(content, { password: () => this.#password("unlock"), alias });
  }

  /** Decodes the file of one version, which must be of the key's type. */
  async decodeVersion(text: string, type: string, version: string): Promise<KeyData> {
    const data = await this.decode(text);
    if (data.type === type) return data;
    const message = `The file of version ${version} holds no ${type} key. Restore it from a copy.`;
    throw new KeyhingeError("INVALID_KEY_DATA", message);
  }

  /** PKCS#8 PEM followed by the chain, or for a secret key a JWK. */
  async encode({ key, type, certificates }: KeyData, _previous?: string): Promise<string> {
    if ((await this.#password("protect")) !== undefined)
      throw new KeyhingeError("UNSUPPORTED", "Keys cannot be stored under a password yet.");
    if (key.type === "secret")
      return `${JSON.stringify({ ...key.export({ format: "jwk" }), use: type?.startsWith("aes") ? "enc" : "sig" })}\n`;
    return [key.export({ type: "pkcs8", format: "pem" }), ...certificates].join("");
  }
}

/** Whether a file that {@link KeyCodec} wrote is encrypted. */
export function isEncrypted(text: string): boolean {
  return /-----BEGIN ENCRYPTED |^\s*eyJ/.test(text);
}
