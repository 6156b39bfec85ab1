// From arguments to an exit status.
import { quote, suggest } from "../core/text.js";
import { beforeTerminator, parseArguments, UnknownFlag } from "./arguments.js";
import { type Command, EXIT, type Operands, UsageError, type Values } from "./command.js";
import { COMMANDS, type Forms, selectForm } from "./command-table.js";
import { Cli } from "./context.js";
import { describeFailure } from "./failures.js";
import { secondsOf } from "./flags.js";
import { stderr, stdout } from "./stdio.js";

/** Filled in by the build. */
declare const PACKAGE_VERSION: string;

const LEADING_SWITCHES = ["--json", "--quiet", "-q", "--help", "-h"];

/** Runs the command line, and gives its exit status. It never rejects. */
export async function runCommandLine(argv: readonly string[]): Promise<number> {
  const words = argv[0] === "help" ? ["--help", ...argv.slice(1)] : [...argv];
  const start = words.findIndex((word) => !LEADING_SWITCHES.includes(word));
  const switches = words.splice(0, start < 0 ? words.length : start);
  const name =
    [words.slice(0, 2).join(" "), words[0] ?? ""].find((candidate) => COMMANDS.has(candidate)) ?? "";
  const args = [...switches, ...words.slice(name ? name.split(" ").length : 0)];
  const has = (...flags: string[]): boolean => beforeTerminator(args).some((arg) => flags.includes(arg));
  const cli = new Cli({ name, json: has("--json") });
  try {
    const forms = COMMANDS.get(name);
    if (!forms) await runWithoutCommand(cli, words, has("--help", "-h"));
    else if (has("--help", "-h"))
      stdout.line(await (await import("./help.js")).commandHelp(name, forms, selectForm(forms, args)));
    else await runCommand(cli, name, forms, args);
  } catch (error) {
    report(cli, name, error);
  }
  await cli.close();
  await stdout.flush().catch((error: unknown) => report(cli, name, error));
  return cli.status;
}

async function runWithoutCommand(cli: Cli, [first]: readonly string[], help: boolean): Promise<void> {
  if (first === "--version" || first === "-V")
    return cli.result(PACKAGE_VERSION, { version: PACKAGE_VERSION });
  const names = [...COMMANDS.keys()];
  const longer = names.filter((name) => name.startsWith(`${first} `));
  if (first === undefined || (help && longer.length > 0)) {
    const { commandHelp, overview } = await import("./help.js");
    const texts = first
      ? longer.map((name) => commandHelp(name, COMMANDS.get(name) as Forms, ""))
      : [overview()];
    (help ? stdout : stderr).line((await Promise.all(texts)).join("\n\n"));
    cli.status = help ? EXIT.ok : EXIT.usage;
    return;
  }
  if (longer.length > 0) throw new UsageError(`Use ${longer.join(" or ")}.`);
  if (first.startsWith("-")) throw new UsageError("The command comes first, and its options after it.");
  throw new UsageError(`There is no command ${quote(first)}. ${suggest(first, names)}`);
}

async function runCommand(cli: Cli, name: string, forms: Forms, args: readonly string[]): Promise<void> {
  const command = await (forms[selectForm(forms, args)] ?? forms[""])();
  const { operands, values } = await parse(name, forms, command, args);
  const { quiet, timeout } = values;
  cli.start({
    quiet: quiet === true,
    timeout: typeof timeout === "string" ? Math.ceil(1000 * secondsOf("timeout", timeout)) : undefined,
  });
  const expands = process.platform === "win32" && command.operands === "FILE...";
  const given = expands ? operands.flatMap((await import("./wildcards.js")).expandWildcards) : operands;
  await command.run(cli, given as unknown as Operands, values as Values<Command["flags"]>);
}

async function parse(
  name: string,
  forms: Forms,
  command: Command,
  args: readonly string[],
): Promise<ReturnType<typeof parseArguments>> {
  try {
    return parseArguments(command, args);
  } catch (error) {
    if (!(error instanceof UnknownFlag)) throw error;
    const others: string[] = [];
    for (const [form, load] of Object.entries(forms)) {
      if (Object.hasOwn((await load()).flags, error.flag))
        others.push(form ? `${name} ${form}` : `plain ${name}`);
    }
    throw others.length > 0
      ? new UsageError(`--${error.flag} is an option of ${others.join(" and ")}.`)
      : error;
  }
}

function report(cli: Cli, name: string, error: unknown): void {
  const { status, ...failure } = describeFailure(error);
  cli.status = status;
  // Whoever read our output has stopped, as `head` does, and wants no complaint.
  if (stdout.readerLeft) return;
  cli.say(`keyhinge: ${failure.message}`);
  if (status === EXIT.usage) cli.say(`See: keyhinge ${name ? `${name} ` : ""}--help`);
  if (cli.json && !stdout.used) stdout.line(JSON.stringify({ error: failure }, null, 2));
}
