// The Transit engine, after Vault's API documentation and OpenBao's source, with its statuses and its words.
import * as crypto from "node:crypto";
import { generateKey, signDigest, unwrapImport, verifyDigest } from "../keys.js";

/** A reply that is no success. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    ...errors: string[]
  ) {
    super(errors.join());
  }
}

const invalid = (words: string) => new Refusal(400, words);
const failed = (words: string) => new Refusal(500, `1 error occurred:\n\t* ${words}\n\n`);
const bytes = (text = "") => Buffer.from(text, "base64");

const TYPES: Record<string, string> = {
  "aes128-gcm96": "aes-128",
  "aes256-gcm96": "aes-256",
  "chacha20-poly1305": "chacha20-256",
  hmac: "hmac-256",
  ed25519: "ed25519",
  "ecdsa-p256": "P-256",
  "ecdsa-p384": "P-384",
  "ecdsa-p521": "P-521",
  "rsa-2048": "rsa-2048",
  "rsa-3072": "rsa-3072",
  "rsa-4096": "rsa-4096",
};
const AEADS: Record<string, any> = {
  "aes128-gcm96": "aes-128-gcm",
  "aes256-gcm96": "aes-256-gcm",
  "chacha20-poly1305": "chacha20-poly1305",
};

interface Version {
  key: crypto.KeyObject;
  created: Date;
  chain?: string;
}

interface Policy {
  type: string;
  versions: Version[];
  config: Record<string, any>;
}

/** One mount. With `openbao` it pages and has soft deletion. */
export class TransitEngine {
  readonly keys = new Map<string, Policy>();
  #wrappingKey: crypto.KeyObject | undefined;

  constructor(readonly openbao: boolean) {}

  /** The `data` of the reply; undefined for a 204. */
  handle(method: string, path: string, query: URLSearchParams, body: any): object | undefined {
    const [area, name = "", action = ""] = path.split("/");
    switch (`${method} ${area}${name && "/*"}${action && `/${action}`}`) {
      case "GET keys":
        return this.#list(query);
      case "GET keys/*":
        if (!this.keys.has(name)) throw new Refusal(404);
        return this.#read(name);
      case "POST keys/*":
        if (!this.keys.has(name)) this.#add(name, body);
        return this.#read(name);
      case "DELETE keys/*":
        if (!this.keys.has(name))
          throw invalid(`error deleting policy ${name}: could not delete key; not found`);
        if (!this.#find(name).config.deletion_allowed)
          throw invalid(`error deleting policy ${name}: deletion is not allowed for this key`);
        return void this.keys.delete(name);
      case "POST keys/*/rotate": {
        const { type, versions } = this.#usable(name);
        versions.push({ key: generateKey(TYPES[type]!), created: new Date() });
        return this.#read(name);
      }
      case "POST keys/*/config":
        Object.assign(this.#find(name, `no existing key named ${name} could be found`).config, body);
        return this.#read(name);
      case "POST keys/*/set-certificate":
        this.#find(name).versions.at(-1)!.chain = body.certificate_chain.trim();
        return undefined;
      case "DELETE keys/*/soft-delete":
      case "POST keys/*/soft-delete-restore":
        if (!this.openbao) break;
        if (this.keys.has(name)) this.#find(name).config.soft_deleted = method === "DELETE";
        return undefined;
      case "GET wrapping_key":
        this.#wrappingKey ??= generateKey("rsa-2048");
        return { public_key: pem(this.#wrappingKey) };
      case "POST keys/*/import":
        if (this.keys.has(name)) throw failed("the import path cannot be used with an existing key");
        return void this.#add(name, body, unwrapImport(this.#wrappingKey!, bytes(body.ciphertext)));
      case "GET backup/*":
        return this.#backup(name);
      case "POST restore/*":
        return void this.#restore(name, body.backup);
      case "POST sign/*":
      case "POST hmac/*":
        return this.#signAll(name, area === "hmac", body);
      case "POST verify/*":
        return { valid: this.#verify(name, body) };
      case "POST encrypt/*":
        return this.#encrypt(name, body);
      case "POST decrypt/*":
        return { plaintext: this.#decrypt(name, body).toString("base64") };
    }
    throw new Refusal(404, "1 error occurred:\n\t* unsupported path\n\n");
  }

  #find(name: string, words = "key not found") {
    const policy = this.keys.get(name);
    if (!policy) throw invalid(words);
    return policy;
  }

  #usable(name: string, words?: string) {
    const policy = this.#find(name, words);
    if (policy.config.soft_deleted) throw failed("refusing to use soft-deleted key");
    return policy;
  }

  #add(name: string, { type = "aes256-gcm96", ...body }: any, material?: Buffer) {
    if (!TYPES[type]) throw invalid(`unknown key type ${type}`);
    const key = material ? keyFrom(type, material) : generateKey(TYPES[type]);
    const { exportable, allow_plaintext_backup, auto_rotate_period } = body;
    const config = { exportable, allow_plaintext_backup, auto_rotate_period, min_decryption_version: 1 };
    this.keys.set(name, { type, versions: [{ key, created: new Date() }], config });
  }

  #list(query: URLSearchParams) {
    let keys = [...this.keys.keys()].sort();
    if (this.openbao) {
      keys = keys.filter((name) => name > (query.get("after") ?? ""));
      keys = keys.slice(0, Number(query.get("limit")) || undefined);
    }
    if (keys.length === 0) throw new Refusal(404);
    return { keys };
  }

  #read(name: string) {
    const { type, versions, config } = this.#find(name);
    const entry = ({ key, created, chain = "" }: Version) =>
      key.type === "secret"
        ? Math.floor(created.getTime() / 1000)
        : {
            creation_time: created.toISOString(),
            certificate_chain: chain,
            public_key:
              type === "ed25519"
                ? crypto
                    .createPublicKey(key)
                    .export({ type: "spki", format: "der" })
                    .subarray(-32)
                    .toString("base64")
                : pem(key),
          };
    const keys = versions
      .map((version, at) => [at + 1, entry(version)])
      .slice(config.min_decryption_version - 1);
    const own =
      type === "hmac" ? { key_size: versions[0]!.key.symmetricKeySize } : { keys: Object.fromEntries(keys) };
    return { name, type, latest_version: versions.length, ...config, ...own };
  }

  #backup(name: string) {
    if (!this.keys.has(name)) throw failed(`key "${name}" not found`);
    const { type, versions, config } = this.#find(name);
    if (!config.exportable) throw failed("exporting is disallowed on the policy");
    const keys = versions.map(({ key }) =>
      (key.type === "secret" ? key.export() : key.export({ type: "pkcs8", format: "der" })).toString(
        "base64",
      ),
    );
    return { backup: Buffer.from(JSON.stringify({ policy: { type, config, keys } })).toString("base64") };
  }

