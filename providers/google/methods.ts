// The methods of Cloud KMS that keyhinge calls, and their messages.
import type { KeyManagementServiceClient, protos } from "@google-cloud/kms";

/** The permission that each method needs, after `cloudkms.`. */
export const PERMISSIONS = {
  getKeyRing: "keyRings.get",
  listKeyRings: "keyRings.list",
  createKeyRing: "keyRings.create",
  getCryptoKey: "cryptoKeys.get",
  listCryptoKeys: "cryptoKeys.list",
  createCryptoKey: "cryptoKeys.create",
  updateCryptoKey: "cryptoKeys.update",
  updateCryptoKeyPrimaryVersion: "cryptoKeys.update",
  getCryptoKeyVersion: "cryptoKeyVersions.get",
  listCryptoKeyVersions: "cryptoKeyVersions.list",
  createCryptoKeyVersion: "cryptoKeyVersions.create",
  updateCryptoKeyVersion: "cryptoKeyVersions.update",
  destroyCryptoKeyVersion: "cryptoKeyVersions.destroy",
  restoreCryptoKeyVersion: "cryptoKeyVersions.restore",
  importCryptoKeyVersion: "cryptoKeyVersions.create and cloudkms.importJobs.useToImport",
  createImportJob: "importJobs.create",
  getImportJob: "importJobs.get",
  getPublicKey: "cryptoKeyVersions.viewPublicKey",
  asymmetricSign: "cryptoKeyVersions.useToSign",
  macSign: "cryptoKeyVersions.useToSign",
  macVerify: "cryptoKeyVersions.useToVerify",
  encrypt: "cryptoKeyVersions.useToEncrypt",
  decrypt: "cryptoKeyVersions.useToDecrypt",
  asymmetricDecrypt: "cryptoKeyVersions.useToDecrypt",
} as const;

/** A method, as the SDK names it. */
export type Method = keyof typeof PERMISSIONS;

/** The SDK's last overload of each method takes a request and a callback, which gives both types. */
type Overload<Name extends Method> = Parameters<KeyManagementServiceClient[Name]>;

/** A method's request. */
export type Request<Name extends Method> = Overload<Name>[0];

/** A method's reply. */
export type Reply<Name extends Method> = Name extends keyof Listings
  ? Listings[Name]
  : Overload<Name>[1] extends (error: never, reply: infer Message) => void
    ? NonNullable<Message>
    : never;

interface Listings {
  listKeyRings: protos.google.cloud.kms.v1.IListKeyRingsResponse;
  listCryptoKeys: protos.google.cloud.kms.v1.IListCryptoKeysResponse;
  listCryptoKeyVersions: protos.google.cloud.kms.v1.IListCryptoKeyVersionsResponse;
}

/** A key, with the settings that all its versions share. */
export type CryptoKey = protos.google.cloud.kms.v1.ICryptoKey;

/** A key's version. */
export type Version = protos.google.cloud.kms.v1.ICryptoKeyVersion;

/** A protobuf `Timestamp` or `Duration` in milliseconds. Over gRPC its seconds arrive as text. */
export function millisecondsOf(time: { seconds?: unknown; nanos?: number | null }): number {
  return Number(time.seconds ?? 0) * 1000 + Math.floor((time.nanos ?? 0) / 1e6);
}

/** A protobuf `Timestamp`, if it is set. */
export function dateOf(time: Version["createTime"]): Date | undefined {
  return time ? new Date(millisecondsOf(time)) : undefined;
}
