import { createSecretKey, type JsonWebKey, KeyObject, type X509Certificate } from "node:crypto";
import type { KeyUsage } from "./algorithms.js";
import type { ImportedKey } from "./backend.js";
import { isBytes, toBytes, wrongType } from "./bytes.js";
import type { Job, ProviderSettings } from "./engine.js";
import { hasCode, KeyhingeError } from "./errors.js";
import { checkSettings } from "./key-settings.js";
import { keyTypeOf } from "./key-types.js";
import { quote } from "./text.js";
import type { ImportOptions, KeyMaterial } from "./types.js";

const SECRET_TYPE = /^(aes|hmac)-(\d+)$/;
const AES_BITS = [128, 192, 256];
const MIN_HMAC_BITS = 128;

interface Decoded {
  key: KeyObject;
  type: string | undefined;
  usage?: KeyUsage | undefined;
  certificates: X509Certificate[];
}

/** Decodes and checks the material of an `import`. */
export async function prepareImport(job: Job<ImportOptions>, material: KeyMaterial): Promise<ImportedKey> {
  const { options, name, engine } = job;
  const {
    key,
    certificates,
    type: stated,
    usage,
  } = await job.call.withoutDeadline(() => decode(job, material));
  if (key.type === "public") {
    throw new KeyhingeError(
      "INVALID_KEY_DATA",
      "The material holds only a public key or certificate. Give the private key.",
    );
  }
  const type = key.type === "secret" ? secretType(key, options.type ?? stated) : keyTypeOf(key);
  if (options.type !== undefined && options.type !== type) {
    const message = `The material is a key of type ${type}, not ${quote(String(options.type))}. Correct type, or leave it out.`;
    throw new KeyhingeError("INVALID_KEY_DATA", message);
  }
  // Other sizes of a family that the backend holds are for it to judge.
  const family = /^(rsa|aes|hmac)-/.exec(type)?.[0];
  const { keyTypes } = engine.capabilities;
  if (!keyTypes.some((held) => (family ? held.startsWith(family) : held === type))) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `This backend holds no ${type} keys; it holds ${keyTypes.join(", ")}. Use another backend.`,
    );
  }
  const given = options.usage !== undefined || options.algorithm !== undefined;
  // Only RSA has the choice, and a JWK may have made it.
  const settings = given || family !== "rsa-" ? options : { ...options, usage };
  const usageChosen = given || settings.usage !== undefined;
  return {
    ...checkSettings(settings, type, engine.capabilities),
    name,
    type,
    key,
    certificates,
    usageChosen,
  };
}

async function decode({ engine, options }: Job<ImportOptions>, material: KeyMaterial): Promise<Decoded> {
  if (material instanceof KeyObject) return { key: material, type: undefined, certificates: [] };
  if (!material || (typeof material !== "string" && typeof material !== "object")) {
    throw wrongType("The material", "the content of a key file, a JWK or a KeyObject", material);
  }
  const raw = (): Decoded => ({
    key: createSecretKey(material as Uint8Array),
    type: undefined,
    certificates: [],
  });
  const rawBits = isBytes(material) ? Number(SECRET_TYPE.exec(options.type ?? "")?.[2]) : Number.NaN;
  if (rawBits === 8 * (material as Uint8Array).length) return raw();
  const { password, alias } = options;
  try {
    const { decodeKey } = engine.settings as Required<ProviderSettings>;
    return await decodeKey(material as Uint8Array | string | JsonWebKey, {
      password: async () => (password === undefined ? undefined : toBytes(password, "password").toString()),
      alias,
    });
  } catch (error) {
    if (!rawBits || !hasCode(error, "INVALID_KEY_DATA")) throw error;
    const message = `A raw ${options.type} key has ${rawBits / 8} bytes, and the material has ${(material as Uint8Array).length}. Give the bytes themselves, not hex or base64, or give a JWK.`;
    throw new KeyhingeError("INVALID_KEY_DATA", message);
  }
}

function secretType(key: KeyObject, stated: string | undefined): string {
  const family = SECRET_TYPE.exec(stated ?? "")?.[1];
  if (!family) {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      'A secret key does not say what it is for. Pass type, such as "aes-256" or "hmac-256".',
    );
  }
  const bits = 8 * (key.symmetricKeySize ?? 0);
  if (family === "aes" ? !AES_BITS.includes(bits) : bits < MIN_HMAC_BITS) {
    const sizes = family === "aes" ? AES_BITS.join(", ") : `at least ${MIN_HMAC_BITS}`;
    throw new KeyhingeError(
      "INVALID_KEY_DATA",
      `The secret has ${bits} bits, and ${family} takes ${sizes}. Check the material.`,
    );
  }
  return `${family}-${bits}`;
}
