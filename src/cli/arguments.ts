import { parseArgs } from "node:util";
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
  const options: Record<string, { type: "string" | "boolean"; short?: string }> = {};
  for (const [name, { value, many, short }] of Object.entries(flags)) {
    options[name] = { type: value ? "string" : "boolean", ...(short && { short }) };
    values[name] = many ? [] : value ? undefined : false;
  }
  // Not strict, since Node's own messages offer no correction and may repeat a value.
  const { tokens, positionals } = parseArgs({ args: [...args], options, strict: false, tokens: true });
  for (const token of tokens) {
    if (token.kind !== "option") continue;
    const { name, rawName, value, inlineValue } = token;
    const flag = Object.hasOwn(flags, name) ? flags[name] : undefined;
    if (!flag) throw new UnknownFlag(name, rawName, flags);
    const given = checkValue(`--${name}`, flag, !inlineValue && /^-\D/.test(value ?? "") ? undefined : value);
    const before = values[name];
    if (Array.isArray(before)) before.push(String(given));
    else if (typeof before === "string") throw new UsageError(`--${name} is given twice. Keep one.`);
    else values[name] = given;
  }
  for (const [name, { required, value }] of Object.entries(flags)) {
    if (required && String(values[name] ?? "") === "")
      throw new UsageError(`--${name} ${value} is required.`);
  }
  checkOperands(command.operands, positionals);
  return { operands: positionals, values };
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
