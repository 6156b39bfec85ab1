import { type AlgorithmSpec, DIGEST_BYTES } from "../../src/core/algorithms.js";
import type { Native, Pointer } from "./native.js";
import type { PrivateKey } from "./private-key.js";

const NCRYPT_PAD_PKCS1_FLAG = 0x2;
const NCRYPT_PAD_OAEP_FLAG = 0x4;
const NCRYPT_PAD_PSS_FLAG = 0x8;
const NCRYPT_SILENT_FLAG = 0x40;
const NCRYPT_PIN_PROPERTY = "SmartCardPin";

/** A key in a key storage provider. `owned` says whether the handle is ours to free. */
export function cngKey(native: Native, handle: Pointer, owned: boolean, silent: boolean): PrivateKey {
  const quiet = silent ? NCRYPT_SILENT_FLAG : 0;
  return {
    cng: true,

    async sign(algorithm, digest, room) {
      const [padding, flag] = paddingOf(native, algorithm);
      const [input, output] = [Buffer.from(digest), Buffer.alloc(room)];
      const size: [number] = [0];
      await native.run(
        "NCryptSignHash",
        handle,
        padding,
        input,
        input.length,
        output,
        room,
        size,
        flag | quiet,
      );
      return output.subarray(0, size[0]);
    },

    async decrypt(algorithm, ciphertext) {
      const [padding, flag] = paddingOf(native, algorithm);
      const { length } = ciphertext;
      const [input, output] = [Buffer.from(ciphertext), Buffer.alloc(length)];
      const size: [number] = [0];
      await native.run("NCryptDecrypt", handle, input, length, padding, output, length, size, flag | quiet);
      return output.subarray(0, size[0]);
    },

    async setPin(pin) {
      const value = Buffer.from(`${pin}\0`, "utf16le");
      await native
        .run("NCryptSetProperty", handle, NCRYPT_PIN_PROPERTY, value, value.length, quiet)
        .finally(() => value.fill(0));
    },

    async free() {
      if (owned) await native.free("NCryptFreeObject", handle);
    },
  };
}

function paddingOf(
  native: Native,
  { scheme, hash: name = "sha256" }: AlgorithmSpec,
): [info: unknown, flag: number] {
  const hash = name.toUpperCase();
  switch (scheme) {
    case "pkcs1":
      return [native.pass("BCRYPT_PKCS1_PADDING_INFO", { hash }), NCRYPT_PAD_PKCS1_FLAG];
    case "pss":
      return [
        native.pass("BCRYPT_PSS_PADDING_INFO", { hash, saltSize: DIGEST_BYTES[name] }),
        NCRYPT_PAD_PSS_FLAG,
      ];
    case "oaep":
      return [
        native.pass("BCRYPT_OAEP_PADDING_INFO", { hash, label: null, labelSize: 0 }),
        NCRYPT_PAD_OAEP_FLAG,
      ];
    case "pkcs1-encrypt":
      return [null, NCRYPT_PAD_PKCS1_FLAG];
    default:
      return [null, 0];
  }
}
