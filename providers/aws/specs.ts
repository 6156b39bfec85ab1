// KMS's names for key types, algorithms and states, and keyhinge's.
import type * as sdk from "@aws-sdk/client-kms";
import { type Algorithm, algorithmsFor } from "../../src/core/algorithms.js";
import type { KeyDescription } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import type { KeyState } from "../../src/core/types.js";
import { idOf } from "./names.js";

/** In seconds. */
export const DAY = 86_400;

/** The `KeySpec` of each key type. */
export const KEY_SPECS: Readonly<Record<string, sdk.KeySpec>> = {
  "rsa-2048": "RSA_2048",
  "rsa-3072": "RSA_3072",
  "rsa-4096": "RSA_4096",
  "ec-p256": "ECC_NIST_P256",
  "ec-p384": "ECC_NIST_P384",
  "ec-p521": "ECC_NIST_P521",
  "ec-secp256k1": "ECC_SECG_P256K1",
  ed25519: "ECC_NIST_EDWARDS25519",
  "aes-256": "SYMMETRIC_DEFAULT",
  "hmac-256": "HMAC_256",
  "hmac-384": "HMAC_384",
  "hmac-512": "HMAC_512",
};

const ALGORITHM_SPECS: Readonly<Partial<Record<Algorithm, string>>> = {
  RS256: "RSASSA_PKCS1_V1_5_SHA_256",
  RS384: "RSASSA_PKCS1_V1_5_SHA_384",
  RS512: "RSASSA_PKCS1_V1_5_SHA_512",
  PS256: "RSASSA_PSS_SHA_256",
  PS384: "RSASSA_PSS_SHA_384",
  PS512: "RSASSA_PSS_SHA_512",
  ES256: "ECDSA_SHA_256",
  ES384: "ECDSA_SHA_384",
  ES512: "ECDSA_SHA_512",
  ES256K: "ECDSA_SHA_256",
  Ed25519: "ED25519_SHA_512",
  HS256: "HMAC_SHA_256",
  HS384: "HMAC_SHA_384",
  HS512: "HMAC_SHA_512",
  "RSA-OAEP-256": "RSAES_OAEP_SHA_256",
  "RSA-OAEP": "RSAES_OAEP_SHA_1",
  A256GCM: "SYMMETRIC_DEFAULT",
};

const STATES: Readonly<Record<string, KeyState>> = {
  Enabled: "enabled",
  Updating: "enabled",
  Creating: "pending",
  PendingImport: "pending",
  PendingDeletion: "deleted",
  PendingReplicaDeletion: "deleted",
};

/** KMS's name for an algorithm. */
export function algorithmSpec<Spec extends string>(algorithm: Algorithm): Spec {
  const spec = ALGORITHM_SPECS[algorithm];
  if (spec) return spec as Spec;
  throw new KeyhingeError(
    "UNSUPPORTED",
    `KMS has no ${algorithm}. It encrypts with A256GCM, RSA-OAEP-256 and RSA-OAEP.`,
  );
}

/** In the China regions `SYMMETRIC_DEFAULT` is SM4, which must not pass for AES. */
export const usesSm4 = (arn: string): boolean => arn.startsWith("arn:aws-cn:");

/** The type and the algorithms of a key. */
export function kindOf(arn: string, spec = "", usage = ""): Pick<KeyDescription, "type" | "algorithms"> {
  if (spec === "SYMMETRIC_DEFAULT" && usesSm4(arn)) return { type: "sm4-128", algorithms: [] };
  const type = Object.keys(KEY_SPECS).find((name) => KEY_SPECS[name] === spec);
  if (!type) return { type: spec.toLowerCase().replaceAll("_", "-"), algorithms: [] };
  if (usage === "GENERATE_VERIFY_MAC") return { type, algorithms: [`HS${type.slice(5)}` as Algorithm] };
  if (usage === "KEY_AGREEMENT") return { type, algorithms: [] };
  const fitting = algorithmsFor(type, usage === "SIGN_VERIFY" ? "sign" : "encrypt");
  return { type, algorithms: fitting.filter((name) => ALGORITHM_SPECS[name]) };
}

/** A key's state, in keyhinge's words. */
export const stateOf = (metadata: sdk.KeyMetadata): KeyState => STATES[metadata.KeyState ?? ""] ?? "disabled";

/** A key's metadata as one version, without its public key. */
export function describeMetadata(metadata: sdk.KeyMetadata & { Arn: string }): KeyDescription {
  const { Arn: arn, KeySpec, KeyUsage, KeyState: state = "", Origin: origin, Description } = metadata;
  return {
    ...kindOf(arn, KeySpec, KeyUsage),
    version: idOf(arn),
    state: stateOf(metadata),
    createdAt: metadata.CreationDate,
    purgeAt: metadata.DeletionDate,
    hsm: origin === "EXTERNAL_KEY_STORE" ? undefined : true,
    details: {
      arn,
      keyState: state,
      ...(origin && { origin }),
      ...(Description && { description: Description }),
      ...(metadata.MultiRegion && { multiRegion: "true" }),
      ...(metadata.CurrentKeyMaterialId && { keyMaterialId: metadata.CurrentKeyMaterialId }),
    },
  };
}

/** A rotation period in the days that KMS takes. `rotates` is whether KMS can rotate the key by itself. */
export function rotationDays(seconds: number, rotates: boolean): number {
  if (!rotates) {
    const message =
      "KMS rotates on a schedule only the aes-256 keys that it made. Leave rotationPeriod out, and call rotate.";
    throw new KeyhingeError("UNSUPPORTED", message);
  }
  const days = seconds / DAY;
  if (Number.isInteger(days) && days >= 90 && days <= 2560) return days;
  throw new KeyhingeError("INVALID_ARGUMENT", "rotationPeriod must be 90 to 2560 whole days, in seconds.");
}
