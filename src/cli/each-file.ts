import { mapConcurrently } from "../core/concurrency.js";
import { hasCode } from "../core/errors.js";
import { EXIT, UsageError } from "./command.js";
import type { Cli } from "./context.js";
import { describeFailure } from "./failures.js";
import { stdout } from "./stdio.js";

/** How many files are worked on at once. */
export const FILES_AT_ONCE = 8;

/** What came of one file. */
export interface FileResult {
  /** The words after the file's name, such as "signed with ES256". */
  text: string;
  /** The fields after `file` and `ok` with `--json`. */
  facts: object;
  /** `false` for a signature that does not verify, which is exit status 1. */
  valid?: boolean;
}

/**
 * Works on several files at once and reports each, in the order given; with `--json` as one array. One file's
 * failure does not stop the others. A file that is named twice is done once.
 */
export async function eachFile(
  cli: Cli,
  paths: readonly string[],
  work: (file: string) => Promise<FileResult>,
  atOnce: number = FILES_AT_ONCE,
): Promise<void> {
  const files = [...new Set(paths)];
  const { progress } = cli;
  const reports: ((() => void) | undefined)[] = [];
  const tally = { reported: 0, failed: 0, invalid: 0 };
  let refusedLogin: unknown;
  let lastMessage: string | undefined;
  progress.files.total = files.length;

  const attempt = async (file: string, index: number): Promise<object> => {
    try {
      // Somebody who mistyped a PIN is not asked, and the service not tried, once for each remaining file.
      if (refusedLogin) throw refusedLogin;
      const { text, facts, valid } = await work(file);
      if (valid === false) tally.invalid++;
      reports[index] = () => {
        // If the work itself went to standard output, this line must stay out of it.
        if (files.length === 1 && stdout.used) cli.note(`${file}: ${text}`);
        else if (!cli.json) cli.result(`${file}: ${text}`, undefined);
      };
      return { file, ok: valid !== false, ...(valid !== undefined && { valid }), ...facts };
    } catch (error) {
      if ((error instanceof UsageError || stdout.readerLeft) && files.length === 1) throw error;
      if (hasCode(error, "BAD_PASSWORD", "UNAUTHENTICATED")) refusedLogin = error;
      const { status, ...failure } = describeFailure(error);
      tally[status === EXIT.invalid ? "invalid" : "failed"]++;
      reports[index] = () => {
        // A fault of the key or the service is the same for every file, and is spelled out once.
        cli.say(
          `keyhinge: ${file}: ${failure.message === lastMessage ? "The same failure." : failure.message}`,
        );
        lastMessage = failure.message;
      };
      return { file, ok: false, error: failure };
    } finally {
      progress.files.done++;
      while (reports[tally.reported]) reports[tally.reported++]?.();
    }
  };
  const results = await mapConcurrently(files, atOnce, attempt);

  const { failed, invalid } = tally;
  cli.result([], results);
  if (files.length > 1 && failed + invalid > 0)
    cli.note(
      `Of ${files.length} files, ${[failed && `${failed} failed`, invalid && `${invalid} did not verify`].filter(Boolean).join(" and ")}.`,
    );
  cli.status = failed > 0 ? EXIT.failed : invalid > 0 ? EXIT.invalid : EXIT.ok;
}