  #restore(name: string, backup: string) {
    if (this.keys.has(name)) throw failed(`key "${name}" already exists`);
    const { type, config, keys } = JSON.parse(bytes(backup).toString()).policy;
    const versions = keys.map((key: string) => ({ key: keyFrom(type, bytes(key)), created: new Date() }));
    this.keys.set(name, { type, config, versions });
  }

  #writingVersion({ versions, config }: Policy, asked: number | undefined, work: string) {
    const version = asked || versions.length;
    if (version > versions.length)
      throw failed(`requested version for ${work} is higher than the latest key version`);
    if (version < config.min_encryption_version)
      throw failed(`requested version for ${work} is less than the minimum encryption key version`);
    return { version, key: versions[version - 1]!.key };
  }

  #readingVersion({ versions, config }: Policy, text: string, what: string) {
    const [, version, encoded] = /^vault:v(\d+):(.*)$/s.exec(text) ?? [];
    if (!version) throw invalid(`invalid ${what}: no prefix`);
    if (Number(version) > versions.length) throw invalid(`invalid ${what}: version is too new`);
    if (Number(version) < config.min_decryption_version)
      throw invalid("ciphertext or signature version is disallowed by policy (too old)");
    return { key: versions[Number(version) - 1]!.key, data: bytes(encoded) };
  }

  #signAll(name: string, mac: boolean, body: any) {
    const policy = this.#usable(name, `${mac ? "encryption" : "signing"} key not found`);
    const { version, key } = this.#writingVersion(policy, body.key_version, "signing");
    if (!mac && key.type === "secret") throw invalid(`key type ${policy.type} does not support signing`);
    const one = ({ input }: any) => {
      const made = mac ? macOf(key, body, input) : signDigest(key, ...toSign(key, body, input));
      return { [mac ? "hmac" : "signature"]: `vault:v${version}:${made.toString("base64")}` };
    };
    return body.batch_input ? { batch_results: body.batch_input.map(one) } : one(body);
  }

  #verify(name: string, body: any) {
    const policy = this.#usable(name, "signature verification key not found");
    const { key, data } = this.#readingVersion(policy, body.hmac ?? body.signature, "signature");
    return body.hmac
      ? macOf(key, body, body.input).equals(data)
      : verifyDigest(key, data, ...toSign(key, body, body.input));
  }

  #encrypt(name: string, body: any) {
    // Encryption makes a key that is missing.
    if (!this.keys.has(name)) this.#add(name, body);
    const policy = this.#usable(name);
    const { version, key } = this.#writingVersion(policy, body.key_version, "encryption");
    let made = bytes(body.plaintext);
    if (AEADS[policy.type]) {
      const nonce = crypto.randomBytes(12);
      const cipher = crypto.createCipheriv(AEADS[policy.type], key, nonce, { authTagLength: 16 });
      cipher.setAAD(bytes(body.associated_data), { plaintextLength: made.length });
      made = Buffer.concat([nonce, cipher.update(made), cipher.final(), cipher.getAuthTag()]);
    } else if (key.asymmetricKeyType === "rsa")
      made = crypto.publicEncrypt({ key, oaepHash: "sha256" }, made);
    else throw invalid(`message encryption not supported for key type ${policy.type}`);
    return { ciphertext: `vault:v${version}:${made.toString("base64")}`, key_version: version };
  }

  #decrypt(name: string, body: any) {
    const policy = this.#usable(name, "encryption key not found");
    const { key, data } = this.#readingVersion(policy, body.ciphertext, "ciphertext");
    const rsa = key.asymmetricKeyType === "rsa";
    if (!rsa && !AEADS[policy.type])
      throw invalid(`message decryption not supported for key type ${policy.type}`);
    try {
      if (rsa) return crypto.privateDecrypt({ key, oaepHash: "sha256" }, data);
      const cipher = crypto.createDecipheriv(AEADS[policy.type], key, data.subarray(0, 12), {
        authTagLength: 16,
      });
      const sealed = data.subarray(12, -16);
      cipher
        .setAAD(bytes(body.associated_data), { plaintextLength: sealed.length })
        .setAuthTag(data.subarray(-16));
      return Buffer.concat([cipher.update(sealed), cipher.final()]);
    } catch {
      throw rsa
        ? failed("failed to RSA decrypt the ciphertext: crypto/rsa: decryption error")
        : invalid("cipher: message authentication failed");
    }
  }
}

