// What a command is: its usage, flags and examples as data, which both the parser and the help read.
import type { Cli } from "./context.js";

/** The exit statuses, which scripts rely on. */
export const EXIT = { ok: 0, invalid: 1, usage: 2, failed: 3 } as const;

/** The command line itself is wrong, so nothing was done. */
export class UsageError extends Error {
  readonly code = "USAGE";
}

/** One `--flag`. */
export interface Flag {
  readonly help: string;
  /** The name of its value in the help, such as `FILE`. Without one the flag is a switch. */
  readonly value?: string;
  readonly short?: string;
  /** It may be repeated, and gives a list, which may be empty. */
  readonly many?: true;
  readonly required?: true;
  readonly choices?: readonly string[];
}

/** Flags by their long name, as it is typed. */
export type Flags = Readonly<Record<string, Flag>>;

type Text<F> = F extends { choices: readonly (infer Choice)[] } ? Choice : string;
type Value<F> = F extends { value: string }
  ? F extends { many: true }
    ? Text<F>[]
    : F extends { required: true }
      ? Text<F>
      : Text<F> | undefined
  : boolean;

/** What was given for each flag. */
export type Values<F extends Flags> = { readonly [Name in keyof F]: Value<F[Name]> };

/** What follows the flags. The parser has checked their number; where all are optional, the first may be absent. */
export type Operands = readonly [string, ...string[]];

/** A command, or one form of it such as `sign --format cms`. */
export interface Command<F extends Flags = Flags> {
  /** One line, with no full stop. */
  readonly summary: string;
  /** Such as `KEY FILE`, `FILE...` or `[FILE]`. */
  readonly operands: string;
  readonly flags: F;
  /** A paragraph for the help. */
  readonly details?: string;
  readonly examples: readonly string[];
  /** Throws to fail, or sets `cli.status`. */
  run(cli: Cli, operands: Operands, flags: Values<F>): Promise<void>;
}

/** Gives `run` the types of its flags. */
export function defineCommand<const F extends Flags>(command: Command<F>): Command {
  return command as unknown as Command;
}
