import type { SignatureAlgorithm } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { asBuffer, toBytes, wrongType } from "../../core/bytes.js";
import { hasCode, KeyhingeError } from "../../core/errors.js";
import { checkOptionNames, VERSION_OPTIONS } from "../../core/options.js";
import { printable } from "../../core/text.js";
import type { Bytes, ResolvedKey, SignOptions } from "../../core/types.js";
import { checkKey } from "../key-arguments.js";
import { type JwtClaims, mistypedClaim } from "./claims.js";
import {
  isJsonObject,
  type JwsHeader,
  MAX_HEADER_LENGTH,
  MAX_JWT_LENGTH,
  signingInputOf,
} from "./compact.js";
import { thumbprintOf } from "./jwks.js";
import { secondsOf } from "./option-values.js";

/** What both kinds of token take. */
interface TokenOptions extends Omit<SignOptions, "dsaEncoding"> {
  /** More header parameters. `kid` and `typ` replace ours, and `undefined` leaves one out. */
  header?: Partial<JwsHeader>;
}

/** Options of {@link signJws}. */
export interface SignJwsOptions extends TokenOptions {
  /** Leave the payload out of the token. With `header: { b64: false }` it is signed unencoded (RFC 7797). */
  detached?: boolean;
}

/** Options of {@link signJwt}. Each claim that they set replaces one of the same name. */
export interface SignJwtOptions extends TokenOptions {
  /** Sets `exp` this long after `iat`, which is now unless given: seconds, or a duration such as `"15m"`. */
  expiresIn?: number | string;
  /** Sets `iss`. */
  issuer?: string;
  /** Sets `aud`. */
  audience?: string | readonly string[];
  /** Sets `sub`. */
  subject?: string;
}

const TOKEN_OPTIONS = [...VERSION_OPTIONS, "algorithm", "header"];
const JWS_OPTIONS = [...TOKEN_OPTIONS, "detached"];
const JWT_OPTIONS = [...TOKEN_OPTIONS, "expiresIn", "issuer", "audience", "subject"];

/**
 * Signs claims as a JWT. Its `kid` is the RFC 7638 thumbprint of the version that signed.
 *
 * @example
 * const token = await signJwt(key, { sub: "user-7" }, { issuer: "https://id.example", expiresIn: "15m" });
 */
export async function signJwt(key: Key, claims: JwtClaims, options: SignJwtOptions = {}): Promise<string> {
  checkOptionNames(options, JWT_OPTIONS);
  if (!isJsonObject(claims)) throw wrongType("The claims", "an object", claims);
  // Spread into a literal that has a member: on Node 20 a bare copy is several times slower to add to.
  const all: Record<string, unknown> = { iss: undefined, ...claims };
  if (options.issuer !== undefined) all.iss = options.issuer;
  if (options.audience !== undefined) all.aud = options.audience;
  if (options.subject !== undefined) all.sub = options.subject;
  const fault = mistypedClaim(all);
  if (fault)
    throw new KeyhingeError("INVALID_ARGUMENT", `The claim ${fault}. Verifiers would refuse the token.`);
  const lifetime = secondsOf(options.expiresIn, "expiresIn");
  if (lifetime !== undefined) {
    all.iat ??= Math.floor(Date.now() / 1000);
    all.exp = (all.iat as number) + Math.ceil(lifetime);
  }
  const token = await signCompact(key, jsonOf(all, "claims"), options, "JWT");
  if (token.length > MAX_JWT_LENGTH) throw tooLong("token", MAX_JWT_LENGTH);
  return token;
}

/** Signs any payload as a compact JWS, with `kid` as in {@link signJwt}. */
export async function signJws(key: Key, payload: Bytes, options: SignJwsOptions = {}): Promise<string> {
  checkOptionNames(options, JWS_OPTIONS);
  return signCompact(key, toBytes(payload, "The payload"), options, undefined);
}

