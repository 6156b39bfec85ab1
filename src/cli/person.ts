// What a backend may need from the person at the terminal, as open options.
import { KeyhingeError } from "../core/errors.js";
import { printable } from "../core/text.js";
import type { OpenOptions } from "../index.js";
import type { Cli } from "./context.js";
import { isTerminal } from "./stdio.js";

const signatures = (count: number): string => `${count} signature${count === 1 ? "" : "s"}`;

/** Whether there is somebody to see a question. */
export function canAsk(): boolean {
  return isTerminal(2);
}

/** The callbacks for one provider. `uri` gives its URI, once that is known and free of secrets. */
export function personOptions(cli: Cli, uri: () => string | undefined): OpenOptions {
  const factor = async (
    prompt: Parameters<NonNullable<Extract<OpenOptions, { onOtp?: unknown }>["onOtp"]>>[0],
  ): Promise<string> => {
    const { label, description, challenge, credential, signal } = prompt;
    for (const text of [description, challenge && `Challenge: ${challenge}`]) if (text) cli.say(text);
    const answer = await cli.ask(`${label} for ${signatures(prompt.signatures)} by ${credential}: `, signal);
    // An empty answer would count against the credential's tries.
    if (!answer)
      throw new KeyhingeError("BAD_PASSWORD", `No ${printable(label)} was given, so none was sent.`);
    return answer;
  };
  return {
    password: (purpose) => password(cli, purpose, uri()),
    onApproval: (prompt) =>
      cli.say(`Approve ${signatures(prompt.signatures)} by ${prompt.credential} on your other device.`),
    onBrowserLogin: ({ url, scope }) =>
      cli.say(`Open this page to ${scope === "service" ? "log in" : "approve the signing"}: ${url}`),
    ...(canAsk() && { onPin: factor, onOtp: factor }),
  };
}

async function password(
  cli: Cli,
  purpose: "unlock" | "protect",
  uri = "the key",
): Promise<string | undefined> {
  const given = process.env.KEYHINGE_PASSWORD;
  // A pipeline's missing secret arrives as an empty string, and must not leave a new key unprotected.
  if (given === "" && purpose === "protect")
    throw new KeyhingeError(
      "BAD_PASSWORD",
      "KEYHINGE_PASSWORD is empty. Set it to a password, or unset it to store the key unencrypted.",
    );
  // The variable may be left over from another key, and whoever forgets that password loses this one.
  if (given && purpose === "protect") cli.note("Encrypting with the password in KEYHINGE_PASSWORD.");
  // A signing service asks through onPin, in its own words.
  if (given !== undefined || !canAsk() || uri.startsWith("csc:")) return given;
  const subject = uri.split("?")[0];
  if (purpose === "unlock")
    return cli.ask(`${/^(pkcs11|simplysign):/.test(uri) ? "PIN" : "Password"} for ${subject}: `);

  const chosen = await cli.ask(`New password for ${subject} (Enter for none): `);
  if (chosen === "") return undefined;
  if (chosen !== undefined && chosen === (await cli.ask("The same again: "))) return chosen;
  throw new KeyhingeError(
    "BAD_PASSWORD",
    "The new password was not typed twice alike, so nothing was stored. Try again.",
  );
}
