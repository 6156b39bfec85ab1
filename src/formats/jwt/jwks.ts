// Public keys as JWKs, in both directions.
import { createHash, createPublicKey, type JsonWebKey, type KeyObject } from "node:crypto";
import { ALGORITHMS, type Algorithm, algorithmsFor, findAlgorithm } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { hasCode, KeyhingeError } from "../../core/errors.js";
import { keyTypeOf } from "../../core/key-types.js";
import { CALL_OPTIONS, checkOptionNames } from "../../core/options.js";
import { printable } from "../../core/text.js";
import type { PublicKeysOptions } from "../../core/types.js";
import { keysOf } from "../key-arguments.js";
import { isJsonObject } from "./compact.js";

/** RFC 7518 forbids shorter RSA keys. */
const MIN_RSA_BITS = 2048;

/** A public signing key, named by its RFC 7638 thumbprint. */
export interface PublicJwk extends JsonWebKey {
  kty: string;
  kid: string;
  use: "sig";
  /** Present when the key allows one algorithm only. */
  alg?: string;
}

/** A JWK Set, ready for `JSON.stringify`. */
export interface Jwks {
  keys: PublicJwk[];
}

/** A public key that may have signed a token. */
export interface Verifier {
  readonly publicKey: KeyObject;
  readonly algorithms: readonly Algorithm[];
}

const exported = new WeakMap<KeyObject, { jwk: JsonWebKey; thumbprint: string }>();
const imported = new WeakMap<object, { material: unknown[]; verifier: Verifier | undefined }>();

/**
 * The public keys of every enabled version, the current one first. A key that is disabled adds none.
 *
 * @example
 * response.end(JSON.stringify(await jwks(key)));
 */
export async function jwks(keys: Key | readonly Key[], options: PublicKeysOptions = {}): Promise<Jwks> {
  checkOptionNames(options, [...CALL_OPTIONS, "refresh"]);
  const all = keysOf(keys);
  if (all.length === 0) throw new KeyhingeError("INVALID_ARGUMENT", "No key was given. Pass at least one.");
  const entries = (await Promise.all(all.map((key) => entriesOf(key, options)))).flat();
  const byKid = new Map<string, PublicJwk>();
  for (const entry of entries) {
    const same = byKid.get(entry.kid);
    if (!same) byKid.set(entry.kid, entry);
    // One key held in two backends may be allowed another algorithm in each.
    else if (same.alg !== entry.alg) delete same.alg;
  }
  return { keys: [...byKid.values()] };
}

async function entriesOf(key: Key, options: PublicKeysOptions): Promise<PublicJwk[]> {
  const versions = await key.publicKeys(options).catch((error: unknown) => {
    if (hasCode(error, "KEY_DISABLED")) return [];
    throw error;
  });
  return versions.map(({ publicKey, algorithms }) => {
    const [alg, ...others] = algorithms.filter((name) => ALGORITHMS[name].usage === "sign");
    if (!alg) {
      throw new KeyhingeError(
        "UNSUPPORTED",
        `${printable(key.uri)} cannot sign, so it has no place in a JWKS. Use a key that was made with usage "sign".`,
      );
    }
    const { jwk, thumbprint } = exportOnce(publicKey);
    // Ed25519 has two names, and a verifier would refuse the one that is not listed.
    const only = others.length === 0 && alg !== "Ed25519" ? { alg } : {};
    return { ...jwk, kid: thumbprint, use: "sig", ...only } as PublicJwk;
  });
}

/** The RFC 7638 thumbprint, under SHA-256. */
export function thumbprintOf(publicKey: KeyObject): string {
  return exportOnce(publicKey).thumbprint;
}

function exportOnce(publicKey: KeyObject): { jwk: JsonWebKey; thumbprint: string } {
  let known = exported.get(publicKey);
  if (!known) {
    const jwk = exportJwk(publicKey);
    const { crv, e, kty, n, x, y } = jwk;
    const canonical = JSON.stringify({ crv, e, kty, n, x, y });
    known = { jwk, thumbprint: createHash("sha256").update(canonical).digest("base64url") };
    exported.set(publicKey, known);
  }
  return known;
}

function exportJwk(publicKey: KeyObject): JsonWebKey {
  try {
    return publicKey.export({ format: "jwk" });
  } catch (cause) {
    const message = `A key of type ${publicKey.asymmetricKeyType} has no JWK form. Use a plain RSA, EC or Ed25519 key.`;
    throw new KeyhingeError("UNSUPPORTED", message, { cause });
  }
}

/** An entry of somebody's JWK Set. RFC 7517 has a reader pass over those that it cannot use. */
export function verifierOf(entry: unknown): Verifier | undefined {
  if (!isJsonObject(entry)) return undefined;
  const { use = "sig", key_ops = ["verify"], alg } = entry;
  if (use !== "sig" || !Array.isArray(key_ops) || !key_ops.includes("verify")) return undefined;
  const verifier = importOnce(entry);
  if (!verifier || alg === undefined) return verifier;
  return { ...verifier, algorithms: verifier.algorithms.filter((name) => name === findAlgorithm(alg)) };
}

function importOnce(entry: Record<string, unknown>): Verifier | undefined {
  const { kty, crv, n, e, x, y } = entry;
  const material = [kty, crv, n, e, x, y];
  const known = imported.get(entry);
  // The caller may have written a new key into the same object.
  if (known?.material.every((value, index) => value === material[index])) return known.verifier;
  const verifier = importJwk({ kty, crv, n, e, x, y } as JsonWebKey);
  imported.set(entry, { material, verifier });
  return verifier;
}

function importJwk(key: JsonWebKey): Verifier | undefined {
  try {
    const publicKey = createPublicKey({ key, format: "jwk" });
    if ((publicKey.asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS) < MIN_RSA_BITS) return undefined;
    return { publicKey, algorithms: algorithmsFor(keyTypeOf(publicKey), "sign") };
  } catch {
    return undefined;
  }
}
