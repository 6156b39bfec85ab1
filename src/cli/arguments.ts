import { quote, suggest } from "../core/text.js";
import { type Command, type Flag, type Flags, UsageError } from "./command.js";
import { GLOBAL_FLAGS } from "./flags.js";

/** A flag that the command does not have, though another of its forms may. */
export class UnknownFlag extends UsageError {
  readonly flag: string;

  constructor(flag: string, typed: string, known: Flags) {
    const names = Object.keys(known).map((name) => `--${name}`);
    const next = /^(password|pin|passphrase)$/.test(flag)
      ? "Secrets stay off the command line: set KEYHINGE_PASSWORD."
      : suggest(typed, names);
    super(`There is no option ${quote(typed)}. ${next}`);
    this.flag = flag;
  }
}

/** A command's arguments, checked against what it declares. */
export interface Parsed {
  operands: string[];
  values: Record<string, string | string[] | boolean | undefined>;
}

/** Parses and checks a command's arguments. Nothing that was given is ever ignored. */
export function parseArguments(command: Command, args: readonly string[]): Parsed {
  const flags: Flags = { ...command.flags, ...GLOBAL_FLAGS };
  const values: Parsed["values"] = {};
  for (const [name, { value, many }] of Object.entries(flags))
    values[name] = many ? [] : value ? undefined : false;
  const operands: string[] = [];
  const rest = args.toReversed();
  for (let arg = rest.pop(); arg !== undefined; arg = rest.pop()) {
    if (arg === "--") operands.push(...rest.splice(0).reverse());
    else if (!looksLikeFlag(arg)) operands.push(arg);
    else {
      const { name, flag, attached } = readFlag(arg, flags);
      const follows = flag.value && attached === undefined && !looksLikeFlag(rest.at(-1) ?? "");
      const given = checkValue(`--${name}`, flag, follows ? rest.pop() : attached);
      const before = values[name];
      if (Array.isArray(before)) before.push(String(given));
      else if (typeof before === "string") throw new UsageError(`--${name} is given twice. Keep one.`);
      else values[name] = given;
    }
  }
  for (const [name, { required, value }] of Object.entries(flags)) {
    if (required && String(values[name] ?? "") === "")
      throw new UsageError(`--${name} ${value} is required.`);
  }
  checkOperands(command.operands, operands);
  return { operands, values };
}

/** A lone dash is standard input, and a negative number is a value. */
function looksLikeFlag(arg: string): boolean {
  return /^-\D/.test(arg);
}

/** Reads `--name`, `--name=VALUE`, `-n` or `-nVALUE`. An error never repeats the value, which may be a secret. */
function readFlag(arg: string, flags: Flags): { name: string; flag: Flag; attached: string | undefined } {
  const [, typed = arg, attached] = /^(--[^=]*|-.)(?:(?:=|(?<=^-[^-])(?=.))(.*))?$/s.exec(arg) ?? [];
  const found = Object.entries(flags).find(
    ([name, { short }]) => typed === `--${name}` || (short && typed === `-${short}`),
  );
  if (!found) throw new UnknownFlag(typed.slice(2), typed, flags);
  return { name: found[0], flag: found[1], attached };
}

function checkValue(name: string, flag: Flag, value: string | undefined): string | true {
  if (!flag.value) {
    if (value !== undefined) throw new UsageError(`${name} takes no value.`);
    return true;
  }
  if (value === undefined)
    throw new UsageError(
      `${name} needs its ${flag.value}. Write one that starts with a dash as ${name}=${flag.value}.`,
    );
  // A variable that is not set must not turn into the default key, or into no aad.
  if (value === "")
    throw new UsageError(`${name} is empty. If it comes from a variable, check that it is set.`);
  if (flag.choices && !flag.choices.includes(value))
    throw new UsageError(`${name} cannot be ${quote(value)}. ${suggest(value, flag.choices)}`);
  return value;
}

function checkOperands(usage: string, given: readonly string[]): void {
  const names = usage.split(" ").filter((name) => name !== "" && name !== "[--");
  const missing = names.filter((name) => !name.endsWith("]"))[given.length];
  if (missing) throw new UsageError(`${missing.replace("...", "")} is missing.`);
  // The extra ones are not repeated: one may be a secret.
  if (given.length > names.length && !usage.includes("..."))
    throw new UsageError(`There are too many arguments. It takes ${usage || "only options"}.`);
}

/** The arguments before `--`, after which nothing is a flag. */
export function beforeTerminator(args: readonly string[]): readonly string[] {
  return args.includes("--") ? args.slice(0, args.indexOf("--")) : args;
}
