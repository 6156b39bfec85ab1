// AWS KMS's operations on keys, aliases and tags, after its API reference.
import * as crypto from "node:crypto";
import { generateKey, unwrapImport } from "../keys.js";

/** An exception of the service, by its name less `Exception`. */
export class Exception extends Error {
  constructor(
    readonly type: string,
    message = "",
  ) {
    super(message);
  }
}

const SPECS: Record<string, string> = {
  SYMMETRIC_DEFAULT: "aes-256",
  HMAC_256: "hmac-256",
  HMAC_512: "hmac-512",
  RSA_2048: "rsa-2048",
  RSA_3072: "rsa-3072",
  RSA_4096: "rsa-4096",
  ECC_NIST_P256: "P-256",
  ECC_NIST_P384: "P-384",
  ECC_NIST_P521: "P-521",
  ECC_SECG_P256K1: "P-256K",
  ECC_NIST_EDWARDS25519: "ed25519",
};

interface StoredKey {
  metadata: Record<string, any>;
  /** Newest last. Only a symmetric key has more than one. */
  material: crypto.KeyObject[];
  tags: Map<string, string>;
  policy: string;
  rotationDays?: number;
}

const spki = (key: crypto.KeyObject) =>
  crypto.createPublicKey(key).export({ type: "spki", format: "der" }).toString("base64");

const materialId = () => crypto.randomBytes(32).toString("hex");

function page<Item>(items: Item[], { Marker = "0", Limit }: any, defaultLimit: number, maxLimit: number) {
  if (Limit > maxLimit) throw new Exception("Validation", "Value at 'limit' failed to satisfy constraint");
  const end = Number(Marker) + (Limit ?? defaultLimit);
  const Truncated = end < items.length;
  return [
    items.slice(Number(Marker), end),
    { Truncated, NextMarker: Truncated ? String(end) : undefined },
  ] as const;
}

/** One account in one region. Each capitalised method is an operation, from its request to its reply. */
export class KeyStore {
  readonly keys = new Map<string, StoredKey>();
  readonly aliases = new Map<string, string>();
  #wrappingKey: crypto.KeyObject | undefined;

  /** `prefix` is an ARN up to its resource. */
  constructor(readonly prefix: string) {}

  CreateKey({
    KeySpec = "SYMMETRIC_DEFAULT",
    KeyUsage = "ENCRYPT_DECRYPT",
    Origin = "AWS_KMS",
    ...request
  }: any) {
    if (!SPECS[KeySpec]) throw new Exception("Validation", "Value at 'keySpec' failed to satisfy constraint");
    const KeyId = crypto.randomUUID();
    const external = Origin === "EXTERNAL";
    const metadata = {
      ...{ KeyId, KeySpec, KeyUsage, Origin, Arn: `${this.prefix}key/${KeyId}` },
      KeyState: external ? "PendingImport" : "Enabled",
      Description: request.Description ?? "",
      CreationDate: Date.now() / 1000,
      CurrentKeyMaterialId: KeySpec === "SYMMETRIC_DEFAULT" && !external ? materialId() : undefined,
    };
    const material = external ? [] : [generateKey(SPECS[KeySpec])];
    const key = { metadata, material, tags: new Map(), policy: request.Policy ?? '{"Id":"key-default-1"}' };
    this.#tag(key, request.Tags ?? []);
    this.keys.set(KeyId, key);
    return { KeyMetadata: metadata };
  }

