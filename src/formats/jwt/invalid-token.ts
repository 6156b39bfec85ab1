import { KeyhingeError } from "../../core/errors.js";

/** Why a token was refused. */
export type InvalidTokenReason =
  | "malformed"
  | "algorithm"
  | "critical-header"
  | "unknown-key"
  | "signature"
  | "expired"
  | "not-yet-valid"
  | "issuer"
  | "audience"
  | "subject"
  | "type"
  | "missing-claim";

/** The `KeyhingeError` with code `INVALID_TOKEN`: the token is at fault, not the caller or the backend. */
export class InvalidTokenError extends KeyhingeError {
  readonly reason: InvalidTokenReason;

  constructor(reason: InvalidTokenReason, message: string, cause?: unknown) {
    super("INVALID_TOKEN", message, { cause });
    this.reason = reason;
  }
}
