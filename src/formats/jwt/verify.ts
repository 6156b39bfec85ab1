import { parseAlgorithm, type SignatureAlgorithm } from "../../core/algorithms.js";
import { toBytes } from "../../core/bytes.js";
import { CALL_OPTIONS, checkOptionNames } from "../../core/options.js";
import type { Bytes, CallOptions } from "../../core/types.js";
import { CLAIM_OPTIONS, type ClaimOptions, claimCheck, type JwtClaims } from "./claims.js";
import { type JwsHeader, MAX_JWT_LENGTH, malformed, parseJws, parseObject } from "./compact.js";
import { InvalidTokenError } from "./invalid-token.js";
import { namesOf } from "./option-values.js";
import { checkSignature, trustedKeysOf, type VerificationKeys } from "./signer-search.js";

/** What both kinds of token take. */
interface TokenOptions extends CallOptions {
  /** Narrows the algorithms that the key allows. */
  algorithms?: readonly (SignatureAlgorithm | "EdDSA")[];
  /** Critical header parameters that the caller checks. A token that marks any other is refused. */
  crit?: readonly string[];
}

/** Options of {@link verifyJws}. */
export interface VerifyJwsOptions extends TokenOptions {
  /** The payload of a detached JWS. */
  payload?: Bytes;
}

/** Options of {@link verifyJwt}. */
export interface VerifyJwtOptions extends TokenOptions, ClaimOptions {}

const TOKEN_OPTIONS = [...CALL_OPTIONS, "algorithms", "crit"];
const JWS_OPTIONS = [...TOKEN_OPTIONS, "payload"];
const JWT_OPTIONS = [...TOKEN_OPTIONS, ...CLAIM_OPTIONS];

/**
 * Checks a JWT's signature, then its claims. A bad token is an {@link InvalidTokenError}; a backend that
 * fails keeps its own code.
 *
 * @example
 * const { payload } = await verifyJwt(token, key, { issuer: "https://id.example", audience: "orders" });
 */
export async function verifyJwt(
  token: string,
  keys: VerificationKeys,
  options: VerifyJwtOptions = {},
): Promise<{ header: JwsHeader; payload: JwtClaims }> {
  checkOptionNames(options, JWT_OPTIONS);
  const checkClaims = claimCheck(options);
  if (token?.length > MAX_JWT_LENGTH)
    throw malformed(`it is longer than the limit of ${MAX_JWT_LENGTH} characters`);
  const { header, payload } = await verifyCompact(token, keys, options);
  if (header.b64 === false) throw malformed("the payload of a JWT must be in base64url");
  const claims = parseObject(payload, "payload");
  checkClaims(header, claims);
  return { header, payload: claims };
}

/** Checks the signature of a compact or detached JWS, and gives its payload. */
export async function verifyJws(
  token: string,
  keys: VerificationKeys,
  options: VerifyJwsOptions = {},
): Promise<{ header: JwsHeader; payload: Uint8Array }> {
  checkOptionNames(options, JWS_OPTIONS);
  return verifyCompact(token, keys, options);
}

async function verifyCompact(
  token: unknown,
  keys: VerificationKeys,
  options: VerifyJwsOptions,
): Promise<{ header: JwsHeader; payload: Buffer }> {
  const sources = trustedKeysOf(keys);
  const accepted = namesOf(options.algorithms, "algorithms")?.map(parseAlgorithm);
  const understood = namesOf(options.crit, "crit") ?? [];
  const detached = options.payload === undefined ? undefined : toBytes(options.payload, "payload");
  // A request without a token is the client's fault, like one with a bad token.
  if (typeof token !== "string" || token === "") throw malformed("it is missing, empty or not a string");
  const jws = parseJws(token, detached, understood);
  if (accepted && !accepted.includes(jws.algorithm)) {
    throw new InvalidTokenError(
      "algorithm",
      `The token's algorithm is ${jws.header.alg}. Have it signed with one of: ${accepted.join(", ")}.`,
    );
  }
  await checkSignature(jws, sources, { signal: options.signal, timeout: options.timeout });
  return { header: jws.header, payload: jws.payload };
}