  DescribeKey({ KeyId }: any) {
    return { KeyMetadata: this.#find(KeyId, true).metadata };
  }

  GetPublicKey({ KeyId }: any) {
    const { metadata, material } = this.#inState(this.#find(KeyId, true), "Enabled");
    if (material[0]!.type === "secret") throw new Exception("UnsupportedOperation");
    return {
      KeyId: metadata.Arn,
      KeySpec: metadata.KeySpec,
      KeyUsage: metadata.KeyUsage,
      PublicKey: spki(material[0]!),
    };
  }

  ListKeys(request: any) {
    const [keys, paging] = page([...this.keys.values()], request, 100, 1000);
    return { Keys: keys.map(({ metadata }) => ({ KeyId: metadata.KeyId, KeyArn: metadata.Arn })), ...paging };
  }

  ListAliases(request: any) {
    const only = request.KeyId && this.#find(request.KeyId).metadata.KeyId;
    const all = [...this.aliases].filter(([, id]) => !only || id === only);
    const [aliases, paging] = page(all, request, 50, 100);
    return { Aliases: aliases.map(([AliasName, TargetKeyId]) => ({ AliasName, TargetKeyId })), ...paging };
  }

  CreateAlias({ AliasName, TargetKeyId }: any) {
    if (this.aliases.has(AliasName))
      throw new Exception("AlreadyExists", `An alias with the name ${AliasName} already exists`);
    this.aliases.set(AliasName, this.#live(TargetKeyId).metadata.KeyId);
  }

  UpdateAlias({ AliasName, TargetKeyId }: any) {
    const [from, to] = [this.#find(AliasName, true).metadata, this.#live(TargetKeyId).metadata];
    if (from.KeyUsage !== to.KeyUsage) throw new Exception("Validation", "The keys' usages differ");
    this.aliases.set(AliasName, to.KeyId);
  }

  ListResourceTags(request: any) {
    const [tags, paging] = page([...this.#find(request.KeyId).tags], request, 50, 50);
    return { Tags: tags.map(([TagKey, TagValue]) => ({ TagKey, TagValue })), ...paging };
  }

  TagResource({ KeyId, Tags }: any) {
    this.#tag(this.#live(KeyId), Tags);
  }

  UntagResource({ KeyId, TagKeys }: any) {
    for (const name of TagKeys) this.#live(KeyId).tags.delete(name);
  }

  GetKeyPolicy({ KeyId }: any) {
    return { Policy: this.#find(KeyId).policy };
  }

  EnableKey({ KeyId }: any) {
    this.#inState(this.#find(KeyId), "Enabled", "Disabled").metadata.KeyState = "Enabled";
  }

  DisableKey({ KeyId }: any) {
    this.#inState(this.#find(KeyId), "Enabled", "Disabled").metadata.KeyState = "Disabled";
  }

  ScheduleKeyDeletion({ KeyId, PendingWindowInDays = 30 }: any) {
    const DeletionDate = Date.now() / 1000 + PendingWindowInDays * 86_400;
    Object.assign(this.#live(KeyId).metadata, { KeyState: "PendingDeletion", DeletionDate });
  }

  CancelKeyDeletion({ KeyId }: any) {
    const { metadata } = this.#find(KeyId);
    if (metadata.KeyState !== "PendingDeletion")
      throw new Exception("KMSInvalidState", `${metadata.Arn} is not pending deletion.`);
    Object.assign(metadata, { KeyState: "Disabled", DeletionDate: undefined });
  }

  RotateKeyOnDemand({ KeyId }: any) {
    const { material, metadata } = this.#rotatable(KeyId);
    material.push(generateKey("aes-256"));
    metadata.CurrentKeyMaterialId = materialId();
  }

  EnableKeyRotation({ KeyId, RotationPeriodInDays = 365 }: any) {
    this.#rotatable(KeyId).rotationDays = RotationPeriodInDays;
  }

  DisableKeyRotation({ KeyId }: any) {
    this.#rotatable(KeyId).rotationDays = undefined;
  }

  GetKeyRotationStatus({ KeyId }: any) {
    const { rotationDays } = this.#find(KeyId);
    return { KeyRotationEnabled: !!rotationDays, RotationPeriodInDays: rotationDays };
  }

  GetParametersForImport({ KeyId }: any) {
    this.#inState(this.#find(KeyId), "PendingImport");
    this.#wrappingKey ??= generateKey("rsa-2048");
    return { PublicKey: spki(this.#wrappingKey), ImportToken: btoa(KeyId) };
  }

  ImportKeyMaterial({ KeyId, ImportToken, EncryptedKeyMaterial }: any) {
    if (ImportToken !== btoa(KeyId)) throw new Exception("InvalidImportToken");
    const key = this.#live(KeyId);
    const bytes = unwrapImport(this.#wrappingKey!, Buffer.from(EncryptedKeyMaterial, "base64"));
    const asymmetric = /^(RSA|ECC)/.test(key.metadata.KeySpec);
    key.material = [
      asymmetric
        ? crypto.createPrivateKey({ key: bytes, type: "pkcs8", format: "der" })
        : crypto.createSecretKey(bytes),
    ];
    key.metadata.KeyState = "Enabled";
  }

  protected usable(keyId: string, usage: string) {
    const key = this.#inState(this.#find(keyId, true), "Enabled");
    if (key.metadata.KeyUsage === usage) return key;
    throw new Exception("InvalidKeyUsage", `${key.metadata.Arn} key usage is ${key.metadata.KeyUsage}`);
  }

  #find(keyId: string, takesAlias = false) {
    const resource = keyId.replace(this.prefix, "");
    if (resource.startsWith("alias/") && !takesAlias)
      throw new Exception("InvalidArn", "Key Aliases are not supported for this operation.");
    const key = this.keys.get(this.aliases.get(resource) ?? resource.replace("key/", ""));
    if (!key) throw new Exception("NotFound", `${keyId} is not found.`);
    return key;
  }

  #inState(key: StoredKey, ...states: string[]) {
    const { KeyState, Arn } = key.metadata;
    if (states.includes(KeyState)) return key;
    if (KeyState === "Disabled") throw new Exception("Disabled", `${Arn} is disabled.`);
    throw new Exception(
      "KMSInvalidState",
      `${Arn} is ${KeyState.replace("Pending", "pending ").toLowerCase()}.`,
    );
  }

  #live(keyId: string) {
    return this.#inState(this.#find(keyId), "Enabled", "Disabled", "PendingImport");
  }

  #rotatable(keyId: string) {
    const key = this.#inState(this.#find(keyId), "Enabled");
    if (key.metadata.KeySpec !== "SYMMETRIC_DEFAULT") throw new Exception("UnsupportedOperation");
    return key;
  }

  #tag(key: StoredKey, tags: any[]) {
    const unfit = ({ TagKey, TagValue }) =>
      TagKey.startsWith("aws:") || TagKey.length > 128 || TagValue.length > 256;
    if (tags.some(unfit)) throw new Exception("Tag", "Invalid tag");
    for (const { TagKey, TagValue } of tags) key.tags.set(TagKey, TagValue);
  }
}
