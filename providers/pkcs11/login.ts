// Presenting a PIN. A token locks after a few wrong ones, so none is presented twice.
import { KeyhingeError } from "../../src/core/errors.js";
import { fingerprintOf, usablePin } from "../../src/core/pins.js";
import { CKF, CKU, type Handle, type TokenInfo } from "./cryptoki.js";
import { failedWith, GONE, resultOf, translate } from "./failures.js";
import type { Token } from "./token.js";

/** Where a provider's PIN comes from. */
export interface PinSource {
  read(): Promise<string | undefined>;
  /** Reading may put a question to somebody. */
  readonly interactive: boolean;
  readonly allowFinalTry: boolean;
  /** A token whose longest PIN has no characters has no PIN. Elsewhere that length may mean "unknown". */
  readonly trustsPinLength: boolean;
}

const WRONG_PIN = ["PIN_INCORRECT", "PIN_INVALID", "PIN_LEN_RANGE"];
/** Failures that are certain not to have used up a try. */
const HARMLESS = [...GONE, "FUNCTION_CANCELED", "USER_PIN_NOT_INITIALIZED", "PIN_LOCKED"];

/** The error for a call that needs a PIN and has none. */
export function pinMissing(): KeyhingeError {
  return badPin("The token needs its PIN. Give it in pin-source, password-env or the password option.");
}

/** The logins of one provider. */
export class Login {
  readonly #source: PinSource;
  #pin: Promise<string | undefined> | undefined;
  #proven = false;
  /** A login failed without saying why, with a PIN that has never worked. */
  #doubt: KeyhingeError | undefined;

  constructor(source: PinSource) {
    this.#source = source;
  }

  /** The PIN for a token: empty if the token gets it by itself, undefined if there is none. */
  async pinFor(info: TokenInfo): Promise<string | undefined> {
    const { read, interactive, trustsPinLength } = this.#source;
    const needsNone = hasPinPad(info) || (trustsPinLength && info.maxPinLen === 0);
    if (needsNone && interactive) return "";
    this.#pin ??= read().catch((error: unknown) => {
      this.#pin = undefined;
      throw error;
    });
    return usablePin(await this.#pin) ?? (needsNone ? "" : undefined);
  }

  /** Logs the user in. The token takes anybody once one has, so later PINs are compared with the first. */
  async logIn(
    token: Token,
    session: Handle,
    pin: string,
    refused: Map<string, KeyhingeError>,
  ): Promise<void> {
    if (token.acceptedPin === undefined) {
      await this.present(token, session, CKU.USER, pin, refused);
      await token.noteLogin(session, fingerprintOf(pin));
    } else if (token.acceptedPin !== fingerprintOf(pin)) {
      throw badPin("The PIN is not the one with which this process is logged in to the token. Check it.");
    }
    this.#proven = true;
  }

  /** Sends a PIN to the token, unless that could lock it. Only one of these may run at a time. */
  async present(
    token: Token,
    session: Handle,
    userType: number,
    pin: string,
    refused: Map<string, KeyhingeError>,
  ): Promise<void> {
    const attempt = `${token.identity} ${userType} ${fingerprintOf(pin)}`;
    const earlier = refused.get(attempt) ?? this.#doubt;
    if (earlier) throw earlier;
    const info = await token.currentInfo();
    const { flags } = info;
    const onPad = pin === "" && hasPinPad(info);
    if (flags & CKF.USER_PIN_LOCKED) throw locked();
    if (flags & CKF.USER_PIN_FINAL_TRY && !this.#source.allowFinalTry) {
      throw badPin(
        "One more wrong PIN will lock this token, so none was sent. If you are sure of it, pass allowFinalPinTry, or allow-final-pin-try=true in the URI.",
      );
    }
    try {
      await token.binding.call("C_Login", session, userType, pin);
    } catch (error) {
      if (failedWith(error, "USER_ALREADY_LOGGED_IN")) return;
      if (failedWith(error, "PIN_LOCKED")) throw locked();
      if (failedWith(error, ...WRONG_PIN)) {
        if (onPad) throw badPin("The token refused the PIN that was entered on it. Try again with care.");
        const what = userType === CKU.USER ? "the PIN" : "the PIN for this key, which may have its own";
        const refusal = badPin(
          `The token refused ${what}. This process will not send it again, since that could lock the token. Correct it; spaces count.`,
        );
        refused.set(attempt, refusal);
        throw refusal;
      }
      if (onPad || failedWith(error, ...HARMLESS) || (this.#proven && userType === CKU.USER)) throw error;
      // Some modules report a wrong PIN as a general failure.
      this.#doubt = failedWith(error, "PIN_EXPIRED")
        ? (translate(error) as KeyhingeError)
        : new KeyhingeError(
            "UNAUTHENTICATED",
            `The login failed (CKR_${resultOf(error)}). In case the PIN is wrong, it is not sent again. Check the token and the PIN, and open the provider again.`,
          );
      throw this.#doubt;
    }
  }
}

function hasPinPad({ flags }: TokenInfo): boolean {
  return (flags & CKF.PROTECTED_AUTHENTICATION_PATH) !== 0;
}

function locked(): KeyhingeError {
  return badPin("The token's PIN is locked. Unblock it with the vendor's tool and the PUK or SO PIN.");
}

function badPin(message: string): KeyhingeError {
  return new KeyhingeError("BAD_PASSWORD", message);
}
