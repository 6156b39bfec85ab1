// Errors and request models of Key Vault, after specification/keyvault/data-plane/Keys in Azure/azure-rest-api-specs.

/** An answer other than success. */
export class Refusal extends Error {
  status: number;
  body: object;

  constructor(status: number, code: string, message: string, inner?: string) {
    super(message);
    this.status = status;
    this.body = { error: { code, message, ...(inner && { innererror: { code: inner } }) } };
  }
}

export const badParameter = (message: string, inner?: string) =>
  new Refusal(400, "BadParameter", message, inner);
export const forbidden = (message: string, inner?: string) => new Refusal(403, "Forbidden", message, inner);
export const conflict = (message: string, inner?: string) => new Refusal(409, "Conflict", message, inner);
export const keyNotFound = (id: string) =>
  new Refusal(404, "KeyNotFound", `A key with (name/id) ${id} was not found in this key vault.`);

export const KEY_OPERATIONS = ["encrypt", "decrypt", "sign", "verify", "wrapKey", "unwrapKey"];

const text = (value) => typeof value === "string";
const flag = (value) => typeof value === "boolean";
const bytes = (value) => text(value) && /^[\w-]*$/.test(value);
const time = (value) => Number.isInteger(value) && Math.abs(value) <= 253_402_300_799;
const duration = (value) => /^P(?=\d)(\d+Y)?(\d+M)?(\d+D)?$/.test(value);
const operation = (value) => [...KEY_OPERATIONS, "deriveKey"].includes(value);
const tags = (value) =>
  Object.keys(value).length <= 15 &&
  Object.entries<any>(value).every(
    ([name, entry]) => name.length <= 256 && text(entry) && entry.length <= 256,
  );

const attributes = { enabled: flag, nbf: time, exp: time, exportable: flag };
const numbers = Object.fromEntries("n e d dp dq qi p q k x y".split(" ").map((name) => [name, bytes]));

/** A name that ends in `!` is required. */
export const MODELS = {
  create: {
    "kty!": text,
    key_size: Number.isInteger,
    public_exponent: Number.isInteger,
    key_ops: [operation],
    attributes,
    tags,
    crv: text,
    release_policy: { contentType: text, immutable: flag, data: bytes },
  },
  import: {
    Hsm: flag,
    "key!": { kid: text, "kty!": text, key_ops: [operation], crv: text, ...numbers },
    attributes,
    tags,
  },
  update: { key_ops: [operation], attributes, tags },
  restore: { "value!": bytes },
  sign: { "alg!": text, "value!": bytes },
  verify: { "alg!": text, "digest!": bytes, "value!": bytes },
  cipher: { "alg!": text, "value!": bytes, iv: bytes, aad: bytes, tag: bytes },
  policy: {
    lifetimeActions: [
      {
        "trigger!": { timeAfterCreate: duration, timeBeforeExpiry: duration },
        "action!": { "type!": (value) => /^(rotate|notify)$/i.test(value) },
      },
    ],
    attributes: { expiryTime: duration },
  },
};

/** Refuses unknown, missing and mistyped fields. As in the service, `null` is the same as leaving one out. */
export function checkModel(model, value, path = "body") {
  const invalid = () => badParameter(`Property '${path}' has invalid value.`);
  if (typeof model === "function") {
    if (!model(value)) throw invalid();
  } else if (Array.isArray(model)) {
    if (!Array.isArray(value)) throw invalid();
    for (const entry of value) checkModel(model[0], entry, path);
  } else {
    if (typeof value !== "object" || !value) throw invalid();
    for (const [name, entry] of Object.entries(value)) {
      const field = model[name] ?? model[`${name}!`];
      if (!field) throw badParameter(`Property '${name}' is not known.`);
      if (entry === null) delete value[name];
      else checkModel(field, entry, name);
    }
    for (const name of Object.keys(model).filter((name) => name.endsWith("!"))) {
      if (!(name.slice(0, -1) in value)) throw badParameter(`Property '${name.slice(0, -1)}' is required.`);
    }
  }
}
