// Credential authorization by PIN, OTP, challenge and phone (sections 8.3 and 11.6 to 11.8, and their like in 1.0.4).
import { setTimeout as sleep } from "node:timers/promises";
import { demand, OIDS, only, Refusal, type Secrets, type Settings } from "./protocol.js";
import type { Signing } from "./signing.js";

const TRIES_BEFORE_LOCK = 3;
const OBJECTS = [
  { type: "Password", id: "PIN", format: "N", label: "PIN", description: "Please enter the signature PIN" },
  { type: "Password", id: "OTP", format: "N", label: "Mobile OTP", description: "Sent by SMS\u001b[2J" },
  { type: "ChallengeResponse", id: "QUIZ", label: "Question" },
  { type: "PasswordOOB", id: "PUSH", label: "Phone" },
];
const EXPRESSIONS = { pin: "PIN", "pin+otp": "PIN AND OTP", challenge: "PIN AND QUIZ", approval: "PUSH" };

export class Factors {
  /** The factors of each authorization request that arrived, by id. */
  readonly received: Record<string, string | undefined>[] = [];
  /** The code on the person's phone, until it is used. */
  otp: string | undefined;
  wrongTries = 0;
  #codesSent = 0;
  readonly #waiting = new Map<string, { polls: number; grant(): string }>();
  readonly #settings: Settings;
  readonly #secrets: Secrets;
  readonly #signing: Signing;

  constructor(settings: Settings, secrets: Secrets, signing: Signing) {
    this.#settings = settings;
    this.#secrets = secrets;
    this.#signing = signing;
  }

  get #expression(): string {
    return this.#settings.expression ?? EXPRESSIONS[this.#settings.auth] ?? "";
  }

  /** The members of `credentials/info` that describe authorization. */
  describe(detailed: boolean) {
    const { version, auth } = this.#settings;
    const mode = auth === "implicit" || auth === "oauth2code" ? auth : "explicit";
    const objects = OBJECTS.filter(({ id }) => this.#expression.includes(id));
    const shown = detailed && mode === "explicit";
    if (version === 2)
      return { auth: { mode, ...(shown && { objects, expression: this.#expression || undefined }) } };
    const [PIN, OTP] = OBJECTS.map(({ type: _, id, ...rest }) =>
      this.#expression.includes(id) ? { ...rest, presence: "true" } : { presence: "false" },
    );
    return { authMode: mode, ...(shown && { PIN, OTP: { ...OTP, type: "online", ID: "MB01" } }) };
  }

  sendOtp({ credentialID }: any) {
    this.#signing.credential(credentialID);
    this.otp = String(730_000_000 + ++this.#codesSent);
  }

  getChallenge({ credentialID, authObjectID }: any) {
    demand(authObjectID === "QUIZ", "Invalid parameter authObjectID");
    this.sendOtp({ credentialID });
    return { challenge: `Say ${this.otp}` };
  }

  async authorize(body: any) {
    const { version, auth, lateVerdict } = this.#settings;
    const own = version === 1 ? ["hash", "PIN", "OTP"] : ["hashes", "hashAlgorithmOID", "authData"];
    only(body, "credentialID", "numSignatures", "description", ...own);
    const { credentialID, numSignatures, hashes = body.hash } = body;
    demand(auth !== "oauth2code", "This credential is authorized through OAuth 2.0");
    demand(
      version === 1 || Array.isArray(body.authData),
      "Missing (or invalid type) array parameter authData",
    );
    demand(
      !body.hashes || Object.values(OIDS.sha).includes(body.hashAlgorithmOID),
      "Invalid hashAlgorithmOID",
    );
    this.#signing.checkGrant(credentialID, numSignatures, hashes);
    const data = body.authData ?? own.slice(1).flatMap((id) => (id in body ? { id, value: body[id] } : []));
    const given = Object.fromEntries(data.map(({ id, value }: any) => [id, value]));
    this.received.push(given);
    demand(this.wrongTries < TRIES_BEFORE_LOCK, "Credential locked");

    const verdict = this.#judge(given);
    if (verdict && !lateVerdict) throw verdict;
    const grant = () => this.#signing.grant(credentialID, numSignatures, hashes, verdict);
    // In 1.0.4 the request itself waits for the phone.
    while (auth === "implicit" && this.#settings.person === "is away")
      await sleep(20, undefined, { ref: false });
    if (auth === "implicit")
      demand(this.#settings.person === "approves", "The user declined", "access_denied");
    if (!("PUSH" in given)) return { SAD: grant(), expiresIn: 300 };
    return this.#park({ polls: 0, grant });
  }

  authorizeCheck({ handle }: any) {
    const waiting = this.#waiting.get(handle);
    demand(waiting, "Invalid parameter handle");
    this.#waiting.delete(handle);
    if (++waiting.polls < 2 || this.#settings.person === "is away") return this.#park(waiting);
    demand(this.#settings.person === "approves", "The user declined", "access_denied");
    return { SAD: waiting.grant() };
  }

  /** Each reply has the handle for the next poll. */
  #park(waiting: { polls: number; grant(): string }) {
    const handle = this.#secrets.make("handle");
    this.#waiting.set(handle, waiting);
    return { handle };
  }

  #judge(given: Record<string, string | undefined>) {
    // An expression here is alternatives of factors joined by AND, with no brackets.
    const ways = this.#expression
      .split(" OR ")
      .map((way) => way.split(" AND ").filter(Boolean).sort().join());
    demand(ways.includes(Object.keys(given).sort().join()), "The factors do not satisfy the expression");
    const code = given.OTP ?? given.QUIZ;
    const wrongPin = "PIN" in given && given.PIN !== this.#settings.pin;
    const wrongCode = code !== undefined && code !== this.otp;
    if (code !== undefined) this.otp = undefined;
    this.wrongTries = wrongPin || wrongCode ? this.wrongTries + 1 : 0;
    if (!wrongPin && !wrongCode) return undefined;
    if (this.#settings.version === 2)
      return new Refusal("The authentication data is invalid", "invalid_authentication_data");
    // Some services quote what they were sent.
    return wrongPin
      ? new Refusal(`The PIN ${given.PIN} is invalid`, "invalid_pin")
      : new Refusal("The OTP is invalid", "invalid_otp");
  }
}
