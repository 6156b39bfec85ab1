// JSON Web Keys and sets of them (RFC 7517).
import { createPrivateKey, createPublicKey, createSecretKey, type KeyObject } from "node:crypto";
import { ALGORITHMS, type Algorithm, findAlgorithm, type KeyUsage } from "../core/algorithms.js";
import { KeyhingeError } from "../core/errors.js";
import { quote } from "../core/text.js";
import { type Contents, checkEntryCount, damaged, type OpenedKey } from "./contents.js";
import { certificateFrom } from "./plain-der.js";
import { rsaKeyFromExponents } from "./rsa-primes.js";

type Json = Record<string, unknown>;

const MEMBERS: Readonly<Record<string, { public: string[]; private: string[] }>> = {
  RSA: { public: ["n", "e"], private: ["d", "p", "q", "dp", "dq", "qi"] },
  EC: { public: ["x", "y"], private: ["d"] },
  OKP: { public: ["x"], private: ["d"] },
  oct: { public: [], private: ["k"] },
};
const CURVE_NAMES = ["P-256", "P-384", "P-521", "secp256k1", "Ed25519"];

/** Whether parsed JSON is a JWK or a JWK set. */
export function isJwk(json: Json): boolean {
  return typeof json.kty === "string" || Array.isArray(json.keys);
}

/** The keys of a JWK or a JWK set, each named by its `kid`. */
export function readJwk(json: Json): Contents {
  const members: unknown[] = typeof json.kty === "string" ? [json] : (json.keys as unknown[]);
  checkEntryCount(members.length);
  const jwks = members.map((member) => Object(member) as Json);
  const keys = jwks.map((jwk) => ({
    names: typeof jwk.kid === "string" ? [jwk.kid] : [],
    isPublic: isPublic(jwk),
    open: () => openJwk(jwk),
  }));
  return { keys, certificates: jwks.length === 1 ? chainOf(jwks[0] as Json) : [] };
}

function isPublic(jwk: Json): boolean {
  // Some serialisers write absent members as null.
  return !jwk.d && jwk.kty !== "oct";
}

function chainOf({ x5c }: Json): Contents["certificates"] {
  if (!Array.isArray(x5c)) return [];
  checkEntryCount(x5c.length);
  return x5c.map((entry) => certificateFrom(Buffer.from(typeof entry === "string" ? entry : "", "base64")));
}

function openJwk(jwk: Json): OpenedKey {
  const usage = usageOf(jwk);
  const only = findAlgorithm(jwk.alg);
  const allows = (algorithm: Algorithm): boolean =>
    only ? algorithm === only : ALGORITHMS[algorithm].usage === (usage ?? ALGORITHMS[algorithm].usage);
  return { key: keyFromJwk(jwk), usage, allows: usage && allows, certificates: chainOf(jwk) };
}

function usageOf({ alg, use, key_ops: operations }: Json): KeyUsage | undefined {
  const algorithm = findAlgorithm(alg);
  if (algorithm) return ALGORITHMS[algorithm].usage;
  if (use === "sig" || use === "enc") return use === "sig" ? "sign" : "encrypt";
  if (!Array.isArray(operations)) return undefined;
  const signing = operations.filter((operation) => operation === "sign" || operation === "verify");
  if (signing.length === 0) return operations.length > 0 ? "encrypt" : undefined;
  return signing.length === operations.length ? "sign" : undefined;
}

/** The key in one JWK. */
export function keyFromJwk(jwk: Json): KeyObject {
  if (typeof jwk.kty !== "string") throw damaged("The JWK");
  // Azure Key Vault has its own names for keys in hardware, and for secp256k1.
  const kty = jwk.kty.replace(/-HSM$/, "");
  const crv = jwk.crv === "P-256K" ? "secp256k1" : jwk.crv;
  const members = Object.hasOwn(MEMBERS, kty) ? MEMBERS[kty] : undefined;
  if (!members) throw unsupported(`type ${quote(kty)}`);
  const clean: Record<string, string> = { kty };
  if (kty === "EC" || kty === "OKP") {
    if (typeof crv !== "string") throw missing("crv");
    if (!CURVE_NAMES.includes(crv)) throw unsupported(`curve ${quote(crv)}`);
    clean.crv = crv;
  }
  if (jwk.oth) throw unsupported("more than two primes");
  // RFC 7518 lets an RSA key come without its primes, all or none. Node does not.
  const lacksPrimes = kty === "RSA" && members.private.every((name) => name === "d" || !jwk[name]);
  const secrets = isPublic(jwk) ? [] : lacksPrimes ? ["d"] : members.private;
  for (const name of [...members.public, ...secrets]) {
    const value = jwk[name];
    // Node passes over characters that are not base64, which would make another key.
    if (typeof value !== "string" || !/^[\w+/-]{2,4096}={0,2}$/.test(value)) throw missing(name);
    clean[name] = value;
  }
  try {
    if (kty === "oct") return createSecretKey(clean.k as string, "base64url");
    if (lacksPrimes && clean.d) return rsaKeyFromExponents(clean);
    const key = (clean.d ? createPrivateKey : createPublicKey)({ key: clean, format: "jwk" });
    // Node makes an Ed25519 key from `d` alone.
    const x = kty === "OKP" ? key.export({ format: "jwk" }).x : undefined;
    if (!x || x === Buffer.from(clean.x as string, "base64url").toString("base64url")) return key;
  } catch {
    // Node's message may quote a member.
  }
  throw damaged("The JWK");
}

function missing(member: string): KeyhingeError {
  const message = `The JWK's "${member}" is missing or is not base64url. Export the whole key again.`;
  return new KeyhingeError("INVALID_KEY_DATA", message);
}

function unsupported(what: string): KeyhingeError {
  const message = `A JWK with ${what} is not supported. Use RSA, oct, or one of ${CURVE_NAMES.join(", ")}.`;
  return new KeyhingeError("UNSUPPORTED", message);
}
