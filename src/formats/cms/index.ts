export type { TimestampOptions } from "../timestamp/options.js";
export { type CmsSignOptions, type CmsSignResult, signCms, signCmsMany } from "./sign.js";
export type { Outcome } from "./signing.js";
export type { SignerReport, TimestampReport, TrustOptions } from "./trust.js";
export { type CmsVerification, type CmsVerifyOptions, verifyCms } from "./verify.js";
