// Keys of CryptoAPI, which writes signatures and ciphertexts with the least significant byte first.
import type { HashName } from "../../src/core/algorithms.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { failedWith, UNKNOWN_HASH } from "./failures.js";
import type { Native, Pointer } from "./native.js";
import type { PrivateKey } from "./private-key.js";
import type { KeyLink } from "./store.js";

const AT_KEYEXCHANGE = 1;
const AT_SIGNATURE = 2;
const CRYPT_OAEP = 0x40;
const CRYPT_SILENT = 0x40;
const HP_HASHVAL = 2;
const PP_KEYEXCHANGE_PIN = 32;
const PP_SIGNATURE_PIN = 33;
const PROV_RSA_AES = 24;
const HASHES: Readonly<Record<HashName, number>> = {
  sha1: 0x8004,
  sha256: 0x800c,
  sha384: 0x800d,
  sha512: 0x800e,
};

/** A legacy provider's handle, as Windows gave it. */
export interface LegacyHandle {
  readonly provider: Pointer;
  readonly keySpec: number;
  /** Whether it is ours to free. */
  readonly owned: boolean;
}

/** A key in a legacy provider. It takes the handle over. */
export async function legacyKey(
  native: Native,
  given: LegacyHandle,
  link: KeyLink | undefined,
  silent: boolean,
): Promise<PrivateKey> {
  const { provider, owned, keySpec } = await withSha2(native, given, link, silent);
  // A container may be reported to hold both kinds of key.
  const spec = keySpec & AT_KEYEXCHANGE ? AT_KEYEXCHANGE : AT_SIGNATURE;
  return {
    cng: false,

    async sign({ scheme, hash: name = "sha256" }, digest, room) {
      if (scheme !== "pkcs1") throw unsupported("RS256, RS384 or RS512");
      const hash = await createHash(native, provider, name);
      try {
        const output = Buffer.alloc(room);
        const size: [number] = [room];
        await native.run("CryptSetHashParam", hash, HP_HASHVAL, Buffer.from(digest), 0);
        await native.run("CryptSignHashW", hash, spec, null, 0, output, size);
        return output.subarray(0, size[0]).reverse();
      } finally {
        await native.free("CryptDestroyHash", hash);
      }
    },

    async decrypt({ scheme, hash }, ciphertext) {
      if (spec !== AT_KEYEXCHANGE) throw unsupported("a key that was made for key exchange");
      if (scheme === "oaep" && hash !== "sha1") throw unsupported("RSA-OAEP");
      const key: [Pointer | null] = [null];
      await native.run("CryptGetUserKey", provider, spec, key);
      try {
        const data = Buffer.alloc(ciphertext.length, ciphertext).reverse();
        const size: [number] = [data.length];
        await native.run("CryptDecrypt", key[0], null, 1, scheme === "oaep" ? CRYPT_OAEP : 0, data, size);
        return data.subarray(0, size[0]);
      } finally {
        await native.free("CryptDestroyKey", key[0]);
      }
    },

    async setPin(pin) {
      const value = Buffer.from(`${pin}\0`);
      await native
        .run(
          "CryptSetProvParam",
          provider,
          spec === AT_SIGNATURE ? PP_SIGNATURE_PIN : PP_KEYEXCHANGE_PIN,
          value,
          0,
        )
        .finally(() => value.fill(0));
    },

    async free() {
      if (owned) await native.free("CryptReleaseContext", provider, 0);
    },
  };
}

async function createHash(native: Native, provider: Pointer, name: HashName): Promise<Pointer | null> {
  const hash: [Pointer | null] = [null];
  await native.run("CryptCreateHash", provider, HASHES[name], null, 0, hash);
  return hash[0];
}

/** Microsoft's older providers lack SHA-2, but share their containers with its AES provider, which has it. */
async function withSha2(
  native: Native,
  given: LegacyHandle,
  link: KeyLink | undefined,
  silent: boolean,
): Promise<LegacyHandle> {
  try {
    await native.free("CryptDestroyHash", await createHash(native, given.provider, "sha256"));
    return given;
  } catch (error) {
    if (!failedWith(error, UNKNOWN_HASH) || !link) return given;
  }
  const reopened: [Pointer | null] = [null];
  const flags = link.keySet | (silent ? CRYPT_SILENT : 0);
  try {
    await native.run("CryptAcquireContextW", reopened, link.container, null, PROV_RSA_AES, flags);
  } catch {
    // Another maker's provider: the key may still decrypt, and signing will say what it lacks.
    return given;
  }
  if (given.owned) await native.free("CryptReleaseContext", given.provider, 0);
  return { provider: reopened[0] as Pointer, keySpec: given.keySpec, owned: true };
}

function unsupported(wayOut: string): KeyhingeError {
  return new KeyhingeError("UNSUPPORTED", `The key's legacy provider cannot do this. Use ${wayOut}.`);
}
