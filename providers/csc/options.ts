import type { Key } from "../../src/core/api.js";

/** What a person is asked for. Texts come from the service, with control characters escaped. */
export interface CscPrompt {
  /** The credential that is to sign. */
  readonly credential: string;
  /** How many signatures the answer authorizes. */
  readonly signatures: number;
  /** The service's name for the factor, such as "PIN" or "Mobile OTP". */
  readonly label: string;
  readonly description?: string | undefined;
  /** The question to answer, for a challenge-response factor. */
  readonly challenge?: string | undefined;
  /** Aborts when the answer is no longer wanted. */
  readonly signal: AbortSignal;
}

/** A page that a person must visit. The service then sends their browser back to a loopback address. */
export interface CscBrowserLogin {
  readonly url: string;
  /** `"service"` logs in; `"credential"` approves signatures. */
  readonly scope: "service" | "credential";
  /** Aborts when the visit is over or no longer wanted. */
  readonly signal: AbortSignal;
}

/** The options of a Cloud Signature Consortium service. A call's deadline stops while a person is asked. */
export interface CscOptions {
  /** A ready bearer token, or a function that gives a current one. It is never revoked. */
  accessToken?: string | (() => string | Promise<string>);
  /** The user name for HTTP Basic login. */
  username?: string;
  /** The password for HTTP Basic login. `password` is the credential's PIN. */
  loginPassword?: string;
  /** The OAuth client. With no secret or key it is a public client, and logs in through the browser. */
  clientId?: string;
  clientSecret?: string;
  /** Signs a JWT assertion (RFC 7523) in place of `clientSecret`. */
  clientKey?: Pick<Key, "resolve" | "sign">;
  /** The assertion's `kid`. */
  clientKeyId?: string;
  /** A refresh token from an earlier login. It is never revoked. */
  refreshToken?: string;
  /** Receives the token that replaces `refreshToken`, from a service that allows each one a single use. */
  onRefreshToken?: (refreshToken: string) => void | Promise<void>;
  /** Gives the PIN when `password` gives none. It is asked again only after the service has refused it. */
  onPin?: (prompt: CscPrompt) => string | Promise<string>;
  /** Gives a one-time code or the response to a challenge. It is asked once for each authorization. */
  onOtp?: (prompt: CscPrompt) => string | Promise<string>;
  /** Tells the person that the service waits for their approval on another device. */
  onApproval?: (prompt: CscPrompt) => void | Promise<void>;
  /** Shows or opens the page of an OAuth login or approval. keyhinge never starts a browser itself. */
  onBrowserLogin?: (login: CscBrowserLogin) => void | Promise<void>;
  /** How long a person has to approve in the browser or on another device, in milliseconds. Default 300000. */
  approvalTimeout?: number;
}

/** The names in {@link CscOptions}. */
export const cscOptionNames: readonly string[] = [
  "accessToken",
  "username",
  "loginPassword",
  "clientId",
  "clientSecret",
  "clientKey",
  "clientKeyId",
  "refreshToken",
  "onRefreshToken",
  "onPin",
  "onOtp",
  "onApproval",
  "onBrowserLogin",
  "approvalTimeout",
] satisfies (keyof CscOptions)[];