/** Every read of a key gives all its versions, and OpenSSL is slow to write one. */
const pems = new WeakMap<crypto.KeyObject, string | Buffer>();
function pem(key: crypto.KeyObject) {
  if (!pems.has(key)) pems.set(key, crypto.createPublicKey(key).export({ type: "spki", format: "pem" }));
  return pems.get(key)!;
}

const keyFrom = (type: string, material: Buffer) =>
  AEADS[type] || type === "hmac"
    ? crypto.createSecretKey(material)
    : crypto.createPrivateKey({ key: material, type: "pkcs8", format: "der" });

const hashNamed = (name = "sha2-256") => name.replace("2-", "");

function macOf(key: crypto.KeyObject, body: any, input: string) {
  // Every Transit key has a secret for MACs, whatever its type.
  const secret = key.type === "secret" ? key : key.export({ type: "pkcs8", format: "der" });
  return crypto.createHmac(hashNamed(body.algorithm), secret).update(bytes(input)).digest();
}

/** The key's type decides the scheme. RSA is PSS unless the request says otherwise. */
function toSign(key: crypto.KeyObject, body: any, input: string) {
  const hash = hashNamed(body.hash_algorithm);
  const whole = body.prehashed || key.asymmetricKeyType === "ed25519";
  const digest = whole ? bytes(input) : crypto.hash(hash, bytes(input), "buffer");
  const pss = key.asymmetricKeyType === "rsa" && body.signature_algorithm !== "pkcs1v15";
  if (pss && body.salt_length !== "hash") throw invalid("this fake has only the salt of the hash's length");
  return [digest, `${pss ? "PS" : "RS"}${hash.slice(3)}`] as const;
}
