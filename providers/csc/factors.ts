// What a credential asks of its signer, in one form for both versions of the API.
import { KeyhingeError } from "../../src/core/errors.js";
import { printable, quote } from "../../src/core/text.js";
import { type Json, listOf, objectOf, textOf } from "./json.js";

const MAX_EXPRESSION_LENGTH = 1000;
const MAX_TEXT_LENGTH = 500;
const ONE_TIME = /otp|\btan\b|sms|one.?time/i;

/** One thing that the signer knows or does. */
export interface Factor {
  readonly id: string;
  /** A `code` is good once. An `approval` is given on another device. */
  readonly kind: "pin" | "code" | "approval" | "unknown";
  /** The method that has the service send a code or a challenge. */
  readonly trigger?: "credentials/sendOTP" | "credentials/getChallenge" | undefined;
  readonly label: string;
  readonly description: string | undefined;
  readonly numeric: boolean;
  /** It is sent only if it is at hand. */
  readonly optional?: boolean;
}

/** The service's text, fit for a terminal. */
export function displayable(value: unknown): string | undefined {
  const text = textOf(value);
  return text && printable(text.slice(0, MAX_TEXT_LENGTH));
}

function factorOf(id: string, kind: Factor["kind"], { label, description, format }: Json): Factor {
  return {
    id,
    kind,
    label: displayable(label ?? id) ?? kind,
    description: displayable(description),
    numeric: format === "N",
  };
}

/** The factors in a version 1 `credentials/info`. */
export function factorsOfVersion1(reply: Json): Factor[] {
  const [pin, otp] = [objectOf(reply.PIN), objectOf(reply.OTP)];
  const factors: Factor[] = [];
  const optional = pin.presence === "optional";
  if (optional || textOf(pin.presence) === "true") factors.push({ ...factorOf("PIN", "pin", pin), optional });
  const trigger = otp.type === "online" ? "credentials/sendOTP" : undefined;
  if (textOf(otp.presence) === "true") factors.push({ ...factorOf("OTP", "code", otp), trigger });
  return factors;
}

/** The factors in a version 2 `auth`. A PIN and an OTP have one type there, so their names tell them apart. */
export function factorsOfVersion2(auth: Json, methods: readonly string[]): Factor[] {
  let hasPin = false;
  return listOf(auth.objects)
    .map(objectOf)
    .map((object): Factor => {
      const [id = "", type = "", label] = [object.id, object.type, object.label].map(textOf);
      if (type.endsWith("OOB")) return factorOf(id, "approval", object);
      if (type === "ChallengeResponse")
        return { ...factorOf(id, "code", object), trigger: "credentials/getChallenge" };
      if (type !== "Password") return factorOf(id, "unknown", object);
      const oneTime = ONE_TIME.test(`${id} ${label}`);
      // Only one factor is ever given the PIN: a second would count as a wrong try.
      if (!oneTime && !object.generator && !hasPin) {
        hasPin = true;
        return factorOf(id, "pin", object);
      }
      const sent = oneTime && !object.generator && methods.includes("credentials/sendOTP");
      return { ...factorOf(id, "code", object), trigger: sent ? "credentials/sendOTP" : undefined };
    });
}

/**
 * The factors that satisfy an expression such as `PIN AND (OTP OR PUSH)`: of alternatives, the first whose
 * factors are all `available`, or else the first. Without an expression, all are needed.
 */
export function chooseFactors(
  factors: readonly Factor[],
  expression: string | undefined,
  available: (factor: Factor) => boolean,
): Factor[] {
  if (expression === undefined) return [...factors];
  const unreadable = (): KeyhingeError =>
    new KeyhingeError(
      "UNSUPPORTED",
      `The credential's factors, ${quote(expression)}, cannot be understood. Ask the provider.`,
    );
  if (expression.length > MAX_EXPRESSION_LENGTH) throw unreadable();
  const tokens = expression
    .split(/([()]|(?<![^\s()])(?:AND|X?OR)(?![^\s()]))/)
    .map((token) => token.trim())
    .filter(Boolean);
  const take = (...wanted: string[]): boolean =>
    wanted.includes(tokens[0] ?? "") && tokens.shift() !== undefined;

  const operand = (): Factor[] => {
    if (take("(")) {
      const inner = alternatives();
      if (!take(")")) throw unreadable();
      return inner;
    }
    const id = tokens.shift();
    const factor = factors.find((candidate) => candidate.id === id);
    if (!factor) throw unreadable();
    return [factor];
  };
  const conjunction = (): Factor[] => {
    const all = operand();
    while (take("AND")) all.push(...operand());
    return all;
  };
  const alternatives = (): Factor[] => {
    const ways = [conjunction()];
    while (take("OR", "XOR")) ways.push(conjunction());
    return ways.find((way) => way.every(available)) ?? (ways[0] as Factor[]);
  };
  const chosen = alternatives();
  if (tokens.length > 0) throw unreadable();
  return [...new Set(chosen)];
}
