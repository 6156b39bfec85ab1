// Who is calling, and what they may do.
import { generateKeyPairSync, type KeyObject, randomUUID, verify } from "node:crypto";
import { status } from "@grpc/grpc-js";
import { Refusal } from "./rules.js";

const PERMISSIONS: Record<string, string> = {
  GetKeyRing: "keyRings.get",
  ListKeyRings: "keyRings.list",
  CreateKeyRing: "keyRings.create",
  GetCryptoKey: "cryptoKeys.get",
  ListCryptoKeys: "cryptoKeys.list",
  CreateCryptoKey: "cryptoKeys.create",
  UpdateCryptoKey: "cryptoKeys.update",
  UpdateCryptoKeyPrimaryVersion: "cryptoKeys.update",
  GetCryptoKeyVersion: "cryptoKeyVersions.get",
  ListCryptoKeyVersions: "cryptoKeyVersions.list",
  CreateCryptoKeyVersion: "cryptoKeyVersions.create",
  UpdateCryptoKeyVersion: "cryptoKeyVersions.update",
  DestroyCryptoKeyVersion: "cryptoKeyVersions.destroy",
  RestoreCryptoKeyVersion: "cryptoKeyVersions.restore",
  ImportCryptoKeyVersion: "cryptoKeyVersions.create importJobs.useToImport",
  CreateImportJob: "importJobs.create",
  GetImportJob: "importJobs.get",
  GetPublicKey: "cryptoKeyVersions.viewPublicKey",
  AsymmetricSign: "cryptoKeyVersions.useToSign",
  MacSign: "cryptoKeyVersions.useToSign",
  MacVerify: "cryptoKeyVersions.useToVerify",
  Encrypt: "cryptoKeyVersions.useToEncrypt",
  Decrypt: "cryptoKeyVersions.useToDecrypt",
  AsymmetricDecrypt: "cryptoKeyVersions.useToDecrypt",
};

export class Identities {
  readonly #tokens = new Map<string, string[] | undefined>();
  readonly #accounts = new Map<string, KeyObject>();

  /** A new access token with these permissions, less their `cloudkms.`; by default with all. */
  token(permissions?: string[]) {
    const token = `ya29.${randomUUID()}`;
    this.#tokens.set(token, permissions);
    return token;
  }

  revoke(token: string) {
    this.#tokens.delete(token);
  }

  /** The JSON key of a new service account, whose self-signed JWTs are allowed everything. */
  serviceAccount() {
    const { publicKey, privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
    const email = `signer-${this.#accounts.size}@demo.iam.gserviceaccount.com`;
    this.#accounts.set(email, publicKey);
    return {
      type: "service_account",
      project_id: "demo",
      private_key_id: randomUUID(),
      private_key: privateKey.export({ type: "pkcs8", format: "pem" }) as string,
      client_email: email,
    };
  }

  check(method: string, authorization: unknown[], resource: string) {
    const token = (authorization.length === 1 && /^Bearer (.+)$/.exec(String(authorization[0]))?.[1]) || "";
    if (!this.#tokens.has(token) && !this.#isSelfSigned(token))
      throw new Refusal(status.UNAUTHENTICATED, "Request had invalid authentication credentials.");
    const held = this.#tokens.get(token);
    const lacking = held && PERMISSIONS[method]!.split(" ").find((permission) => !held.includes(permission));
    if (!lacking) return;
    throw new Refusal(
      status.PERMISSION_DENIED,
      `Permission 'cloudkms.${lacking}' denied on resource '${resource}' (or it may not exist).`,
    );
  }

  #isSelfSigned(token: string) {
    const [header, payload, signature] = token.split(".");
    if (!payload || !signature) return false;
    const { iss, exp, scope } = JSON.parse(Buffer.from(payload, "base64url").toString());
    const key = this.#accounts.get(iss);
    if (!key || exp * 1000 < Date.now() || !/auth\/(cloudkms|cloud-platform)\b/.test(scope)) return false;
    return verify("sha256", Buffer.from(`${header}.${payload}`), key, Buffer.from(signature, "base64url"));
  }
}
