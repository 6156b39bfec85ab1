// The registered claims of RFC 7519.
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { type JwsHeader, malformed } from "./compact.js";
import { InvalidTokenError } from "./invalid-token.js";
import { namesOf, secondsOf } from "./option-values.js";

/** The claims of a JWT. Times are seconds since 1970. */
export interface JwtClaims {
  iss?: string;
  sub?: string;
  aud?: string | string[];
  exp?: number;
  nbf?: number;
  iat?: number;
  jti?: string;
  [claim: string]: unknown;
}

/** What a token must say. `exp`, `nbf` and `iat` are always checked when it has them. */
export interface ClaimOptions {
  /** `iss` must be this, or one of these. */
  issuer?: string | readonly string[];
  /** `aud` must hold this, or one of these. */
  audience?: string | readonly string[];
  /** `sub` must be this. */
  subject?: string;
  /** The header's `typ` must be this media type, such as `at+jwt`. */
  type?: string;
  /** Claims that must be there, such as `exp`. */
  requiredClaims?: readonly string[];
  /** How far the issuer's clock may be off: seconds, or a duration such as `"30s"`. 0 by default. */
  clockTolerance?: number | string;
  /** How long ago `iat` may be: seconds, or a duration such as `"1h"`. */
  maxAge?: number | string;
  /** The time to judge by, instead of now. */
  currentDate?: Date;
}

/** The names in {@link ClaimOptions}. */
export const CLAIM_OPTIONS: readonly (keyof ClaimOptions)[] = [
  "issuer",
  "audience",
  "subject",
  "type",
  "requiredClaims",
  "clockTolerance",
  "maxAge",
  "currentDate",
];

/** What is wrong with the types of the registered claims, if anything. */
export function mistypedClaim(claims: Record<string, unknown>): string | undefined {
  for (const name of ["exp", "nbf", "iat"]) {
    if (claims[name] !== undefined && !Number.isFinite(claims[name]))
      return `${name} is not a number of seconds`;
  }
  for (const name of ["iss", "sub", "jti"]) {
    if (claims[name] !== undefined && typeof claims[name] !== "string") return `${name} is not a string`;
  }
  const { aud = "" } = claims;
  const strings = Array.isArray(aud)
    ? aud.every((name) => typeof name === "string")
    : typeof aud === "string";
  return strings ? undefined : "aud is not a string or a list of strings";
}

/** Reads the options at once, so that a mistake in them shows with any token, and gives the check. */
export function claimCheck(options: ClaimOptions): (header: JwsHeader, claims: JwtClaims) => void {
  const issuers = namesOf(options.issuer, "issuer");
  const audiences = namesOf(options.audience, "audience");
  const subjects = namesOf(options.subject, "subject");
  const types = namesOf(options.type, "type")?.map(mediaType);
  const required = namesOf(options.requiredClaims, "requiredClaims") ?? [];
  const tolerance = secondsOf(options.clockTolerance, "clockTolerance") ?? 0;
  const maxAge = secondsOf(options.maxAge, "maxAge");
  const fixedTime = options.currentDate === undefined ? undefined : options.currentDate?.getTime?.();
  if (options.currentDate !== undefined && !Number.isFinite(fixedTime))
    throw new KeyhingeError("INVALID_ARGUMENT", "currentDate must be a valid Date.");

  return ({ typ }, claims) => {
    const fault = mistypedClaim(claims);
    if (fault) throw malformed(`its ${fault}`);
    for (const name of maxAge === undefined ? required : [...required, "iat"]) {
      if (Object.hasOwn(claims, name)) continue;
      throw new InvalidTokenError(
        "missing-claim",
        `The token has no ${quote(name)} claim. Get one that has.`,
      );
    }
    if (types) expectOne("type", typeof typ === "string" ? mediaType(typ) : undefined, types);
    if (issuers) expectOne("issuer", claims.iss, issuers);
    if (audiences) expectOne("audience", claims.aud, audiences);
    if (subjects) expectOne("subject", claims.sub, subjects);
    checkTimes(claims, (fixedTime ?? Date.now()) / 1000, tolerance, maxAge);
  };
}

function expectOne(
  reason: "type" | "issuer" | "audience" | "subject",
  found: string | string[] | undefined,
  accepted: readonly string[],
): void {
  const values = typeof found === "string" ? [found] : (found ?? []);
  if (values.some((value) => accepted.includes(value))) return;
  const said = values.length === 0 ? "missing" : quote(values.join(" "));
  throw new InvalidTokenError(
    reason,
    `The token's ${reason} is ${said}. Get one with ${accepted.map(quote).join(" or ") || "an accepted one"}.`,
  );
}

function checkTimes({ exp, nbf, iat }: JwtClaims, now: number, tolerance: number, maxAge?: number): void {
  const end = Math.min(exp ?? Infinity, (iat ?? Infinity) + (maxAge ?? Infinity));
  if (now - tolerance >= end)
    throw new InvalidTokenError("expired", `The token expired at ${dateOf(end)}. Get a new one.`);
  const start = Math.max(nbf ?? -Infinity, iat ?? -Infinity);
  if (now + tolerance < start) {
    throw new InvalidTokenError(
      "not-yet-valid",
      `The token is not valid before ${dateOf(start)}, by its ${start === nbf ? "nbf" : "iat"}. Check both clocks, or allow a clock tolerance.`,
    );
  }
}

function dateOf(seconds: number): string {
  return new Date(seconds * 1000).toJSON() ?? String(seconds);
}

/** RFC 7515 lets `typ` leave out "application/", and media types ignore case. */
function mediaType(type: string): string {
  return type.toLowerCase().replace(/^application\/(?!.*\/)/, "");
}
