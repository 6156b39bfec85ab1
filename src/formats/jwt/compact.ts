// The compact serialization of RFC 7515, read strictly: one token has one spelling.
import { isUtf8 } from "node:buffer";
import { ALGORITHMS, findAlgorithm, type SignatureAlgorithm } from "../../core/algorithms.js";
import { quote } from "../../core/text.js";
import { InvalidTokenError } from "./invalid-token.js";

/** The length of an encoded header, with room for a long `x5c`. */
export const MAX_HEADER_LENGTH = 64 * 1024;

/** The length of a whole JWT. */
export const MAX_JWT_LENGTH = 1024 * 1024;

/** A protected header. */
export interface JwsHeader {
  alg: string;
  kid?: string;
  typ?: string;
  cty?: string;
  crit?: string[];
  [parameter: string]: unknown;
}

/** A token taken apart. Nothing in it can be trusted yet. */
export interface ParsedJws {
  readonly header: JwsHeader;
  readonly algorithm: SignatureAlgorithm;
  readonly payload: Buffer;
  readonly signingInput: Buffer;
  readonly signature: Buffer;
}

/** Whether a value is what JSON calls an object. */
export function isJsonObject(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === "[object Object]";
}

/** The error for a token that cannot be read. */
export function malformed(fault: string): InvalidTokenError {
  return new InvalidTokenError(
    "malformed",
    `The token is malformed: ${fault}. Pass it whole, as it was issued.`,
  );
}

/** What is signed: the payload in base64url, or as it is under RFC 7797. */
export function signingInputOf(encodedHeader: string, payload: Buffer, encoded: boolean): Buffer {
  if (encoded) return Buffer.from(`${encodedHeader}.${payload.toString("base64url")}`, "latin1");
  return Buffer.concat([Buffer.from(`${encodedHeader}.`, "latin1"), payload]);
}

/** Takes a token apart, and refuses an algorithm or extension that no key could make acceptable. */
export function parseJws(
  token: string,
  detached: Buffer | undefined,
  understood: readonly string[],
): ParsedJws {
  const parts = token.split(".", 4);
  if (parts.length !== 3) throw malformed("it does not have three parts between dots");
  const [encodedHeader, middle, encodedSignature] = parts as [string, string, string];
  if (encodedHeader.length > MAX_HEADER_LENGTH)
    throw malformed(`its header is longer than the limit of ${MAX_HEADER_LENGTH} characters`);
  const header = parseObject(decode(encodedHeader, "header"), "header") as JwsHeader;
  if (header.kid !== undefined && typeof header.kid !== "string") throw malformed("its kid is not a string");
  const algorithm = algorithmOf(header);
  checkCritical(header, understood);
  if (detached && middle !== "") throw malformed("it has a payload of its own, and a detached one was given");

  const encoded = header.b64 !== false;
  const signature = decode(encodedSignature, "signature");
  const payload = detached ?? (encoded ? decode(middle, "payload") : Buffer.from(middle));
  const signingInput = detached
    ? signingInputOf(encodedHeader, detached, encoded)
    : Buffer.from(token.slice(0, -encodedSignature.length - 1));
  return { header, algorithm, payload, signingInput, signature };
}

/** A part of a token that must hold a JSON object. */
export function parseObject(bytes: Buffer, part: string): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(bytes.toString());
    if (isJsonObject(value) && isUtf8(bytes)) return value;
  } catch {
    // The parser's message would quote the token.
  }
  throw malformed(`its ${part} is not a JSON object`);
}

/** Node skips stray characters and spare bits, which would let a revoked token be spelled anew. */
function decode(text: string, part: string): Buffer {
  const bytes = Buffer.from(text, "base64url");
  if (bytes.toString("base64url") !== text) throw malformed(`its ${part} is not base64url`);
  return bytes;
}

function algorithmOf({ alg }: JwsHeader): SignatureAlgorithm {
  if (typeof alg !== "string") throw malformed("its header names no alg");
  const algorithm = findAlgorithm(alg);
  if (algorithm && ALGORITHMS[algorithm].usage === "sign") return algorithm as SignatureAlgorithm;
  throw new InvalidTokenError(
    "algorithm",
    `The token's algorithm ${quote(alg)} is never accepted. Have it signed with one that the key allows.`,
  );
}

function checkCritical(header: JwsHeader, understood: readonly string[]): void {
  const { crit, b64 } = header;
  if (crit !== undefined) {
    const present = (name: unknown): boolean => typeof name === "string" && Object.hasOwn(header, name);
    if (!Array.isArray(crit) || crit.length === 0 || !crit.every(present))
      throw malformed("its crit is not a list of parameters in its header");
    const unknown = crit.find((name) => name !== "b64" && !understood.includes(name));
    if (unknown !== undefined) {
      throw new InvalidTokenError(
        "critical-header",
        `The token's header marks ${quote(unknown)} as critical. If your code checks it, list it in the crit option.`,
      );
    }
  }
  if (b64 !== undefined && b64 !== true && !(b64 === false && crit?.includes("b64")))
    throw malformed("its b64 is not a boolean that crit lists");
}
