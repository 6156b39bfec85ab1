import { pending } from "../pending.js";

export const jwtSign = pending;
export const jwtVerify = pending;
export const jwks = pending;
