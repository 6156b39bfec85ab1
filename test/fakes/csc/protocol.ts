// What the parts of the fake share: errors, parameter checks and settings.
import { type KeyObject, randomUUID } from "node:crypto";

/** An error reply, as section 10 of the specification has it. */
export class Refusal extends Error {
  readonly status: number;
  readonly code: string;
  constructor(description: string, code = "invalid_request", status = 400) {
    super(description);
    this.code = code;
    this.status = status;
  }
}

export function demand(
  condition: unknown,
  description: string,
  code?: string,
  status?: number,
): asserts condition {
  if (!condition) throw new Refusal(description, code, status);
}

/** Refuses a parameter that this version of the API does not have. */
export function only(body: object, ...known: string[]) {
  for (const name of Object.keys(body)) demand(known.includes(name), `Unknown parameter ${name}`);
}

export const LOGIN = {
  username: "signer",
  loginPassword: "pass:wörd-5d1e",
  clientId: "keyhinge tests",
  clientSecret: "secret+/=&9b2c",
};
export const PIN = "48151623";

export const OIDS = {
  sha: { 256: "2.16.840.1.101.3.4.2.1", 384: "2.16.840.1.101.3.4.2.2", 512: "2.16.840.1.101.3.4.2.3" },
  rsa: "1.2.840.113549.1.1.1",
  pss: "1.2.840.113549.1.1.10",
  rsaWith: { 256: "1.2.840.113549.1.1.11", 384: "1.2.840.113549.1.1.12", 512: "1.2.840.113549.1.1.13" },
  ecdsaWith: { 256: "1.2.840.10045.4.3.2", 384: "1.2.840.10045.4.3.3", 512: "1.2.840.10045.4.3.4" },
};

export const DEFAULTS = {
  version: 2 as 1 | 2,
  /** How a credential is authorized. `challenge` is for version 2, and `implicit` for version 1. */
  auth: "pin" as "none" | "pin" | "pin+otp" | "challenge" | "approval" | "implicit" | "oauth2code",
  /** Replaces the expression that `auth` implies. Its factors are PIN, OTP, QUIZ and PUSH. */
  expression: undefined as string | undefined,
  scal: 2,
  multisign: 10,
  authType: ["basic", "oauth2client", "oauth2code"],
  /** Which member of `info` leads to the authorization server. */
  discovery: "oauth2" as "oauth2" | "oauth2Issuer" | "oauth2Servers",
  /** Of access tokens, in seconds. */
  tokenLifetime: 3600,
  /** Each refresh token works once. */
  singleUseRefresh: false,
  /** The public key that the client's assertions must verify under. */
  clientPublicKey: undefined as KeyObject | undefined,
  /** What the person does in the browser or on their phone. */
  person: "approves" as "approves" | "declines" | "is away",
  ecdsa: "der" as "der" | "raw",
  /** `signHash` answers with a `responseID`. */
  asynchronous: false,
  /** Factors are judged only when the SAD is used. */
  lateVerdict: false,
  pin: PIN,
};

export type Settings = typeof DEFAULTS;

/** Makes the tokens, codes and SADs, and keeps them for tests that look for leaks. */
export class Secrets {
  readonly all: string[] = [];
  make(kind: string) {
    return this.all[this.all.push(`${kind}/${randomUUID()}+`) - 1]!;
  }
}
