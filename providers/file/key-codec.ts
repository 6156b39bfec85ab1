// Between keys and the text of their files, under one provider's password.
import type { OpenContext } from "../../src/core/definition.js";
import { hasCode, KeyhingeError, reworded } from "../../src/core/errors.js";
import { decodeKeyData, type KeyData } from "../../src/keydata/index.js";
import { DerivedKeys } from "../../src/keydata/unlocker.js";

/** Nothing is locked under a password that is not the one its owner thinks it is. */
const UNFIT_PASSWORDS: readonly [pattern: RegExp, fault: string][] = [
  // How a pipeline's missing secret arrives.
  [/^$/, "is empty. Give a password, or none at all to store the key unencrypted"],
  // Decoding has turned every byte that it could not read into this one character.
  [/\ufffd/, "is not UTF-8 text. Save it in that encoding; for random bytes, use their base64"],
  [/[\r\n]$/, "ends with a line end, which nobody could type. Take that off where the password is kept"],
];

/** Reads and writes key files. */
export class KeyCodec {
  readonly #password: OpenContext["password"];
  readonly #derived = new DerivedKeys();
  /** New keys share a salt as they share the password, so that making many costs one derivation. */
  #salt: Buffer | undefined;

  constructor(password: OpenContext["password"]) {
    this.#password = password;
  }

  /** Decodes key data as its owner has it. */
  decode(content: Uint8Array | string, alias?: string): Promise<KeyData> {
    return decodeKeyData(content, {
      password: () => this.#password("unlock"),
      alias,
      derived: this.#derived,
    });
  }

  /** Decodes the file of one version, which must be of the key's type. */
  async decodeVersion(text: string, type: string, version: string): Promise<KeyData> {
    const data = await this.decode(text).catch((error: unknown) => {
      throw ofVersion(version, error);
    });
    if (data.type === type && data.key.type !== "public") return data;
    const message = `The file of version ${version} holds no private ${type} key. Restore it from a copy.`;
    throw new KeyhingeError("INVALID_KEY_DATA", message);
  }

  /** Checks as much of an encrypted version's file as can be seen without the password. */
  async checkEncrypted(text: string, version: string): Promise<void> {
    const stop = new KeyhingeError("BAD_PASSWORD", "No password is asked for.");
    await decodeKeyData(text, { password: () => Promise.reject(stop) }).catch((error: unknown) => {
      if (error !== stop) throw ofVersion(version, error);
    });
  }

  /**
   * PKCS#8 PEM followed by the chain, or for a secret key a JWK; encrypted if there is a password. It takes
   * the salt of `previous`, so that one derivation opens all of a key's versions.
   */
  async encode({ key, type, certificates }: KeyData, previous?: string): Promise<string> {
    const use = type?.startsWith("aes") ? "enc" : "sig";
    const jwk = key.type === "secret" ? JSON.stringify({ ...key.export({ format: "jwk" }), use }) : undefined;
    const chain = certificates.join("");
    const password = await this.#password("protect");
    if (password === undefined)
      return jwk ? `${jwk}\n` : key.export({ type: "pkcs8", format: "pem" }) + chain;
    const fault = UNFIT_PASSWORDS.find(([pattern]) => pattern.test(password))?.[1];
    if (fault) throw new KeyhingeError("BAD_PASSWORD", `The password for the new key ${fault}.`);
    const { encryptPrivateKey, encryptSecretKey, newSalt, saltOf } = await import(
      "../../src/keydata/encrypt.js"
    );
    this.#salt ??= newSalt();
    const protection = {
      password,
      salt: (previous && saltOf(previous)) || this.#salt,
      derived: this.#derived,
    };
    return jwk
      ? `${await encryptSecretKey(jwk, protection)}\n`
      : (await encryptPrivateKey(key, protection)) + chain;
  }

  /** Lets go of what was derived from the password. */
  forget(): void {
    this.#derived.clear();
  }
}

function ofVersion(version: string, error: unknown): unknown {
  return hasCode(error, "INVALID_KEY_DATA")
    ? reworded(error, `Version ${version} cannot be read. ${error.message}`)
    : error;
}

/** Whether the file of a version is encrypted: a PEM block that says so, or a JWE. */
export function isEncrypted(text: string): boolean {
  return /BEGIN ENCRYPTED |DEK-Info:|^\s*eyJ/.test(text);
}
