import { KeyhingeError } from "../core/errors.js";
import { EXIT, UsageError } from "./command.js";

/** A failure as the command line reports it. */
export interface Failure {
  code: string;
  message: string;
  retryable: boolean;
  status: number;
}

/** The library's advice names its own options and entries; here it must name flags and commands. */
const IN_OUR_TERMS: readonly (readonly [RegExp, string])[] = [
  [/\{ permanent: true \}/, "--permanent"],
  [/keyhinge\/envelope/, "keyhinge encrypt without --raw"],
  [/, or use openProvider\./, "."],
  [/Pass the password option/, "Set KEYHINGE_PASSWORD"],
  [/the password option/, "KEYHINGE_PASSWORD"],
  [/ See this error's cause\./, ""],
  [/\b([Pp]ass) (type|version|alias)\b(?=[,. ])/, "$1 --$2"],
];

/** Any error, with its exit status. */
export function describeFailure(error: unknown): Failure {
  if (error instanceof UsageError)
    return { code: error.code, message: error.message, retryable: false, status: EXIT.usage };
  if (!(error instanceof KeyhingeError)) {
    // Passed through the library's error, which keeps no quoted input.
    const { cause } = new KeyhingeError("UNAVAILABLE", "", { cause: error });
    return {
      code: "INTERNAL",
      message: `An unexpected fault: ${cause}`,
      retryable: false,
      status: EXIT.failed,
    };
  }
  const { code, retryable, cause } = error;
  let message = IN_OUR_TERMS.reduce((text, [theirs, ours]) => text.replace(theirs, ours), error.message);
  if (error.message.includes("error's cause") && cause instanceof Error) message += ` (${cause})`;
  if (
    code === "BAD_PASSWORD" &&
    process.env.KEYHINGE_PASSWORD === undefined &&
    !/KEYHINGE_PASSWORD|password-env names|password file/.test(message)
  )
    message += " The command line reads KEYHINGE_PASSWORD, or asks on a terminal.";
  return { code, message, retryable, status: code === "INVALID_TOKEN" ? EXIT.invalid : EXIT.failed };
}
