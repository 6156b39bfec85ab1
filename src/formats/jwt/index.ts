export type { JwtClaims } from "./claims.js";
export type { JwsHeader } from "./compact.js";
export { InvalidTokenError, type InvalidTokenReason } from "./invalid-token.js";
export { type Jwks, jwks, type PublicJwk } from "./jwks.js";
export { type SignJwsOptions, type SignJwtOptions, signJws, signJwt } from "./sign.js";
export type { VerificationKeys } from "./signer-search.js";
export { type VerifyJwsOptions, type VerifyJwtOptions, verifyJws, verifyJwt } from "./verify.js";
