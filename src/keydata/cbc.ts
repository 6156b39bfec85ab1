// The CBC ciphers that key files are encrypted with, by OpenSSL's names.
import { createDecipheriv, getCipherInfo } from "node:crypto";
import { quote } from "../core/text.js";
import { unsupportedProtection } from "./unlocker.js";

/** A block cipher in CBC mode, with PKCS#7 padding. */
export interface CbcCipher {
  readonly keyBytes: number;
  readonly blockBytes: number;
  /** Undefined if the padding is wrong, as it mostly is under the wrong key. */
  decrypt(key: Buffer, iv: Buffer, data: Buffer): Promise<Buffer | undefined>;
}

/** A cipher that `node:crypto` has, or single DES or RC2, for which it would need a flag. */
export function cbcCipher(name: string): CbcCipher {
  if (name === "des-cbc") {
    // Triple DES with one key three times is single DES.
    const triple = cbcCipher("des-ede3-cbc");
    return {
      ...triple,
      keyBytes: 8,
      decrypt: (key, iv, data) => triple.decrypt(Buffer.alloc(24, key), iv, data),
    };
  }
  const rc2Name = /^rc2-(?:(40|64)-)?cbc$/.exec(name);
  if (rc2Name) return rc2(Number(rc2Name[1] ?? 128));
  const info = /^(aes|aria|camellia|des|sm4)-(\w+-)?cbc$/.test(name) ? getCipherInfo(name) : undefined;
  if (!info?.blockSize) throw unsupportedProtection(`the cipher ${quote(name)}`);
  return {
    keyBytes: info.keyLength,
    blockBytes: info.blockSize,
    async decrypt(key, iv, data) {
      let decipher: ReturnType<typeof createDecipheriv>;
      try {
        decipher = createDecipheriv(name, key, iv);
      } catch {
        // In FIPS mode, Node lists ciphers that it then refuses.
        throw unsupportedProtection(`the cipher ${quote(name)}`);
      }
      try {
        return Buffer.concat([decipher.update(data), decipher.final()]);
      } catch {
        return undefined;
      }
    },
  };
}

/** RC2, whose strength is a parameter apart from its key's length. */
export function rc2(effectiveBits: number, keyBytes: number = effectiveBits / 8): CbcCipher {
  return {
    keyBytes,
    blockBytes: 8,
    async decrypt(key, iv, data) {
      // The whole of forge takes ten times as long to load as the cipher.
      const { default: forge } = await import("node-forge/lib/forge.js");
      await import("node-forge/lib/rc2.js");
      const decipher = forge.rc2.createDecryptionCipher(key.toString("binary"), effectiveBits);
      decipher.start(iv.toString("binary"));
      decipher.update(forge.util.createBuffer(data.toString("binary")));
      return decipher.finish() ? Buffer.from(decipher.output.getBytes(), "binary") : undefined;
    },
  };
}
