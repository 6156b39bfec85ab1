import type { Command, Flags } from "./command.js";
import { type Forms, GROUPS } from "./command-table.js";
import { GLOBAL_FLAGS } from "./flags.js";

const WIDTH = 100;

const OVERVIEW = `A KEY is a URI such as file:keys/release, awskms:///alias/release or config:release, or a path.
--key defaults to $KEYHINGE_KEY, and a password or PIN to $KEYHINGE_PASSWORD, else a prompt.
"-" is standard input or output. Exit status: 0 success, 1 signature invalid, 2 wrong usage, 3 other.

Examples:
  keyhinge create file:keys/release --type ec-p256
  keyhinge sign --key file:keys/release app.tar.gz
  keyhinge verify --key file:keys/release app.tar.gz
  keyhinge sign --help`;

function wrapped(text: string, indent: number): string {
  const lines = text.match(new RegExp(`\\S.{0,${WIDTH - indent - 1}}(?=\\s|$)|\\S+`, "g")) ?? [];
  return lines.join(`\n${" ".repeat(indent)}`);
}

function section(title: string, rows: readonly (readonly [string, string])[], least = 0): string {
  const width = Math.max(least, ...rows.map(([term]) => term.length));
  return [
    `${title}:`,
    ...rows.map(([term, text]) => `  ${term.padEnd(width)}  ${wrapped(text, width + 4)}`),
  ].join("\n");
}

function flagRows(flags: Flags): [string, string][] {
  return Object.entries(flags).map(([name, { help, value, short, many, required, choices }]) => [
    `${short ? `-${short},` : "   "} --${name}${value ? ` ${value}` : ""}`,
    [choices ? `${help}: ${choices.join(", ")}` : help, many && "repeatable", required && "required"]
      .filter(Boolean)
      .join("; "),
  ]);
}

/** The help of `keyhinge` itself. */
export async function overview(): Promise<string> {
  const groups = Object.entries(GROUPS).map(async ([title, commands]) => {
    const rows = Object.entries(commands).map(
      async ([name, forms]) => [name, (await forms[""]()).summary] as const,
    );
    return section(title, await Promise.all(rows), 10);
  });
  return ["Usage: keyhinge COMMAND [options]", ...(await Promise.all(groups)), OVERVIEW].join("\n\n");
}

function formHelp(words: string, { summary, operands, flags, details, examples }: Command): string {
  const own = flagRows(flags);
  return [
    `Usage: keyhinge ${words} [options] ${operands}`.trimEnd(),
    wrapped(`${summary}. ${details ?? ""}`.trimEnd(), 0),
    ...(own.length > 0 ? [section("Options", own)] : []),
    ["Examples:", ...examples.map((example) => `  ${example}`)].join("\n"),
  ].join("\n\n");
}

/** The help of one form of a command, or for the default form, of all. */
export async function commandHelp(name: string, forms: Forms, selected: string): Promise<string> {
  const shown = Object.entries(forms).filter(([form]) => selected === "" || form === selected);
  const texts = shown.map(async ([form, load]) => formHelp(`${name} ${form}`.trimEnd(), await load()));
  return [...(await Promise.all(texts)), section("Options of every command", flagRows(GLOBAL_FLAGS))].join(
    "\n\n",
  );
}
