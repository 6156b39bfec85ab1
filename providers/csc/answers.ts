import type { Call } from "../../src/core/backend.js";
import type { OpenContext } from "../../src/core/definition.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { usablePin } from "../../src/core/pins.js";
import { mayHaveTakenEffect } from "../../src/remote/remote.js";
import { blamesToken, refusalOf } from "./errors.js";
import type { Factor } from "./factors.js";
import type { CscOptions, CscPrompt } from "./options.js";
import type { Person } from "./person.js";

/** A factor, and what is sent for it. An approval has no value. */
export interface Answer {
  readonly factor: Factor;
  readonly value?: string | undefined;
}

/** What is known of one credential's PIN and codes. */
interface History {
  /** The PIN that the person gave, until it is refused. */
  entered?: string | undefined;
  /** The PIN that last signed. */
  proven?: string | undefined;
  /** What is never sent again, with the reason. */
  readonly barred: Map<string, string>;
}

const REFUSED = "the service refused it";
const UNJUDGED = "it was sent before and no verdict came, so it may be wrong";

/** Gets PINs and codes, and sees to it that a wrong one is never sent twice: a few wrong tries lock a credential. */
export class Answers {
  readonly #context: OpenContext<CscOptions>;
  readonly #person: Person;
  readonly #histories = new Map<string, History>();

  constructor(context: OpenContext<CscOptions>, person: Person) {
    this.#context = context;
    this.#person = person;
  }

  /** Whether the caller gave a way to answer a factor. */
  readonly available = ({ kind }: Factor): boolean => {
    const { options, parameters } = this.#context;
    if (kind === "code") return options.onOtp !== undefined;
    if (kind !== "pin") return kind === "approval";
    return Boolean(
      options.password ?? options.onPin ?? parameters["password-env"] ?? parameters["password-file"],
    );
  };

  /** The PIN, or nothing if it is optional and not at hand. */
  async pin(call: Call, factor: Factor, prompt: CscPrompt): Promise<string | undefined> {
    const { options, password } = this.#context;
    const history = this.#historyOf(prompt.credential);
    const given = await this.#person.ask(call.signal, "password", "BAD_PASSWORD", () => password());
    if (given !== undefined) return this.#checked(history, factor, given);
    if (factor.optional) return undefined;
    const { onPin } = options;
    if (!onPin) throw missing(factor, "password (in a URI, password-env), or onPin");
    const pin =
      history.entered ?? (await this.#person.ask(call.signal, "onPin", "BAD_PASSWORD", () => onPin(prompt)));
    history.entered = undefined;
    history.entered = this.#checked(history, factor, pin);
    return history.entered;
  }

  /** Throws unless codes can be asked for, so that none is sent to a phone in vain. */
  requireCodes(factor: Factor): NonNullable<CscOptions["onOtp"]> {
    const { onOtp } = this.#context.options;
    if (!onOtp) throw missing(factor, "onOtp, or run the command in a terminal");
    return onOtp;
  }

  /** A one-time code. */
  async code(call: Call, factor: Factor, prompt: CscPrompt): Promise<string> {
    const onOtp = this.requireCodes(factor);
    const code = await this.#person.ask(call.signal, "onOtp", "BAD_PASSWORD", () => onOtp(prompt));
    return this.#checked(
      this.#historyOf(prompt.credential),
      factor,
      typeof code === "string" ? code.trim() : code,
    );
  }

  /** Whether a throttled request with these answers may be sent again. */
  areProven(credential: string, answers: readonly Answer[]): boolean {
    const { proven } = this.#historyOf(credential);
    return answers.every(
      ({ factor, value }) => value === undefined || (factor.kind === "pin" && value === proven),
    );
  }

  /** Notes that these answers gave a signature. */
  succeeded(credential: string, answers: readonly Answer[]): void {
    const pin = answers.find(({ factor }) => factor.kind === "pin");
    if (pin) this.#historyOf(credential).proven = pin.value;
  }

  /** Notes a failure after these answers may have left. `granted` says that they got a SAD. */
  failed(credential: string, answers: readonly Answer[], error: unknown, granted: boolean): void {
    const history = this.#historyOf(credential);
    const refused = hasCode(error, "BAD_PASSWORD");
    if (!refused && (granted || !leavesDoubt(error))) return;
    const said = refusalOf(error).message ?? "";
    const [blamesPin, blamesCode] = [/(\b|_)pin\b/i.test(said), /(\b|_)otp\b/i.test(said)];
    const codes = answers.filter(({ factor }) => factor.kind === "code");
    for (const { value } of codes) history.barred.set(`code ${value}`, refused ? REFUSED : UNJUDGED);

    const pin = answers.find(({ factor }) => factor.kind === "pin")?.value;
    if (pin === undefined || (refused && blamesCode && !blamesPin)) return;
    // A PIN that has signed outlives an outage or a declined approval, but not a refusal that we cannot read.
    const judged = hasCode(error, "INVALID_ARGUMENT", "UNAUTHENTICATED", "KEY_DISABLED");
    if (pin === history.proven && !refused && !judged) return;
    // Beside a PIN that has signed, the code is the likelier mistake. But a PIN can be changed, so that holds once.
    const spared = pin === history.proven && codes.length > 0 && !blamesPin;
    history.proven = undefined;
    if (spared) return;
    history.entered = undefined;
    history.barred.set(`pin ${pin}`, refused ? REFUSED : UNJUDGED);
  }

  #checked(history: History, { kind, label, numeric }: Factor, value: unknown): string {
    const unsent = (reason: string, nextStep: string): KeyhingeError =>
      new KeyhingeError("BAD_PASSWORD", `The ${label} was not sent, because ${reason}. ${nextStep}`);
    if (typeof value !== "string" || !usablePin(value))
      throw unsent("it is empty or no string", "Give it as text.");
    if (numeric && !/^\d+$/.test(value))
      throw unsent("the service takes only digits", "Check it for stray characters.");
    const barred = history.barred.get(`${kind} ${value}`);
    if (barred)
      throw unsent(
        barred,
        "Wrong tries lock the credential: check it, then give another or open the key again.",
      );
    return value;
  }

  #historyOf(credential: string): History {
    const history = this.#histories.get(credential) ?? { barred: new Map() };
    this.#histories.set(credential, history);
    return history;
  }
}

/** Whether the service may have counted a wrong try without our learning of it. */
function leavesDoubt(error: unknown): boolean {
  const { status, message = "" } = refusalOf(error);
  if (status === undefined) return mayHaveTakenEffect(error) || hasCode(error, "TIMEOUT", "ABORTED");
  // Such as "Wrong PIN. After two more it is locked".
  if (hasCode(error, "KEY_DISABLED")) return /\b(pin|otp|password)\b/i.test(message);
  return !hasCode(error, "THROTTLED", "NOT_FOUND", "UNSUPPORTED") && status !== 503 && !blamesToken(error);
}

function missing({ label }: Factor, option: string): KeyhingeError {
  return new KeyhingeError("BAD_PASSWORD", `The credential needs its ${label}. Give the option ${option}.`);
}