async function signCompact(
  key: Key,
  payload: Buffer,
  options: SignJwsOptions,
  typ: string | undefined,
): Promise<string> {
  checkKey(key);
  const { signal, timeout, detached } = options;
  const parameters = options.header === undefined ? undefined : parametersOf(options);
  const asked = options.algorithm ?? (parameters?.alg as SignOptions["algorithm"]);
  const ownKid = parameters !== undefined && Object.hasOwn(parameters, "kid");

  for (let retried = false; ; retried = true) {
    // With nothing to learn from the key, the permission to sign is enough.
    const { algorithm, version, publicKey }: Partial<ResolvedKey> =
      ownKid && asked
        ? { algorithm: asked as SignatureAlgorithm }
        : await key.resolve({ algorithm: asked, version: options.version, signal, timeout });
    // Most verifiers know Ed25519 only by its older name.
    const alg = asked ?? (algorithm === "Ed25519" ? "EdDSA" : (algorithm as string));
    const kid = publicKey && !ownKid ? thumbprintOf(publicKey) : undefined;
    const header = encodeHeader(alg, kid, typ, parameters);
    const input = signingInputOf(header, payload, parameters?.b64 !== false);
    // The header names a version, so that one must sign, even if the key has been rotated since.
    const named = kid === undefined ? undefined : version;
    try {
      const signed = await key.sign(input, {
        algorithm: algorithm as SignatureAlgorithm,
        version: named ?? options.version,
        dsaEncoding: "ieee-p1363",
        signal,
        timeout,
      });
      if (signed.version !== (named ?? signed.version)) throw signedByAnother(key);
      const signature = asBuffer(signed.signature).toString("base64url");
      return `${detached ? `${header}.` : input.toString("latin1")}.${signature}`;
    } catch (error) {
      // The version came from the cache and may have been retired since. This failure has cleared it.
      const stale = named !== undefined && hasCode(error, "KEY_DISABLED", "NOT_FOUND", "INTEGRITY");
      if (retried || !stale || options.version !== undefined) throw error;
    }
  }
}

/** A service writes the same header again and again. */
let lastHeader: { alg: string; kid?: string; typ?: string; encoded: string } | undefined;

function encodeHeader(
  alg: string,
  kid: string | undefined,
  typ: string | undefined,
  parameters?: Partial<JwsHeader>,
): string {
  if (!parameters && lastHeader?.alg === alg && lastHeader.kid === kid && lastHeader.typ === typ)
    return lastHeader.encoded;
  const header = { alg, kid, typ, ...parameters };
  header.alg = alg;
  const encoded = jsonOf(header, "header").toString("base64url");
  if (encoded.length > MAX_HEADER_LENGTH) throw tooLong("header", MAX_HEADER_LENGTH);
  if (!parameters) lastHeader = { alg, kid, typ, encoded };
  return encoded;
}

function signedByAnother(key: Key): KeyhingeError {
  const message = `${printable(key.uri)} signed with another version than was asked. Try again.`;
  return new KeyhingeError("INTEGRITY", message, { retryable: true });
}

function parametersOf({ header, algorithm, detached }: SignJwsOptions): Partial<JwsHeader> {
  if (!isJsonObject(header)) throw wrongType("header", "an object", header);
  const { alg = algorithm, kid = "", b64 = true, crit = [] } = header as Partial<JwsHeader>;
  if (alg !== (algorithm ?? alg))
    throw invalidHeader("alg differs from the algorithm option. Keep one of them");
  if (typeof kid !== "string") throw wrongType("The header's kid", "a string", kid);
  if (
    !Array.isArray(crit) ||
    crit.some((name) => header[name] === undefined) ||
    (header.crit && !crit.length)
  )
    throw invalidHeader("crit must list parameters of the header");
  if (b64 === true) return header;
  if (b64 !== false || !detached) throw invalidHeader("b64 can only be false, in a detached JWS");
  return { ...header, crit: [...new Set(["b64", ...crit])] };
}

function jsonOf(value: object, what: string): Buffer {
  try {
    return Buffer.from(JSON.stringify(value));
  } catch {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `The ${what} cannot be written as JSON. Take out any BigInt or cycle.`,
    );
  }
}

function invalidHeader(fault: string): KeyhingeError {
  return new KeyhingeError("INVALID_ARGUMENT", `The header's ${fault}.`);
}

function tooLong(part: string, limit: number): KeyhingeError {
  return new KeyhingeError(
    "LIMIT_EXCEEDED",
    `The ${part} is longer than the limit of ${limit} characters. Put large data in the payload of a JWS.`,
  );
}
