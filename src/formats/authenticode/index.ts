export type { Outcome } from "../cms/signing.js";
export type { TimestampReport, TrustOptions } from "../cms/trust.js";
export type { TimestampOptions } from "../timestamp/options.js";
export {
  type AuthenticodeSignOptions,
  type AuthenticodeSignResult,
  signAuthenticode,
  signAuthenticodeMany,
} from "./sign.js";
export {
  type AuthenticodeSignerReport,
  type AuthenticodeVerification,
  verifyAuthenticode,
} from "./verify.js";
